"""Fast, high order SDE simulation for Diffrax."""

from . import baselines, events, filter, mcmc, models, observe, signature
from ._moved import register_moved_modules
from .backend import device_mesh, vmap
from .brownian import BrownianGrid, BrownianTree
from .control import NoSkipController, NoSkipPIController, PrevisibleController
from .diagnostics import Checks
from .equations import SDE, LangevinSDE, ThermostatSDE
from .estimation import Expectation, MultilevelEstimate, expectation, mlmc
from .signature import SpaceSpaceLevyArea, SwingLevyArea
from .simulation import Simulation, SimulationState, simulate
from .solvers import (
    BAOAB,
    SORT,
    SRIW1,
    UBU,
    ExponentialRalston,
    HighOrderSplitting,
    HighOrderStrang,
    ItoDIRK,
    LogODE,
    Platen,
    ShiftedDIRK,
    ShiftedEuler,
    ShiftedRalston,
    SPaRK,
    SplitEuler,
    StrangLogODE,
    StratonovichDIRK,
    Thermostat,
)
from .stepping import AbstractSignatureSolver, Step, Traits
from .studies import Convergence, SolverConvergence, convergence

__version__ = "0.3.0"

register_moved_modules()

__all__ = [
    "BAOAB",
    "SDE",
    "SORT",
    "SRIW1",
    "UBU",
    "AbstractSignatureSolver",
    "BrownianGrid",
    "BrownianTree",
    "Checks",
    "Convergence",
    "Expectation",
    "ExponentialRalston",
    "HighOrderSplitting",
    "HighOrderStrang",
    "ItoDIRK",
    "LangevinSDE",
    "LogODE",
    "MultilevelEstimate",
    "NoSkipController",
    "NoSkipPIController",
    "Platen",
    "PrevisibleController",
    "SPaRK",
    "ShiftedDIRK",
    "ShiftedEuler",
    "ShiftedRalston",
    "Simulation",
    "SimulationState",
    "SolverConvergence",
    "SpaceSpaceLevyArea",
    "SplitEuler",
    "Step",
    "StrangLogODE",
    "StratonovichDIRK",
    "SwingLevyArea",
    "Thermostat",
    "ThermostatSDE",
    "Traits",
    "baselines",
    "convergence",
    "device_mesh",
    "events",
    "expectation",
    "filter",
    "mcmc",
    "mlmc",
    "models",
    "observe",
    "signature",
    "simulate",
    "vmap",
]
