"""Solvers for `diffrax.diffeqsolve`, one method a file."""

from ._shifted_euler import ShiftedEuler
from ._shifted_ralston import ShiftedRalston
from ._spark import SPaRK

__all__ = ["SPaRK", "ShiftedEuler", "ShiftedRalston"]
