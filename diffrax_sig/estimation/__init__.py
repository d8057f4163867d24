"""Expectations of a payoff."""

from ._expectation import Expectation, Sensitivities, expectation
from ._mlmc import mlmc
from ._result import Estimate, Level, MultilevelEstimate

__all__ = [
    "Estimate",
    "Expectation",
    "Level",
    "MultilevelEstimate",
    "Sensitivities",
    "expectation",
    "mlmc",
]
