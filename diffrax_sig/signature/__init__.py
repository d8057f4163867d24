"""The mathematics of Brownian motion over one interval."""

from ._chen import join, reverse
from ._gaussian import gaussian_integrals
from ._increments import SpaceSpaceLevyArea, SwingLevyArea
from ._space_space_time import space_space_time_mean, space_space_time_variance
from ._split import split

__all__ = [
    "SpaceSpaceLevyArea",
    "SwingLevyArea",
    "gaussian_integrals",
    "join",
    "reverse",
    "space_space_time_mean",
    "space_space_time_variance",
    "split",
]
