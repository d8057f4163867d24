"""Derivatives of an expectation whose payoff jumps, which autodiff would take for 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics import combine, like

# How far a difference moves a coordinate, in units of its `_spread`. For a Gaussian one,
# the rule below is then off by about 1 part in 10⁵.
_WIDTH = 0.1
_SHIFTS, _WEIGHTS = (-2, -1, 1, 2), (1 / 12, -2 / 3, 2 / 3, -1 / 12)
# The width comes from the batch itself, which biases a small one.
LEAST_LANES = 256
MOST_COORDINATES = 256
# Sorting is slow, and rough quantiles will do.
_MOST_SORTED = 512

Values = Float[Array, "values lanes"]


def across_jumps(payoffs: Callable[[PyTree], Values], ends: PyTree[Array]) -> Values:
    """payoffs(ends), with differences in place of its derivatives in `ends`.

    The expectation of a shifted payoff is smooth in the shift wherever the state has a
    smooth density. So central differences of order 4 are right on average, though not
    along any one path. The leaves of `ends` have the lanes as their first axis.
    """
    leaves, structure = jax.tree.flatten(ends)
    moves = [jnp.issubdtype(x.dtype, jnp.floating) for x in leaves]
    columns = [x.reshape(len(x), -1) for x, m in zip(leaves, moves, strict=True) if m]
    live = jnp.concatenate([like(x, columns[0]) for x in columns], axis=1)
    still, leaves = jax.lax.stop_gradient((live, leaves))

    def at(flat: Array) -> Values:
        parts = iter(jnp.split(flat, np.cumsum([x.shape[1] for x in columns]), axis=1))
        rebuilt = (
            like(next(parts), x).reshape(x.shape) if m else x
            for x, m in zip(leaves, moves, strict=True)
        )
        return payoffs(structure.unflatten(rebuilt))

    values, finite = at(still), jnp.where(jnp.isfinite(still), still, 0)
    widths = _WIDTH * (_spread(finite) + 1e-3 * jnp.abs(finite).mean(axis=0))
    widths = jnp.where(widths > 0, widths, 1e-4)

    def slope(j: Array) -> Values:
        along = jnp.where(jnp.arange(widths.size) == j, widths, 0)[None]
        shifts = like(np.array(_SHIFTS), still)
        changes = jax.vmap(lambda shift: at(still + shift * along) - values)(shifts)
        # A shift may leave the payoff's domain.
        changes = jnp.where(jnp.isfinite(changes), changes, 0)
        return combine(*zip(_WEIGHTS, changes, strict=True)) / like(widths[j], values)

    slopes = jax.lax.stop_gradient(jax.lax.map(slope, jnp.arange(widths.size)))
    return _with_slopes(values, like(live, values), slopes)


def _spread(x: Float[Array, "lanes coordinates"]) -> Float[Array, " coordinates"]:
    """The standard deviation of a Gaussian, but that of a skewed law's steeper side.

    A side on which lanes gather at one value has no width, and is passed over.
    """
    ordered = jnp.sort(x[:_MOST_SORTED], axis=0)
    low, middle, high = (ordered[int(q * len(ordered))] for q in (0.16, 0.5, 0.84))
    sides, deviation = jnp.stack([middle - low, high - middle]), x.std(axis=0)
    return jnp.where(sides > 0, sides, deviation[None]).min(axis=0)


@jax.custom_jvp
def _with_slopes(
    values: Values,
    x: Float[Array, "lanes coordinates"],
    slopes: Float[Array, "coordinates values lanes"],
) -> Values:
    """It reads no slope, so the differences cost nothing unless a derivative is taken."""
    return values


@_with_slopes.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    change = jnp.sum(primals[2] * tangents[1].T[:, None], axis=0)
    return primals[0], tangents[0] + change
