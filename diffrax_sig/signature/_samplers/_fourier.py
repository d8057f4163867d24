import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import as_count
from ..._numerics import like
from .._legendre import SPREADS, Matrix, Vector, series
from ._base import AbstractAreaSampler, Randomness, gaussian_area


class FourierArea(AbstractAreaSampler):
    """The Fourier series of the area, a reference that is exact as `terms` grows.

    The bridge has coefficients a_k, b_k ~ N(0, h/(2π²k²)) on its cosines and sines, and

        A = H∧W + π Σ_{k≤n} k a_k ∧ b_k + G

    The coefficients are drawn given H = −Σ a_k and K = Σ b_k/(2πk). G is a Gaussian
    matrix with the variance of the terms left out, so the fourth moments are off by
    O(1/n³). It draws 2 (n + 1) m + m (m − 1)/2 normals, and shares no formula with the
    other samplers, which makes it a check on them. Source: Foster, section 5.2.1.

    Args:
        terms: n, up to 4096.
    """

    terms: int = eqx.field(static=True)

    def __init__(self, terms: int = 64):
        self.terms = as_count("terms", terms, most=4096)

    def unit_area(self, X: Sequence[Vector], random: Randomness) -> Matrix:
        k = np.arange(1, self.terms + 1)
        spread = 1 / (math.sqrt(2) * np.pi * k)
        a, b = random.normals(2, (self.terms + 1, X[0].size))
        a = _given(X[1], -spread / SPREADS[1], a)
        b = _given(X[2], spread / (2 * np.pi * k) / SPREADS[2], b)
        weighted = like(np.pi * k * spread**2, a)[:, None] * a
        product = jnp.matmul(weighted.T, b, precision="highest")
        rest = gaussian_area(float(1 / 12 - np.sum(spread**2)), X[0], random)
        return series(X[:2]) + (product - product.T) + rest


def _given(
    total: Vector, weights: np.ndarray, z: Float[Array, "terms+1 m"]
) -> Float[Array, "terms m"]:
    """Standard normals, given their weighted sum. The last row of z is the tail's."""
    tail = math.sqrt(max(0, 1 - np.sum(weights**2)))
    unit = like(np.append(weights, tail), z)[:, None]
    return (z + unit * (total - jnp.sum(unit * z, axis=0))[None])[:-1]
