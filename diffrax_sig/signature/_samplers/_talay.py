from collections.abc import Sequence

from ..._numerics import sign
from .._legendre import Matrix, Vector
from ._base import AbstractAreaSampler, Randomness, antisymmetric, pair_shape


class TalayArea(AbstractAreaSampler):
    """Talay's approximation: A_ij = ±h/2 by a fair coin, independently of W.

    The variance is right, which is enough for weak order 2 on one grid. Its law changes
    markedly under Chen's relation, which biases a multilevel estimate, so it serves as
    a baseline. Source: Foster, section 5.2.2.
    """

    def unit_area(self, X: Sequence[Vector], random: Randomness) -> Matrix:
        (coins,) = random.uniforms(1, pair_shape(X[0]))
        return antisymmetric(sign(0.5 - coins) / 2, X[0].size)
