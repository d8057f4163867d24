"""The equations, what is read from them, and the choice of a solver."""

from ._choice import choose_solver, needs_previsible_steps
from ._event import AbstractEvent, is_event
from ._fields import as_field, explained
from ._langevin import LangevinSDE
from ._problem import AbstractSDE, as_state, check_sde, forward_terms, is_numbers
from ._reading import applied
from ._sde import SDE
from ._thermostat import ThermostatSDE

__all__ = [
    "SDE",
    "AbstractEvent",
    "AbstractSDE",
    "LangevinSDE",
    "ThermostatSDE",
    "applied",
    "as_field",
    "as_state",
    "check_sde",
    "choose_solver",
    "explained",
    "forward_terms",
    "is_event",
    "is_numbers",
    "needs_previsible_steps",
]
