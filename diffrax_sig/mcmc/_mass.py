"""Applying L, the factor of the inverse mass matrix that a `Tuning` holds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._host import namespace
from ._state import Tuning

Vectors = Float[Array, "... d"]


def to_move(tuning: Tuning, whitened: Vectors) -> Vectors:
    """L v: a whitened displacement in the position's coordinates."""
    return _times(_stretched(tuning, whitened), tuning.scale.T)


def to_force(tuning: Tuning, gradient: Vectors) -> Vectors:
    """Lᵀ g: a gradient in the whitened coordinates."""
    return _stretched(tuning, _times(gradient, tuning.scale))


def whiten(tuning: Tuning, move: Vectors) -> Vectors:
    """The inverse of `to_move`."""
    scale = tuning.scale
    move = _times(move, 1 / scale if scale.ndim == 1 else inverse(scale).T)
    return _stretched(tuning, move, power=-1)


def inverse(factor: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Rows are scaled first, since coordinates may be in very different units."""
    xp = namespace(factor)
    units = xp.abs(factor).max(axis=1, keepdims=True)
    try:
        return _times(xp.linalg.inv(factor / units), 1 / units[:, 0])
    except np.linalg.LinAlgError:  # Where JAX gives NaN.
        return np.nan * factor


def is_full(tuning: Tuning) -> bool:
    """Whether the correction has a direction for every coordinate."""
    return tuning.directions is not None and len(tuning.directions) == len(tuning.scale)


def folded(tuning: Tuning) -> Tuning:
    """The same mass, with a correction of full rank multiplied out: it is faster so."""
    if not is_full(tuning):
        return tuning
    rows: Any = tuning.directions
    factor = _times(_times(_times(rows.T, tuning.stretches), rows), tuning.scale).T
    return tuning._replace(scale=factor, directions=None, stretches=None)


def _stretched(tuning: Tuning, vectors: Vectors, power: int = 1) -> Vectors:
    if tuning.directions is None or tuning.stretches is None:
        return vectors
    along = _times(_times(vectors, tuning.directions.T), tuning.stretches**power - 1)
    return vectors + _times(along, tuning.directions)


def _times(vectors: Any, matrix: Any) -> Any:
    """vectors @ matrix, where a vector stands for a diagonal matrix."""
    xp = namespace(vectors, matrix)
    if matrix.ndim == 1:
        return vectors * xp.broadcast_to(matrix, vectors.shape)
    if xp is jnp:
        return jnp.matmul(vectors, matrix, precision=jax.lax.Precision.HIGHEST)
    return vectors @ matrix
