"""The mathematics of Brownian motion over one interval."""

from ._area_moments import levy_area_cross_moment, levy_area_moments
from ._chen import (
    join,
    join_pieces as join_pieces,
    reverse,
    scale_fields as scale_fields,
)
from ._depth_three import log_signature, signature
from ._gaussian import gaussian_integrals
from ._increments import (
    Increment as Increment,
    Piece as Piece,
    SpaceSpaceLevyArea,
    SwingLevyArea,
    flatten as flatten,
    increment_of as increment_of,
    pieces_of as pieces_of,
    require_field as require_field,
    wedge as wedge,
)
from ._samplers._base import (
    AbstractAreaSampler,
    Randomness,
    check_sampler as check_sampler,
)
from ._samplers._chen import ChenArea
from ._samplers._davie import DavieArea
from ._samplers._foster import FosterArea
from ._samplers._fourier import FourierArea
from ._samplers._mean import MeanArea
from ._samplers._polynomial import PolynomialArea
from ._samplers._talay import TalayArea
from ._shuffle import lie_bracket, shuffle
from ._space_space_time import (
    Given as Given,
    check_given as check_given,
    matched_slope as matched_slope,
    resolve_given as resolve_given,
    space_space_time_mean,
    space_space_time_variance,
)
from ._split import (
    cut as cut,
    half as half,
    halve as halve,
    split,
    swing_of as swing_of,
    swing_of_halves as swing_of_halves,
)

# The names imported under an alias serve other folders, and are not public.
__all__ = [
    "AbstractAreaSampler",
    "ChenArea",
    "DavieArea",
    "FosterArea",
    "FourierArea",
    "MeanArea",
    "PolynomialArea",
    "Randomness",
    "SpaceSpaceLevyArea",
    "SwingLevyArea",
    "TalayArea",
    "gaussian_integrals",
    "join",
    "levy_area_cross_moment",
    "levy_area_moments",
    "lie_bracket",
    "log_signature",
    "reverse",
    "shuffle",
    "signature",
    "space_space_time_mean",
    "space_space_time_variance",
    "split",
]
