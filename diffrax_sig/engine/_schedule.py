"""The steps of a fixed-step simulation: an even grid, cut at the save times."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import as_float, describe, is_traced, require, warn
from .._numerics import at, like, replaced
from ..brownian import Interval, rounding_error
from ..equations import AbstractSDE
from ..tracing import warn_if_differentiated

MAX_STEPS = 10**7
_FEW_ROWS, _LEAST_ROWS, _MOST_PADDED = 8, 4096, 2**20
# More steps share rows, so that memory stays flat. In float32 few more can be told apart,
# and their times must be rounded from float64.
_MOST_LISTED = 2**16
_SMOOTH_SWITCH = (
    "a smooth switch that the steps resolve, such as jax.nn.sigmoid((t - time) / width) "
    "with the width in args"
)
_NOT_FOUND = (
    "The time of a jump in t depends on a value that is traced (by jit, vmap or grad) or "
    "given per path, so steps cannot land on it, a short pulse may be skipped, and "
    "gradients in that time miss the jump; list the times that it may take in "
    f"SDE(..., breaks=[...]), or write {_SMOOTH_SWITCH}."
)
_MISSED_BY_GRADIENTS = (
    "A derivative is taken in a value that sets the time of a jump in t, and it misses "
    f"the effect of moving the jump, even with breaks; write {_SMOOTH_SWITCH}."
)


class Schedule(NamedTuple):
    """One row a step, on the solver's clock. In a long run a row holds many equal steps.

    Attributes:
        counters: The index of a row's first noise.
        slots: The first save time that is not yet behind a row, to which it writes.
        saves: The slot of each save time.
        firsts: In a long run, the number of steps before each row and in all.
        direction: In a long run, what each step adds to the counter.
    """

    starts: Float[Array, " rows"]
    ends: Float[Array, " rows"]
    counters: Int[Array, " rows"]
    slots: Int[Array, " rows"]
    saves: Int[Array, " saves"]
    firsts: Int[Array, " rows+1"] | None = None
    direction: Int[Array, ""] | None = None

    @property
    def steps(self) -> int:
        """Before any padding."""
        return len(self.starts) if self.firsts is None else int(self.firsts[-1])

    def interval(self, k: Int[Array, ""]) -> Interval:
        row = self._row(k)
        start, end, counter = (at(x, row) for x in self[:3])
        if self.firsts is None or self.direction is None:
            return Interval(k, start, end, counter)
        done, steps = (
            k - at(self.firsts, row),
            at(self.firsts, row + 1) - at(self.firsts, row),
        )
        h = (end - start) / like(steps, start)
        t0, t1 = (start + like(done + i, h) * h for i in (0, 1))
        return Interval(
            k,
            t0,
            jnp.where(done + 1 == steps, end, t1),
            counter + self.direction * done,
        )

    def slot(self, k: Int[Array, ""]) -> Int[Array, ""]:
        return at(self.slots, self._row(k))

    def _row(self, k: Int[Array, ""]) -> Int[Array, ""]:
        if self.firsts is None:
            return k
        method = "compare_all" if len(self.starts) <= _FEW_ROWS else "scan_unrolled"
        return like(jnp.searchsorted(self.firsts[1:-1], k, "right", method=method), k)

    def outline(self, count: int) -> Float[Array, " count+1"]:
        """The times after even shares of the steps, none to all, then the longest step."""
        xp: Any = jnp if is_traced(self) else np
        nodes, lengths = xp.append(self.starts[0], self.ends), self.ends - self.starts
        done = np.arange(count) * self.steps // (count - 1)
        if self.firsts is None:
            return xp.append(nodes[done], lengths.max())
        return xp.append(
            np.interp(done, self.firsts, nodes), (lengths / np.diff(self.firsts)).max()
        )

    def padded(self) -> "Schedule":
        """With empty rows up to a round length, so that a new dt keeps its shapes."""
        rows, least = (
            len(self.starts),
            _LEAST_ROWS if self.firsts is None else _FEW_ROWS,
        )
        if is_traced(self) or rows > _MOST_PADDED:
            return self
        extra = max(least, 2 ** (rows - 1).bit_length()) - rows
        pad = lambda x, last: np.concatenate([x, np.full(extra, last, x.dtype)])
        ends = (self.ends[-1], self.ends[-1], 0, self.slots[-1])
        firsts = None if self.firsts is None else pad(self.firsts, self.firsts[-1])
        return Schedule(*map(pad, self[:4], ends), self.saves, firsts, self.direction)  # pyright: ignore


def ordered_ends(sde: AbstractSDE) -> tuple[Any, Any]:
    low, high = np.sort(np.asarray([sde.t0, sde.t1], sde.time_dtype))
    expected = f"t0 and t1 must be distinct in {sde.time_dtype}"
    return require((low, high), low < high, expected, t0=sde.t0, t1=sde.t1)


def count_times(ts: Any) -> int:
    """How many save times or fixings there are, without reading them."""
    try:
        return len(ts)
    except TypeError:
        return 1


def save_times(sde: AbstractSDE, ts: Any) -> Float[Array, " saves"]:
    """Checked save times, in NumPy unless they are traced."""
    low, high = ordered_ends(sde)
    if ts is None:
        return np.asarray([sde.t1], low.dtype)  # pyright: ignore[reportReturnType]
    xp: Any = jnp if is_traced(ts) else np
    given = xp.atleast_1d(xp.asarray(ts))
    if given.ndim != 1 or given.size == 0 or given.dtype.kind not in "fiu":
        raise ValueError(
            f"ts must be a non-empty sequence of times, but got {describe(ts)}."
        )
    times = given.astype(low.dtype)
    slack = rounding_error(low, high, *([given.dtype] * (given.dtype.kind == "f")))
    inside = (times >= low - slack) & (times <= high + slack)
    shown = {} if is_traced(ts) else {"ts": np.array2string(given, threshold=8)}
    expected = f"ts must lie between t0={sde.t0} and t1={sde.t1}"
    times = require(times, inside.all(), expected, **shown)
    in_order = (sde.direction * xp.diff(times) >= 0).all()
    times = require(times, in_order, "ts must be sorted from t0 to t1", **shown)
    return xp.clip(times, low, high)


def break_times(
    sde: AbstractSDE, *, found: bool, per_path: PyTree = None
) -> Float[np.ndarray, " breaks"]:
    """The user's breaks, and with `found` or events the jumps that the reading located."""
    found = found or bool(sde.event_list)

    def times(sde: AbstractSDE) -> np.ndarray:
        warn_of_hidden_jumps(sde, sde.jump_tracers())
        return np.union1d(sde.breaks, sde.jump_times()) if found else sde.breaks

    return for_any_path(times, sde, per_path) if sde.jumps_in_time else sde.breaks


def for_any_path(
    times: Callable[[AbstractSDE], np.ndarray], sde: AbstractSDE, per_path: PyTree
) -> np.ndarray:
    """`times` of the equation, in which what differs between paths is traced.

    `per_path` is like `sde.args`, with None for each leaf that all paths share.
    """
    if not jax.tree.leaves(per_path):
        return times(sde)
    found = []
    one_path = lambda own: replaced(sde, args=eqx.combine(own, sde.args))
    jax.vmap(lambda own: found.append(times(one_path(own))))(per_path)
    return found[0]


def warn_of_hidden_jumps(sde: AbstractSDE, tracers: list[Any]) -> None:
    """`tracers` set the times of jumps, which only the user's breaks can then supply."""
    if tracers and sde.breaks.size:
        warn_if_differentiated(tracers, _MISSED_BY_GRADIENTS)
    elif tracers:
        warn(_NOT_FOUND)


def count_steps(sde: AbstractSDE, dt: Any) -> int:
    """The fewest equal steps no longer than dt, give or take rounding."""
    size = as_float("dt", dt)
    size = size * sde.direction if size < 0 else size
    require(size, size > 0, "dt must be positive", dt=dt)
    ratio = abs(sde.t1 - sde.t0) / size
    check_steps(sde, ratio)
    return max(1, math.ceil(ratio * (1 - 2e-7) - 1e-6))


def check_steps(sde: AbstractSDE, steps: float) -> None:
    low, high = ordered_ends(sde)
    most = max(1, min(MAX_STEPS, int((high - low) / (2 * rounding_error(low, high)))))
    if steps > most:
        raise ValueError(
            f"At most {most} steps fit between t0={sde.t0} and t1={sde.t1} in "
            f"{sde.time_dtype}, but {steps:.3g} were asked for; take longer steps or "
            "solve shorter intervals in turn, each with start= the last one's .state."
        )


def make_schedule(
    sde: AbstractSDE,
    steps: int,
    ts: Float[Array, " saves"],
    breaks: Any = (),
    *,
    listed: bool = True,
) -> Schedule:
    """Traced times that lie on the grid leave steps of length zero.

    Unless it must be `listed` a step at a time, a long run's rows hold many.
    """
    xp: Any = jnp if is_traced(ts, breaks) else np
    low, high = ordered_ends(sde)
    listed = (
        listed or xp is jnp or steps <= _MOST_LISTED or sde.time_dtype != np.float64
    )
    nodes = (
        np.arange(steps + 1) if listed else _nodes_near(ts, breaks, low, high, steps)
    )
    grid = (nodes * ((float(high) - float(low)) / steps) + float(low)).astype(
        sde.time_dtype
    )
    grid[-1] = high

    def snapped(times: Array, slack: Any) -> Array:
        nearest = xp.round((times - low) / (high - low) * steps).astype(np.int32)
        nearest = xp.clip(nearest, 0, steps)
        nearest = xp.asarray(grid)[
            nearest if listed else np.searchsorted(nodes, nearest)
        ]
        return xp.where(xp.abs(times - nearest) <= slack, nearest, times)

    # Save times are often made in float32, so that much error is forgiven.
    most = max(rounding_error(low, high), 1e-3 * (high - low) / steps)
    ts = snapped(
        ts, xp.minimum(4 * float(np.finfo(np.float32).eps) * xp.abs(ts), float(most))
    )
    breaks = xp.asarray(breaks, sde.time_dtype)
    breaks = snapped(breaks, 2 * np.finfo(sde.time_dtype).eps * xp.abs(breaks))

    # A stable sort puts a cut before an equal node, so that the step after them keeps
    # the node's noise. Both directions of solve number the steps alike.
    cuts = xp.concatenate([ts[:: sde.direction], breaks])
    times = xp.concatenate([cuts, grid])
    counters = np.concatenate([-1 - np.arange(cuts.size), nodes])
    order = xp.argsort(times, stable=True)
    times, counters = times[order], xp.asarray(counters, np.int32)[order][:-1]
    if xp is np:
        moves = times[1:] > times[:-1]
        times, counters = np.append(times[:-1][moves], high), counters[moves]

    times, ts = sde.direction * times[:: sde.direction], sde.direction * ts
    slots, saves = (xp.searchsorted(ts, t).astype(np.int32) for t in (times[1:], ts))
    counters, many = counters[:: sde.direction], ()
    if not listed:
        lengths = np.append(np.diff(nodes), 1)[np.searchsorted(nodes, counters)]
        lengths = np.where(counters < 0, 1, lengths).astype(np.int32)
        counters = counters + (lengths - 1) * (sde.direction < 0)
        many = (
            np.append(0, np.cumsum(lengths)).astype(np.int32),
            np.int32(sde.direction),
        )
    return Schedule(times[:-1], times[1:], counters, slots, saves, *many)  # pyright: ignore


def _nodes_near(ts: Any, breaks: Any, low: Any, high: Any, steps: int) -> np.ndarray:
    """The ends of the grid, and the nodes on both sides of each cut."""
    places = np.round((np.append(ts, breaks) - low) / (high - low) * steps).astype(int)
    return np.unique(
        np.clip([0, steps, *(places - 1), *places, *(places + 1)], 0, steps)
    )
