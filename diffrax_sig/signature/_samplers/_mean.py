from collections.abc import Sequence

import equinox as eqx

from .._legendre import Known, Matrix, Vector, check_known, series
from ._base import AbstractAreaSampler, Randomness


class MeanArea(AbstractAreaSampler):
    """The conditional mean of the area, which draws nothing.

        "W":    A = 0
        "WH":   A = H∧W
        "WHK":  A = H∧W + 12 K∧H

    It is the estimate nearest to the true area of the path, with a mean squared error
    of h²/4, h²/12 or h²/20. Its variance is too small by as much, so it gives weak
    order 1. Source: Foster, section 3.1.

    Attributes:
        given: "W", "WH" or "WHK".
    """

    given: Known = eqx.field(static=True, default="WHK")

    def __check_init__(self) -> None:
        check_known(self.given)

    def unit_area(self, X: Sequence[Vector], random: Randomness) -> Matrix:
        del random
        return series(X[: len(self.given)])
