"""The moments of the Lévy area, given the Gaussian part of an increment."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import describe
from ._increments import Increment
from ._legendre import (
    Known,
    Matrix,
    coefficients,
    fourth_order_tail,
    second_order_tail,
    series,
    squared_weight,
)


class LevyAreaMoments(NamedTuple):
    """Matrices like A. On the diagonal, where A is zero, all three are zero."""

    mean: Matrix
    variance: Matrix
    kurtosis: Matrix


def _cumulant_weights(known: int) -> tuple[float, float, float, float]:
    """(a, b, c, d) for Y = Σ_{i<j} B_ij A_ij, with x the last known vector:

    Var Y = a |B|² + b |B x|²,  and the fourth cumulant is c tr B⁴ + d |B² x|².
    """
    first, second = squared_weight(known), squared_weight(known + 1)
    return (
        float(second_order_tail(known + 1)),
        float(first),
        float(6 * fourth_order_tail(known + 1)),
        float(12 * first * second),
    )


def levy_area_moments(
    increment: Increment, given: Known | None = None
) -> LevyAreaMoments:
    """The conditional mean, variance and kurtosis of each entry of A.

    With S(X) = X_i² + X_j², the kurtosis is 3 + κ/variance², where

        given   mean              variance              κ
        "W"     0                 h²/12 + h S(W)/12     h⁴/120 + h³ S(W)/60
        "WH"    H∧W               h²/20 + h S(H)/5      3h⁴/1400 + 3h³ S(H)/175
        "WHK"   H∧W + 12 K∧H      h²/28 + 36h S(K)/7    h⁴/1176 + 12h³ S(K)/49

    The skewness is zero. `given=None` takes the most that the increment offers.
    Source: Foster, section 3.1, for "WH", whose kurtosis lacks a factor h².
    """
    h, X = coefficients(increment, given, "levy_area_moments")
    a, b, c, d = _cumulant_weights(len(X))
    S = X[-1][:, None] ** 2 + X[-1][None, :] ** 2
    variance, cumulant = 2 * a + b * S, 2 * c + d * S
    diagonal = jnp.eye(len(S), dtype=bool)
    return LevyAreaMoments(
        h * series(X),
        jnp.where(diagonal, 0, h * h * variance),
        jnp.where(diagonal, 0, 3 + cumulant / variance**2),
    )


def levy_area_cross_moment(
    increment: Increment,
    entries: Sequence[tuple[int, int]],
    given: Known | None = None,
) -> Float[Array, ""]:
    """The conditional mean of a product of up to five centred entries of A.

    `entries=[(0, 1), (1, 2)]` gives the covariance of A[0, 1] and A[1, 2]. Given W = 0
    these are the moments of the bridge's area b, such as

        E[b_ij² b_jk²] = 7h⁴/720        E[b_ij b_jk b_kl b_li] = h⁴/720

    Odd moments are zero. `given` is as in `levy_area_moments`. Source: Foster, section
    3.2, extended to every product and condition.
    """
    h, X = coefficients(increment, given, "levy_area_cross_moment")
    used, B = _basis_matrices(entries, X[0].size)
    x = X[-1][used]
    a, b, c, d = _cumulant_weights(len(X))

    def form(scale: float, vector_scale: float, product: np.ndarray) -> Array:
        quadratic = jnp.sum(jnp.asarray(product, x.dtype) * x[:, None] * x[None, :])
        return scale * float(np.trace(product)) + vector_scale * quadratic

    covariance = lambda i, j: form(a, b, B[i].T @ B[j])
    if len(B) % 2:
        return jnp.zeros_like(h)
    if len(B) == 2:
        return h**2 * covariance(0, 1)
    orders = [np.linalg.multi_dot(order) for order in itertools.permutations(B)]
    pairings = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))
    gaussian = sum(covariance(i, j) * covariance(k, n) for i, j, k, n in pairings)
    return h**4 * (form(c, d, np.mean(orders, axis=0)) + gaussian)


def _basis_matrices(
    entries: Sequence[tuple[int, int]], size: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The coordinates that occur, and e_i ∧ e_j on those for each entry."""
    pairs = np.asarray(entries)
    if not (
        pairs.dtype.kind in "iu"
        and pairs.shape[1:] == (2,)
        and 1 <= len(pairs) <= 5
        and np.all((pairs >= 0) & (pairs < size))
    ):
        raise ValueError(
            f"entries must be one to five pairs (i, j) of integers below {size}, but "
            f"got {describe(entries)}."
        )
    used, local = np.unique(pairs, return_inverse=True)
    units = np.eye(len(used))[local.reshape(pairs.shape)]
    return used, [np.outer(i, j) - np.outer(j, i) for i, j in units]
