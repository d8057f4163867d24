"""`simulate` and its result."""

from ._plot import named_coordinates, new_panels
from ._simulate import Simulation, simulate
from ._state import SimulationState

__all__ = [
    "Simulation",
    "SimulationState",
    "named_coordinates",
    "new_panels",
    "simulate",
]
