"""The methods that the high order solvers are compared against."""

from ._exponential_euler import ExponentialEuler
from ._fitzhugh_nagumo import (
    FitzHughNagumoStrang,
    State as State,
    cubic_flow as cubic_flow,
    drift as drift,
    linear_flow as linear_flow,
)
from ._igbm import IGBMLinearODE, IGBMLogODE, IGBMParabolaODE, IGBMSplitting
from ._no_area_milstein import NoAreaMilstein
from ._obabo import OBABO
from ._randomized_midpoint import RandomizedMidpoint
from ._tamed_euler import TamedEuler

# The names imported under an alias serve other folders, and are not public.
__all__ = [
    "OBABO",
    "ExponentialEuler",
    "FitzHughNagumoStrang",
    "IGBMLinearODE",
    "IGBMLogODE",
    "IGBMParabolaODE",
    "IGBMSplitting",
    "NoAreaMilstein",
    "RandomizedMidpoint",
    "TamedEuler",
]
