"""Brownian paths for Diffrax."""

from ._grid import BrownianGrid
from ._tree import BrownianTree

__all__ = ["BrownianGrid", "BrownianTree"]
