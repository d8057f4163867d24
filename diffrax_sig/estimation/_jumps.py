"""Derivatives of an expectation whose payoff jumps, which autodiff would take for 0."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import is_traced
from .._numerics import like
from ..backend import Backend
from ..engine import FixedSteps
from ._pilot import coordinates, is_real, run_pilot

# How far a difference moves a coordinate, in units of its `_spread`. For a Gaussian one,
# the rule below is then off by about 1 part in 10⁵.
_WIDTH = 0.1
SHIFTS = -2, -1, 1, 2
# Rough quantiles will do.
_PILOT_PATHS = 512

Values = Float[Array, " values"]
Vector = Float[Array, " coordinates"]


def across_jumps(
    payoff: Callable[[PyTree], Values], end: PyTree[Array], widths: Vector
) -> Values:
    """payoff(end), with differences in place of its derivatives in `end`.

    The expectation of a shifted payoff is smooth in the shift wherever the state has a
    smooth density. So central differences of order 4 are right on average, though not
    along any one path.
    """
    live = coordinates(end)
    still, (leaves, structure) = jax.lax.stop_gradient(live), jax.tree.flatten(end)
    cuts = np.cumsum([x.size for x in leaves if is_real(x)])

    def at(flat: Vector) -> Values:
        parts = iter(jnp.split(flat, cuts))
        rebuilt = (
            like(next(parts), x).reshape(x.shape)
            if is_real(x)
            else jax.lax.stop_gradient(x)
            for x in leaves
        )
        return payoff(structure.unflatten(rebuilt))

    values = at(still)

    def slope(j: Array) -> Values:
        along = jnp.where(jnp.arange(widths.size) == j, widths, 0)
        shifts = like(np.array(SHIFTS), still)
        changes = jax.vmap(lambda shift: at(still + shift * along) - values)(shifts)
        # A shift may leave the payoff's domain.
        changes = jnp.where(jnp.isfinite(changes), changes, 0)
        return central(*changes) / like(widths[j], values)

    slopes = jax.lax.stop_gradient(jax.lax.map(slope, jnp.arange(widths.size)))
    return _with_slopes(values, like(live, values), slopes)


def central(far_below: Array, below: Array, above: Array, far_above: Array) -> Array:
    """The slope from the values at `SHIFTS`. It is exactly 0 if they are equal."""
    return (8 * (above - below) - (far_above - far_below)) / 12


def widths_of(
    fixed: FixedSteps, scenarios: int, backend: Backend | None
) -> Float[Array, "scenarios times coordinates"]:
    """The lengths of the differences, from the spread of a few paths."""
    ends = run_pilot(fixed, None, scenarios, _PILOT_PATHS, backend).ends
    xp: Any = jnp if is_traced(ends) else np
    ends = ends if xp is np else jax.lax.stop_gradient(ends)
    ends = xp.where(xp.isfinite(ends), ends, 0).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        widths = _WIDTH * (_spread(xp, ends) + 1e-3 * abs(ends).mean(axis=0))
    return xp.where(widths > 0, widths, 1e-4)


def _spread(xp: Any, x: Float[Array, "paths ..."]) -> Array:
    """The standard deviation of a Gaussian, but that of a skewed law's steeper side.

    A side on which paths gather at one value has no width, and is passed over.
    """
    ordered = xp.sort(x, axis=0)
    low, middle, high = (ordered[int(q * len(ordered))] for q in (0.16, 0.5, 0.84))
    sides, deviation = xp.stack([middle - low, high - middle]), x.std(axis=0)
    return xp.where(sides > 0, sides, deviation[None]).min(axis=0)


@jax.custom_jvp
def _with_slopes(
    values: Values, x: Vector, slopes: Float[Array, "coordinates values"]
) -> Values:
    """It reads no slope, so the differences cost nothing unless a derivative is taken."""
    return values


@_with_slopes.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    change = jnp.sum(primals[2] * tangents[1][:, None], axis=0)
    return primals[0], tangents[0] + change
