"""Differences of a whole run in its parameters, on the same noise, and their widths.

Arrays here have the scenarios on their last axis but one. Each scenario has its own row of
some parameters, so one run bumps an entry of all rows.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import is_traced
from .._numerics import like
from ..backend import compiled, is_staging
from ._jumps import SHIFTS, central
from ._pilot import Pilot, is_real
from ._roughness import MOST_BUMPED

# A width moves nothing that a path gives by more than this share of its spread, on average,
# and keeps the mean ratio of second to first differences under the next.
_MOST_CHANGE, _MOST_BEND = 0.15, 0.25
_FIRST_WIDTH, _MOST_TRIES, _MOST_FACTOR = 2.0**-5, 10, 32
# Autodiff is not trusted if so few of a pilot's paths make up the variance of a slope.
# Heston's model has over 40 under Feller's condition, and 1 to 12 far beyond it.
_FEWEST_EFFECTIVE, _SMALL_BUMP = 20, 2.0**-10

Leaves = list[Array]
Table = Float[Array, "columns scenarios"]
Flag = Bool[Array, ""] | bool


class Columns(NamedTuple):
    """The numbers that a derivative is taken in: the entries of the `moving` inputs.

    The first `rows` inputs have a row for each scenario.
    """

    moving: tuple[bool, ...]
    rows: int
    scenarios: int

    def _sizes(self, xs: Leaves) -> dict[int, int]:
        places = itertools.compress(range(len(xs)), self.moving)
        return {k: math.prod(xs[k].shape[k < self.rows :]) for k in places}

    def count(self, xs: Leaves) -> int:
        return sum(self._sizes(xs).values())

    def can_bump(self, xs: Leaves) -> bool:
        are_real = all(map(is_real, itertools.compress(xs, self.moving)))
        return are_real and 0 < self.count(xs) <= MOST_BUMPED

    def table(self, xs: Leaves, dtype: Any) -> Table:
        rows = [
            jnp.broadcast_to(
                jnp.asarray(xs[k], dtype).reshape(-1, size), (self.scenarios, size)
            )
            for k, size in self._sizes(xs).items()
            if size
        ]
        return jnp.concatenate(rows, axis=1).T

    def moved(self, xs: Leaves, shifts: Table) -> Leaves:
        xs, start = list(xs), 0
        for k, size in self._sizes(xs).items():
            part = shifts[start : (start := start + size)].T
            part = part if k < self.rows else part[0]
            xs[k] = xs[k] + like(part, xs[k]).reshape(xs[k].shape)
        return xs

    def pooled(self, xs: Leaves, ratios: Table) -> Table:
        """A parameter that all scenarios share takes their largest."""
        sizes = self._sizes(xs)
        own = np.repeat([k < self.rows for k in sizes], list(sizes.values()))
        return jnp.where(own[:, None], ratios, ratios.max(axis=1, keepdims=True))

    def applied(self, slopes: Array, tangents: Leaves) -> Array:
        """Slopes with a first axis over the columns, times the inputs' tangents."""
        pairs = zip(tangents, self.moving, strict=True)
        tangents = [x if moves else None for x, moves in pairs]  # pyright: ignore
        return compiled(_applied, self, slopes, tangents, is_brief=True)


def _applied(columns: Columns, slopes: Array, tangents: Leaves) -> Array:
    table = columns.table(tangents, slopes.dtype)
    return jnp.sum(slopes * _spread_over(table, slopes), axis=0)


def _spread_over(table: Table, slopes: Array) -> Array:
    return table.reshape(len(table), *[1] * (slopes.ndim - 3), -1, 1)


def _bumped(
    columns: Columns, xs: Leaves, widths: Table, column: Any, shift: Any
) -> Leaves:
    is_chosen = jnp.arange(len(widths), dtype=np.int32)[:, None] == column
    return columns.moved(xs, jnp.where(is_chosen, like(shift, widths) * widths, 0))


def _each(
    function: Callable[[Any], Array],
    count: int,
    shape: Any,
    inputs: Any,
    is_wanted: Flag = True,
) -> Array:
    """Its results from 0 up to `count`, which are zeros if they are not wanted."""
    if not (is_traced(inputs, is_wanted) or is_staging()):  # JAX would compile a loop.
        if not is_wanted:
            return jnp.zeros((count, *shape.shape), shape.dtype)
        return jnp.asarray(np.stack([function(np.int32(k)) for k in range(count)]))
    zeros = jnp.zeros((count, *shape.shape), shape.dtype)
    end = jnp.where(is_wanted, np.int32(count), np.int32(0))
    write = lambda k, rows: rows.at[k].set(function(k))
    return jax.lax.fori_loop(np.int32(0), end, write, zeros)


def differences(
    function: Callable[[Leaves], Array],
    shape: Any,
    columns: Columns,
    xs: Leaves,
    widths: Table,
    is_wanted: Flag = True,
) -> Array:
    """The slopes in each column, along a new first axis, to order 4 in the widths."""
    at = lambda k: function(
        compiled(_on_stencil, columns, xs, widths, k, is_brief=True)
    )
    found = _each(at, len(SHIFTS) * len(widths), shape, (xs, widths), is_wanted)
    return compiled(_slopes, found, widths, is_brief=True)


def _on_stencil(columns: Columns, xs: Leaves, widths: Table, k: Any) -> Leaves:
    column, place = jnp.divmod(k, np.int32(len(SHIFTS)))
    return _bumped(columns, xs, widths, column, jnp.asarray(SHIFTS)[place])


def _slopes(found: Array, widths: Table) -> Array:
    found = found.reshape(len(widths), len(SHIFTS), *found.shape[1:])
    slopes = central(*found.swapaxes(0, 1))
    return slopes / _spread_over(widths, slopes)


class _Search(NamedTuple):
    """Powers of two, so that a bump is exact: the next, the last good and the last bad."""

    width: Table
    good: Table
    bad: Table
    tries: Array
    goes_on: Flag


def bump_widths(
    pilot: Callable[[Leaves], Pilot],
    columns: Columns,
    xs: Leaves,
    dtype: Any,
    is_wanted: Flag = True,
) -> Table:
    """For each column, the widest bump that is small for all that a few paths give.

    So it follows neither the parameter's units nor its distance from 0, and it stays clear
    of the edge of its domain, where paths fail or bend.
    """
    base, count = pilot(xs), columns.count(xs)
    row = jax.ShapeDtypeStruct((columns.scenarios,), dtype)

    def improved(search: _Search) -> _Search:
        def excess(column: Any) -> Array:
            bump = lambda x: compiled(
                _bumped, columns, xs, search.width, column, np.int32(x), is_brief=True
            )
            if is_traced(column):  # One copy of the kernel's call serves both sides.
                moved = lambda x: pilot(_bumped(columns, xs, search.width, column, x))
                both = jax.lax.map(moved, np.array([-2, 2], np.int32))
                sides = [jax.tree.map(lambda x, k=k: x[k], both) for k in (0, 1)]
            else:
                sides = [pilot(bump(x)) for x in (-2, 2)]
            return compiled(_excess, base, *sides, dtype, is_brief=True)

        ratios = _each(excess, count, row, (xs, search))
        return compiled(_next, columns, xs, search, ratios, is_brief=True)

    search = compiled(_first, columns, xs, dtype, jnp.asarray(is_wanted), is_brief=True)
    if is_traced(search):
        search = jax.lax.while_loop(lambda x: x.goes_on, improved, search)
    while not is_traced(search) and search.goes_on:
        search = improved(search)
    return jnp.where(search.good > 0, search.good, search.width)


def _power_of_two(x: Array) -> Array:
    """The largest that is not above x."""
    return jnp.ldexp(jnp.full_like(x, 0.5), jnp.frexp(x)[1])


def _first(columns: Columns, xs: Leaves, dtype: Any, is_wanted: Flag) -> _Search:
    sizes = abs(columns.table(xs, dtype))
    width = _power_of_two(_FIRST_WIDTH * jnp.where(sizes > 0, sizes, 1))
    bounds = jnp.zeros_like(width), jnp.full_like(width, np.inf)
    return _Search(width, *bounds, jnp.int32(0), is_wanted)


def _next(columns: Columns, xs: Leaves, search: _Search, ratios: Table) -> _Search:
    width, good, bad, tries, _ = search
    ratios, sizes = columns.pooled(xs, ratios), abs(columns.table(xs, width.dtype))
    good, bad = jnp.where(ratios <= 1, width, good), jnp.where(ratios <= 1, bad, width)
    aim = width * jnp.clip(1 / ratios, 1 / _MOST_FACTOR, _MOST_FACTOR)
    # A bump that changed nothing may have been lost in rounding, as that of 1e-9 is.
    usual = _FIRST_WIDTH * jnp.maximum(sizes, 1)
    aim = jnp.where(ratios > 0, aim, jnp.where(bad < np.inf, width, usual))
    least = jnp.maximum(good, 64 * jnp.finfo(width.dtype).eps * sizes)
    aim = _power_of_two(jnp.maximum(jnp.minimum(aim, bad / 2), least))
    goes_on = jnp.any((aim != good) & (aim != width)) & (tries + 1 < _MOST_TRIES)
    return _Search(aim, good, bad, tries + 1, goes_on)


def _excess(base: Any, below: Pilot, above: Pilot, dtype: Any) -> Array:
    """For each scenario, by about what factor a bump of two widths was too wide."""

    def numbers(x: Any) -> Array:
        parts = [jnp.asarray(part, dtype) for part in (x.ends, x.values)]
        flat = jnp.concatenate(parts, axis=-1).reshape(*x.ends.shape[:2], -1)
        return jnp.where(jnp.isfinite(flat), flat, 0)  # No passage has the time ∞.

    fails = lambda x: (~jnp.isfinite(x.values) & jnp.isfinite(base.values)).any(
        (1, 2, 3)
    )
    x, low, high = map(numbers, (base, below, above))
    first, second, floor = _orders(x, low, high)
    spread = abs(x - x.mean(axis=1, keepdims=True)).mean(axis=1)
    # One path that crosses a rare event's threshold must not shrink the width to nothing.
    change = (first.sum(axis=1) - first.max(axis=1)) / (4 * x.shape[1] * spread)
    # A survival or a digital may bend on every path, and not on average.
    bend = abs(second.mean(axis=1)) - 3 * second.std(axis=1) / x.shape[1] ** 0.5
    ratios = jnp.maximum(
        change / _MOST_CHANGE, bend / (first + floor).mean(1) / _MOST_BEND
    )
    ratio = jnp.where(x.max(axis=1) > x.min(axis=1), ratios, 0).max(axis=1)
    slope, curve, floor = _orders(
        *(jnp.asarray(x.state, dtype) for x in (base, below, above))
    )
    bends = jnp.minimum(abs(curve) / (slope + floor), 1).mean(axis=1) / _MOST_BEND
    if base.cuts is None:  # With a jump more or less, a path bends at any width.
        ratio = jnp.maximum(ratio, jnp.where(jnp.isnan(bends), 0, bends).max(axis=1))
    # What moved only where all paths agree gives no scale, so the width stays.
    ratio = jnp.where((ratio == 0) & (first > 0).any((1, 2)), 1, ratio)
    return jnp.where(fails(below) | fails(above) | jnp.isnan(ratio), 4, ratio)


def _orders(x: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Of each path: the size of its first difference, its second, and a negligible size."""
    first = abs(high - low)
    rounding = 16 * jnp.finfo(x.dtype).eps * abs(x)
    floor = (first / 16 + rounding).mean(axis=1, keepdims=True)
    return first, (high - x) + (low - x), floor


def needs_bumps(
    pilot: Callable[[Leaves], Pilot], columns: Columns, xs: Leaves, dtype: Any
) -> Flag:
    """Whether a few paths make up the slopes of the state."""
    moved = compiled(_nudged, columns, xs, dtype, is_brief=True)
    return compiled(_is_wild, pilot(xs), pilot(moved), is_brief=True)


def _nudged(columns: Columns, xs: Leaves, dtype: Any) -> Leaves:
    sizes = columns.table(xs, dtype)
    shifts = -_SMALL_BUMP * jnp.where(sizes == 0, _SMALL_BUMP, sizes)
    return columns.moved(xs, shifts)


def _is_wild(base: Pilot, moved: Pilot) -> Flag:
    change = moved.state - base.state
    if base.cuts is not None:  # A jump more or less is no sign of a root.
        change = jnp.where((base.cuts == moved.cuts)[..., None], change, 0)
    rounding = 4 * jnp.finfo(change.dtype).eps * abs(base.state).mean(1, keepdims=True)
    sizes = abs(change - change.mean(axis=1, keepdims=True)) + rounding
    squares = (sizes / sizes.max(axis=1, keepdims=True)) ** 2
    return jnp.any(squares.sum(1) ** 2 < _FEWEST_EFFECTIVE * (squares**2).sum(1))
