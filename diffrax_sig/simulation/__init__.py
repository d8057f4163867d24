"""The short way: describe an SDE once, then simulate it or study it."""

from ._convergence import convergence
from ._devices import device_mesh
from ._sde import SDE
from ._simulate import Simulation, simulate
from ._study import Convergence, SolverConvergence

__all__ = [
    "SDE",
    "Convergence",
    "Simulation",
    "SolverConvergence",
    "convergence",
    "device_mesh",
    "simulate",
]
