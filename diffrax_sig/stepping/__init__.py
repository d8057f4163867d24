"""What solvers are made of."""

from ..backend import stored
from ._additive import AbstractAdditiveSolver, additive_noise
from ._base import AbstractSignatureSolver, Step, Y
from ._brackets import (
    area_bracket,
    bracket,
    derivative,
    differentiating,
    drift_bracket,
    noise_field,
    size,
    sum_over,
    unflatten,
    unit,
)
from ._commutative import AbstractCommutativeSolver, fails_to_commute, not_commuting
from ._convolution import Convolution, rates
from ._fields import (
    InnerField,
    MirroredField,
    ReadField,
    find,
    inner_ends,
    off_poles,
    reading_of,
)
from ._flows import (
    AbstractSplittingSolver,
    AbstractTwoFlowSolver,
    DriftFlow,
    NoiseFlow,
    midpoint_gap,
)
from ._given import AbstractGivenSolver
from ._guarded import AbstractGuardedSolver, Fault, disagree
from ._hooks import AbstractInformedSolver, for_step, prepared
from ._implicit import AbstractDIRK, Kicks
from ._kicks import AbstractMultiplicativeDIRK, ito_kicks, stratonovich_shift
from ._langevin import (
    AbstractLangevinSolver,
    Advanced,
    LangevinStep,
    Leaves,
    each,
    gradient_leaves,
    per_leaf,
    require_sign,
)
from ._langevin_flow import Flow, phi_functions
from ._langevin_noise import LangevinNoise
from ._linear_flow import times
from ._runge_kutta import ORDER_3, ORDER_4, ORDER_5
from ._staging import staged
from ._structure import (
    acts_as_one_noise,
    has_decoupled_noise,
    has_geometric_noise,
    is_additive,
    is_separable,
)
from ._thermostat_terms import ThermostatDrift, ThermostatNoise
from ._traits import Noise, Traits, name_of, needs_own_state, traits_of, unwrapped
from ._vectors import Coordinates

__all__ = [
    "ORDER_3",
    "ORDER_4",
    "ORDER_5",
    "AbstractAdditiveSolver",
    "AbstractCommutativeSolver",
    "AbstractDIRK",
    "AbstractGivenSolver",
    "AbstractGuardedSolver",
    "AbstractInformedSolver",
    "AbstractLangevinSolver",
    "AbstractMultiplicativeDIRK",
    "AbstractSignatureSolver",
    "AbstractSplittingSolver",
    "AbstractTwoFlowSolver",
    "Advanced",
    "Convolution",
    "Coordinates",
    "DriftFlow",
    "Fault",
    "Flow",
    "InnerField",
    "Kicks",
    "LangevinNoise",
    "LangevinStep",
    "Leaves",
    "MirroredField",
    "Noise",
    "NoiseFlow",
    "ReadField",
    "Step",
    "ThermostatDrift",
    "ThermostatNoise",
    "Traits",
    "Y",
    "acts_as_one_noise",
    "additive_noise",
    "area_bracket",
    "bracket",
    "derivative",
    "differentiating",
    "disagree",
    "drift_bracket",
    "each",
    "fails_to_commute",
    "find",
    "for_step",
    "gradient_leaves",
    "has_decoupled_noise",
    "has_geometric_noise",
    "inner_ends",
    "is_additive",
    "is_separable",
    "ito_kicks",
    "midpoint_gap",
    "name_of",
    "needs_own_state",
    "noise_field",
    "not_commuting",
    "off_poles",
    "per_leaf",
    "phi_functions",
    "prepared",
    "rates",
    "reading_of",
    "require_sign",
    "size",
    "staged",
    "stored",
    "stratonovich_shift",
    "sum_over",
    "times",
    "traits_of",
    "unflatten",
    "unit",
    "unwrapped",
]
