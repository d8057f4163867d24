"""Step size controllers under which adaptive SDE solves converge."""

from ._base import Decision
from ._no_skip import NoSkipController, NoSkipPIController
from ._pi import FIRST_STEP_SHARE, check_tolerances
from ._previsible import PrevisibleController

__all__ = [
    "FIRST_STEP_SHARE",
    "Decision",
    "NoSkipController",
    "NoSkipPIController",
    "PrevisibleController",
    "check_tolerances",
]
