"""Measuring how fast solvers converge."""

from ._convergence import convergence
from ._race import Entry, race
from ._study import Convergence, SolverConvergence

__all__ = ["Convergence", "Entry", "SolverConvergence", "convergence", "race"]
