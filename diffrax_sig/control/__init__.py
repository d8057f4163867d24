"""Step size controllers under which adaptive SDE solves converge."""

from ._no_skip import NoSkipController, NoSkipPIController
from ._previsible import PrevisibleController

__all__ = ["NoSkipController", "NoSkipPIController", "PrevisibleController"]
