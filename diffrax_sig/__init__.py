"""Fast, high order SDE simulation for Diffrax."""

from . import baselines, mcmc, models, signature
from .brownian import BrownianGrid, BrownianTree
from .control import NoSkipController, NoSkipPIController, PrevisibleController
from .signature import SpaceSpaceLevyArea, SwingLevyArea
from .simulation import (
    SDE,
    Convergence,
    LangevinSDE,
    MultilevelEstimate,
    Simulation,
    SolverConvergence,
    ThermostatSDE,
    convergence,
    device_mesh,
    mlmc,
    simulate,
)
from .solvers import (
    SORT,
    UBU,
    HighOrderSplitting,
    HighOrderStrang,
    LogODE,
    ShiftedEuler,
    ShiftedRalston,
    SPaRK,
    StrangLogODE,
    Thermostat,
)

__all__ = [
    "SDE",
    "SORT",
    "UBU",
    "BrownianGrid",
    "BrownianTree",
    "Convergence",
    "HighOrderSplitting",
    "HighOrderStrang",
    "LangevinSDE",
    "LogODE",
    "MultilevelEstimate",
    "NoSkipController",
    "NoSkipPIController",
    "PrevisibleController",
    "SPaRK",
    "ShiftedEuler",
    "ShiftedRalston",
    "Simulation",
    "SolverConvergence",
    "SpaceSpaceLevyArea",
    "StrangLogODE",
    "SwingLevyArea",
    "Thermostat",
    "ThermostatSDE",
    "baselines",
    "convergence",
    "device_mesh",
    "mcmc",
    "mlmc",
    "models",
    "signature",
    "simulate",
]
