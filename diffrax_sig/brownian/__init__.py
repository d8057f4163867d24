"""Brownian paths for Diffrax."""

from ._grid import BrownianGrid

__all__ = ["BrownianGrid"]
