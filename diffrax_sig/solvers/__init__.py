"""Solvers for `diffrax.diffeqsolve`, one method a file."""

from ._baoab import BAOAB
from ._exponential_ralston import ExponentialRalston
from ._high_order_splitting import HighOrderSplitting
from ._high_order_strang import HighOrderStrang
from ._ito_dirk import ItoDIRK
from ._log_ode import LogODE
from ._platen import Platen
from ._shifted_dirk import ShiftedDIRK
from ._shifted_euler import ShiftedEuler
from ._shifted_ralston import ShiftedRalston
from ._sort import SORT, Stages
from ._spark import SPaRK
from ._split_euler import SplitEuler
from ._sriw1 import SRIW1
from ._strang_log_ode import StrangLogODE
from ._stratonovich_dirk import StratonovichDIRK
from ._thermostat import Thermostat
from ._ubu import UBU

__all__ = [
    "BAOAB",
    "SORT",
    "SRIW1",
    "UBU",
    "ExponentialRalston",
    "HighOrderSplitting",
    "HighOrderStrang",
    "ItoDIRK",
    "LogODE",
    "Platen",
    "SPaRK",
    "ShiftedDIRK",
    "ShiftedEuler",
    "ShiftedRalston",
    "SplitEuler",
    "Stages",
    "StrangLogODE",
    "StratonovichDIRK",
    "Thermostat",
]
