"""Derivatives of an expectation whose payoff jumps, which autodiff would take for 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import is_traced
from .._numerics import combine, like
from ..backend import Backend, Job, Lanes, default_batch_size, map_paths
from ..engine import FixedSteps

# How far a difference moves a coordinate, in units of its `_spread`. For a Gaussian one,
# the rule below is then off by about 1 part in 10⁵.
_WIDTH = 0.1
_SHIFTS, _WEIGHTS = (-2, -1, 1, 2), (1 / 12, -2 / 3, 2 / 3, -1 / 12)
MOST_COORDINATES = 256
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
    live = _coordinates(end)
    still, (leaves, structure) = jax.lax.stop_gradient(live), jax.tree.flatten(end)
    cuts = np.cumsum([x.size for x in leaves if _moves(x)])

    def at(flat: Vector) -> Values:
        parts = iter(jnp.split(flat, cuts))
        rebuilt = (
            like(next(parts), x).reshape(x.shape)
            if _moves(x)
            else jax.lax.stop_gradient(x)
            for x in leaves
        )
        return payoff(structure.unflatten(rebuilt))

    values = at(still)

    def slope(j: Array) -> Values:
        along = jnp.where(jnp.arange(widths.size) == j, widths, 0)
        shifts = like(np.array(_SHIFTS), still)
        changes = jax.vmap(lambda shift: at(still + shift * along) - values)(shifts)
        # A shift may leave the payoff's domain.
        changes = jnp.where(jnp.isfinite(changes), changes, 0)
        return combine(*zip(_WEIGHTS, changes, strict=True)) / like(widths[j], values)

    slopes = jax.lax.stop_gradient(jax.lax.map(slope, jnp.arange(widths.size)))
    return _with_slopes(values, like(live, values), slopes)


def _moves(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _coordinates(end: PyTree[Array]) -> Vector:
    parts = [x.ravel() for x in jax.tree.leaves(end) if _moves(x)]
    return jnp.concatenate([like(x, parts[0]) for x in parts])


class _Pilot(NamedTuple):
    """Maps a path's index to all that a payoff is given, at each save time."""

    fixed: FixedSteps

    def __call__(self, indices: Int[Array, "*paths"]) -> tuple[Array, None]:
        outcome, each_time = (
            self.fixed(indices)[0],
            jax.vmap(_coordinates, ((0, None),)),
        )
        found = Lanes.of(indices).map(each_time)((outcome.ys, outcome.observed))
        return jax.lax.stop_gradient(found), None


def widths_of(
    fixed: FixedSteps, steps: int, backend: Backend | None
) -> Float[Array, "times coordinates"]:
    """The lengths of the differences, from the spread of a few paths."""
    size = fixed.stepper.sde.size
    batch_size = min(default_batch_size(size, steps), _PILOT_PATHS)
    job = Job(_Pilot(fixed), _PILOT_PATHS, steps, size, size, batch_size)
    ends = map_paths(job, backend).each
    xp: Any = jnp if is_traced(ends) else np
    ends = xp.where(
        xp.isfinite(ends), ends if xp is np else jax.lax.stop_gradient(ends), 0
    )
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
