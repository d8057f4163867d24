"""The short way: describe an SDE once, then simulate it or study it."""

from ._convergence import convergence
from ._devices import device_mesh
from ._langevin import LangevinSDE
from ._langevin_thermostat import ThermostatSDE
from ._multilevel import MultilevelEstimate, mlmc
from ._sde import SDE
from ._simulate import Simulation, simulate
from ._study import Convergence, SolverConvergence

__all__ = [
    "SDE",
    "Convergence",
    "LangevinSDE",
    "MultilevelEstimate",
    "Simulation",
    "SolverConvergence",
    "ThermostatSDE",
    "convergence",
    "device_mesh",
    "mlmc",
    "simulate",
]
