"""The steps of a fixed-step simulation: an even grid, cut at the save times."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks import as_float, describe, is_traced, require
from ..brownian._path import rounding_error
from ._problem import AbstractSDE

MAX_STEPS = 10**7


class Schedule(NamedTuple):
    """One entry a step, on the solver's clock.

    `counters` index the noise. A step writes its result to the first save time that is
    not yet behind it, its entry in `slots`; `saves` gives the slot of each save time.
    """

    starts: Float[Array, " steps"]
    ends: Float[Array, " steps"]
    counters: Int[Array, " steps"]
    slots: Int[Array, " steps"]
    saves: Int[Array, " saves"]


def ordered_ends(sde: AbstractSDE) -> tuple[Any, Any]:
    low, high = np.sort(np.asarray([sde.t0, sde.t1], sde.time_dtype))
    expected = f"t0 and t1 must be distinct in {sde.time_dtype}"
    return require((low, high), low < high, expected, t0=sde.t0, t1=sde.t1)


def save_times(sde: AbstractSDE, ts: Any) -> Float[Array, " saves"]:
    """Checked save times, in NumPy unless they are traced."""
    xp: Any = jnp if is_traced(ts) else np
    given = xp.atleast_1d(xp.asarray(sde.t1 if ts is None else ts))
    if given.ndim != 1 or given.size == 0 or given.dtype.kind not in "fiu":
        raise ValueError(
            f"ts must be a non-empty sequence of times, but got {describe(ts)}."
        )
    times = given.astype(sde.time_dtype)
    low, high = ordered_ends(sde)
    slack = rounding_error(low, high, *([given.dtype] * (given.dtype.kind == "f")))
    inside = (times >= low - slack) & (times <= high + slack)
    shown = {} if is_traced(ts) else {"ts": np.array2string(given, threshold=8)}
    expected = f"ts must lie between t0={sde.t0} and t1={sde.t1}"
    times = require(times, inside.all(), expected, **shown)
    in_order = (sde.direction * xp.diff(times) >= 0).all()
    times = require(times, in_order, "ts must be sorted from t0 to t1", **shown)
    return xp.clip(times, low, high)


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
            "solve shorter intervals in turn, each with a new key."
        )


def make_schedule(sde: AbstractSDE, steps: int, ts: Float[Array, " saves"]) -> Schedule:
    """Traced save times that lie on the grid leave steps of length zero."""
    xp: Any = jnp if is_traced(ts) else np
    low, high = ordered_ends(sde)
    grid = np.linspace(float(low), float(high), steps + 1).astype(sde.time_dtype)
    nearest = xp.round((ts - low) / (high - low) * steps).astype(np.int32)
    nearest = xp.asarray(grid)[xp.clip(nearest, 0, steps)]
    # Save times are often made in float32, so that much error is forgiven.
    most = max(rounding_error(low, high), 1e-3 * (high - low) / steps)
    slack = xp.minimum(4 * float(np.finfo(np.float32).eps) * xp.abs(ts), float(most))
    ts = xp.where(xp.abs(ts - nearest) <= slack, nearest, ts)

    # A stable sort puts a save time before an equal node, so that the step after them
    # keeps the node's noise. Both directions of solve number the steps alike.
    times = xp.concatenate([ts[:: sde.direction], grid])
    counters = np.concatenate([-1 - np.arange(ts.size), np.arange(steps + 1)])
    order = xp.argsort(times, stable=True)
    times, counters = times[order], xp.asarray(counters, np.int32)[order][:-1]
    if xp is np:
        moves = times[1:] > times[:-1]
        times, counters = np.append(times[:-1][moves], high), counters[moves]

    times, ts = sde.direction * times[:: sde.direction], sde.direction * ts
    slots, saves = (xp.searchsorted(ts, t).astype(np.int32) for t in (times[1:], ts))
    return Schedule._make(
        (times[:-1], times[1:], counters[:: sde.direction], slots, saves)
    )
