"""The mass matrix and the slowest motion, from a window of draws and their gradients.

Spreads are taken about each chain's own mean, so chains in different modes do not inflate
them, and from absolute deviations, so heavy tails do not rule them.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._state import Scalar, times

Window = Float[Array, "chains draws d"]

_POWER_ITERATIONS = 8


def learn_scale(
    scale: Array, positions: Window, gradients: Window, reach: Scalar
) -> Array:
    """The scale under which the positions and the gradients have equal spreads.

    For a Gaussian that is the exact covariance even before the chains have mixed, which
    the positions alone cannot give. Where the density is flat the gradients say nothing,
    so the scale is at most `reach` times the positions' spread.
    """
    # A position too large to register the steps still has the spread of its rounding.
    floor = jnp.finfo(scale.dtype).eps * jnp.abs(positions).mean(axis=(0, 1))
    floor = floor / (scale if scale.ndim == 1 else jnp.linalg.norm(scale, axis=1))
    x, g = _whiten(scale, positions), times(_centred(gradients), scale)
    balance = _balance(x, g, reach, floor)
    if scale.ndim == 1:
        return scale * balance
    x, g = times(x, 1 / balance), times(g, balance)
    turn, inverse = _decorrelation(x, g)
    scale = times(times(scale, balance), turn)
    return times(scale, _balance(times(x, inverse.T), times(g, turn), reach, 0))


def slowest_spread(scale: Array, positions: Window) -> Scalar:
    """The whitened spread in the widest direction: the time that it takes to cross."""
    x = _whiten(scale, positions)
    early, late = jnp.array_split(x, 2, axis=1)
    # Each half is measured along the other's direction, or in many dimensions the
    # direction would fit the noise.
    along = lambda a, b: _spread(times(a, _principal_direction(b)[:, None]))[0]
    return jnp.maximum((along(early, late) + along(late, early)) / 2, _spread(x).max())


def _centred(window: Window) -> Window:
    shifted = window - window[:, :1]
    return shifted - shifted.mean(axis=1, keepdims=True)


def _whiten(scale: Array, positions: Window) -> Window:
    inverse = 1 / scale if scale.ndim == 1 else jnp.linalg.inv(scale).T
    return times(_centred(positions), inverse)


def _spread(window: Window) -> Float[Array, " d"]:
    """The standard deviation, if the window is Gaussian."""
    return math.sqrt(math.pi / 2) * jnp.abs(window).mean(axis=(0, 1))


def _balance(x: Window, g: Window, reach: Scalar, floor: Array | float) -> Array:
    spread = jnp.maximum(_spread(x), floor)
    factor = jnp.minimum(jnp.sqrt(spread / _spread(g)), reach * spread)
    return jnp.where(jnp.isfinite(factor) & (factor > 0), factor, 1)


def _decorrelation(x: Window, g: Window) -> tuple[Array, Array]:
    """T and its inverse, where Σ = T Tᵀ solves Σ Cov(g) Σ = Cov(x)."""
    x, g = x.reshape(-1, x.shape[-1]), g.reshape(-1, g.shape[-1])
    # The same ridge on both leaves alone the directions that the window did not see.
    share = 1e-4 + 0.05 * x.shape[1] / len(x)
    ridge = jnp.diag(share * jnp.sum(x * x + g * g, axis=0) / 2)
    values, vectors = jnp.linalg.eigh(times(g.T, g) + ridge)
    root = times(vectors, jnp.sqrt(values))
    inner, turn = jnp.linalg.eigh(times(times(root.T, times(x.T, x) + ridge), root))
    forward = times(times(times(vectors, values**-0.5), turn), inner**0.25)
    inverse = times(times(root, turn), inner**-0.25).T
    usable = jnp.isfinite(forward).all() & jnp.isfinite(inverse).all()
    identity = jnp.eye(len(values), dtype=x.dtype)
    return jnp.where(usable, forward, identity), jnp.where(usable, inverse, identity)


def _principal_direction(window: Window) -> Float[Array, " d"]:
    rows = window.reshape(-1, window.shape[-1])

    def iterate(_: Array, direction: Array) -> Array:
        direction = direction / jnp.maximum(jnp.abs(direction).max(), 1e-30)
        return (rows @ direction) @ rows

    direction = jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, rows[0])
    return direction / jnp.maximum(jnp.linalg.norm(direction), 1e-30)
