"""Correlated Brownian motions, as a diffusion that mixes independent ones."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks import describe, is_traced, require
from ..stepping import size, unflatten
from ._diffusion import as_operator, form_of, product
from ._fields import Field, Y, value_of

# How far an entry may be off, in any dtype: a matrix may have been made in float32.
_SLACK = 1e-6


class Correlated(eqx.Module):
    """The matrix g L, where g is the user's diffusion and L Lᵀ the correlation."""

    diffusion: Field
    factor: Float[Array, "m m"]

    def __call__(self, t: ArrayLike, y: Y, args: PyTree) -> Y:
        value = value_of("diffusion", self.diffusion, t, y, args)
        form, shape = form_of(value, y)
        if (m := size(shape)) != len(self.factor):
            raise ValueError(
                f"correlation must be a {m} by {m} matrix, with a row for each Brownian "
                f"motion that the diffusion takes, but got one for {len(self.factor)}."
            )
        g = as_operator(form, value, y)
        # The mask lets the back ends drop the products with the upper triangle.
        factor = jnp.where(np.tri(m, dtype=bool), self.factor, 0)
        zeros = jax.tree.map(jnp.zeros_like, shape)
        column = lambda w: product(g, unflatten(zeros, w))
        return jax.vmap(column, in_axes=1, out_axes=-1)(factor)


def correlated(diffusion: Field, correlation: Any) -> Field:
    """The diffusion of independent Brownian motions that gives the same law."""
    if correlation is None:
        return diffusion
    factor = _factor(*_checked(_as_matrix(correlation)))
    return Correlated(diffusion, jnp.asarray(factor, float))


def _numpy_for(x: Any) -> Any:
    """NumPy where it can serve, since it has float64 and compiles nothing."""
    return jnp if is_traced(x) else np


def _as_matrix(correlation: Any) -> Any:
    xp = _numpy_for(correlation)
    try:
        given = xp.asarray(correlation)
    except (TypeError, ValueError):  # The rows differ in length, or hold no numbers.
        given = None
    if given is None or given.dtype.kind not in "iuf":
        raise TypeError(
            "correlation must be a matrix of real numbers, but got "
            f"{describe(correlation)}."
        )
    matrix = given.astype(float)
    if matrix.ndim == 0:
        expected = "correlation must lie in [-1, 1]"
        rho = require(matrix, abs(matrix) <= 1 + _SLACK, expected, correlation=given)
        matrix = xp.where(np.eye(2, dtype=bool), 1, rho)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(
            "correlation must be a square matrix, or one number for two Brownian "
            f"motions, but got shape {matrix.shape}."
        )
    return matrix


def _checked(matrix: Any) -> tuple[Any, Any]:
    """The matrix if it is a correlation, and its least eigenvalue."""
    xp, m = _numpy_for(matrix), len(matrix)

    def entries(holds: Any, expected: str, cure: str, *, mirror: bool = False) -> Any:
        if xp is jnp:
            return require(matrix, holds.all(), f"correlation must {expected}; {cure}")
        if holds.all():
            return matrix
        i, j = np.argwhere(~holds)[0]
        places = [(i, j), (j, i)][: 1 + mirror]
        got = " and ".join(f"{matrix[x]:.7g} at [{x[0]}, {x[1]}]" for x in places)
        raise ValueError(f"correlation must {expected}, but got {got}; {cure}.")

    matrix = entries(xp.isfinite(matrix), "be finite", "fill in every entry")
    holds = abs(matrix - matrix.T) <= _SLACK
    matrix = entries(holds, "be symmetric", "give both triangles", mirror=True)
    holds = (abs(matrix - 1) <= _SLACK) | ~np.eye(m, dtype=bool)
    cure = "put the volatilities in the diffusion"
    matrix = entries(holds, "have ones on its diagonal", cure)
    # So that both triangles have the same derivative.
    matrix = (matrix + matrix.T) / 2
    constant = jax.lax.stop_gradient(matrix) if xp is jnp else matrix
    least = xp.linalg.eigvalsh(constant)[0]
    expected = "correlation must be positive semi-definite"
    if xp is np and least < -m * _SLACK:
        raise ValueError(
            f"{expected}, but its least eigenvalue is {least:.3g}; shrink it towards "
            "the identity."
        )
    return require(matrix, least >= -m * _SLACK, expected), least


def _factor(matrix: Any, least: Any) -> Any:
    """A lower triangular L with L Lᵀ = matrix, to within its rounding."""
    xp, m = _numpy_for(matrix), len(matrix)
    rounding, first = 2 * m * float(np.finfo(matrix.dtype).eps), _cholesky(matrix)
    # Small pivots magnify the rounding of a singular matrix, but not of a definite one.
    # It is shifted only then, so that a correlation of ±1 gives the very same motion.
    is_exact = abs(first @ first.T - matrix).max() <= rounding
    shift = xp.where(is_exact, 0, rounding - xp.minimum(least, 0))
    return _cholesky((matrix + shift * np.eye(m, dtype=matrix.dtype)) / (1 + shift))


def _cholesky(matrix: Any) -> Any:
    """With a column of zeros for each pivot that vanishes."""
    xp, rows = _numpy_for(matrix), np.arange(len(matrix), dtype=np.int32)

    def eliminate(rest: Any, j: Any) -> tuple[Any, Any]:
        is_left = (xp.diagonal(rest) > np.finfo(rest.dtype).eps) & (rows >= j)
        root = xp.sqrt(xp.where(is_left[j], rest[j, j], 1))
        column = xp.where(is_left & is_left[j], rest[:, j] / root, 0)
        return rest - xp.outer(column, column), column

    if xp is jnp:
        return jax.lax.scan(eliminate, matrix, rows)[1].T
    factor = np.empty_like(matrix)
    for j in rows:
        matrix, factor[:, j] = eliminate(matrix, j)
    return factor
