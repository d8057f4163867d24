"""Multilevel Monte Carlo."""

from ._mlmc import mlmc
from ._result import MultilevelEstimate

__all__ = ["MultilevelEstimate", "mlmc"]
