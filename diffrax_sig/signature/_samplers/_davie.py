from collections.abc import Sequence

from .._legendre import Matrix, Vector, series
from ._base import AbstractAreaSampler, Randomness, gaussian_area


class DavieArea(AbstractAreaSampler):
    """Davie's approximation, with the right mean and covariance given W.

        A = H∧W + b,    b_ij ~ N(0, h²/12) independently for i < j

    That is enough for weak order 2, from m (m − 1)/2 normals. E[A_ij⁴] is 13% too
    small, so `PolynomialArea` is the better choice for long steps.

    Source: Davie, "KMT theory applied to approximations of SDE"; Foster, section 5.2.1.
    """

    def unit_area(self, X: Sequence[Vector], random: Randomness) -> Matrix:
        return series(X[:2]) + gaussian_area(1 / 12, X[0], random)
