import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import sign
from .._legendre import Matrix, Vector, series
from ._base import AbstractAreaSampler, Randomness, antisymmetric, pair_shape

_SHIFT = 1 / math.sqrt(3) - 8 / 15
_UNIFORM_SHARE = 21130 / 25621


class FosterArea(AbstractAreaSampler):
    """Foster's weak approximation, exact to degree five on any three coordinates.

        A_ij  = (H∧W + 12 K∧H)_ij + σ_ij ξ_ij
        σ_ij² = (3/28) (C_i + c)(C_j + c) h² + (144/28) h (K_i² + K_j²)

    The C_i are exponential with mean 8/15, and c = 1/√3 − 8/15. Each ξ_ij is uniform on
    [−√3, √3] with probability 21130/25621, and otherwise ±1. It draws m (m + 1)/2
    uniforms. With four or more coordinates, the bridge's E[b_ij b_jk b_kl b_li] is
    h⁴/1800 where it should be h⁴/720; `PolynomialArea` has no such gap.

    Source: Foster, section 3.3.

    Attributes:
        correlated_signs: The modification for exactly four coordinates, which
            correlates the signs of ξ and raises that moment to 0.001066 h⁴.
    """

    correlated_signs: bool = eqx.field(static=True, default=False, kw_only=True)

    def check(self, coordinates: int) -> None:
        super().check(coordinates)
        if self.correlated_signs and coordinates != 4:
            raise ValueError(
                "FosterArea(correlated_signs=True) needs 4 Brownian coordinates, but got "
                f"{coordinates}; use PolynomialArea(), which suits any number."
            )

    def unit_area(self, X: Sequence[Vector], random: Randomness) -> Matrix:
        (for_C,) = random.uniforms(1, X[0].shape)
        (for_xi,) = random.uniforms(1, pair_shape(X[0]))
        C, K2 = _SHIFT - 8 / 15 * jnp.log(for_C), X[2] ** 2 / 140
        variance = 3 / 28 * (C[:, None] * C[None, :]) + (K2[:, None] + K2[None, :])
        # One uniform gives the sign, the branch of the mixture and the magnitude.
        centred = 1 - 2 * for_xi
        share = jnp.abs(centred) / _UNIFORM_SHARE
        magnitude = jnp.where(share < 1, math.sqrt(3) * share, 1)
        signs = sign(centred)
        if self.correlated_signs:
            signs = _correlate(signs, *random.uniforms(1, ()))
        xi = antisymmetric(signs * magnitude, X[0].size)
        return series(X) + jnp.sqrt(variance) * xi


def _correlate(signs: Float[Array, " 6"], u: Float[Array, ""]) -> Float[Array, " 6"]:
    """Replace Z24 and Z34, so that every 4-cycle of signs has mean 1/3."""
    Z12, Z13, Z14, Z23 = signs[:4]
    U1, U2 = sign(2 / 3 - u), sign(1 / 3 - u)
    return jnp.stack([Z12, Z13, Z14, Z23, Z23 * Z13 * Z14 * U1, Z23 * Z12 * Z14 * U2])
