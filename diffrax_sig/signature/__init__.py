"""The mathematics of Brownian motion over one interval."""

from ._area_moments import levy_area_cross_moment, levy_area_moments
from ._chen import join, reverse
from ._depth_three import log_signature, signature
from ._gaussian import gaussian_integrals
from ._increments import SpaceSpaceLevyArea, SwingLevyArea
from ._samplers import (
    AbstractAreaSampler,
    ChenArea,
    DavieArea,
    FosterArea,
    FourierArea,
    MeanArea,
    PolynomialArea,
    TalayArea,
)
from ._samplers._base import Randomness
from ._shuffle import lie_bracket, shuffle
from ._space_space_time import space_space_time_mean, space_space_time_variance
from ._split import split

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
