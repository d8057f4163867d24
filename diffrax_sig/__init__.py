"""Fast, high order SDE simulation for Diffrax."""

from . import models, signature
from .brownian import BrownianGrid
from .signature import SpaceSpaceLevyArea, SwingLevyArea
from .simulation import SDE, convergence, device_mesh, simulate
from .solvers import ShiftedEuler, ShiftedRalston, SPaRK

__all__ = [
    "BrownianGrid",
    "SPaRK",
    "ShiftedEuler",
    "ShiftedRalston",
    "SpaceSpaceLevyArea",
    "SwingLevyArea",
    "SDE",
    "convergence",
    "device_mesh",
    "models",
    "signature",
    "simulate",
]
