"""Solvers for `diffrax.diffeqsolve`, one method a file."""

from ._high_order_splitting import HighOrderSplitting
from ._high_order_strang import HighOrderStrang
from ._log_ode import LogODE
from ._shifted_euler import ShiftedEuler
from ._shifted_ralston import ShiftedRalston
from ._sort import SORT
from ._spark import SPaRK
from ._strang_log_ode import StrangLogODE
from ._thermostat import Thermostat
from ._ubu import UBU

__all__ = [
    "SORT",
    "UBU",
    "HighOrderSplitting",
    "HighOrderStrang",
    "LogODE",
    "SPaRK",
    "ShiftedEuler",
    "ShiftedRalston",
    "StrangLogODE",
    "Thermostat",
]
