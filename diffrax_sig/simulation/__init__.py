"""`simulate` and its result."""

from ._simulate import Simulation, simulate
from ._state import SimulationState

__all__ = [
    "Simulation",
    "SimulationState",
    "simulate",
]
