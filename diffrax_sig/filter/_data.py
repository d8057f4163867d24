"""Observations as a user holds them, and the intervals between their times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import describe, is_traced
from ..engine import count_steps, save_times
from ..equations import AbstractSDE


class Intervals(NamedTuple):
    """From t0 to each observation or break in turn, on the solver's clock.

    Attributes:
        rows: The row of the data at each one's end, or −1 at a break.
        places: For each row of the data, the interval that ends at it.
    """

    starts: Float[Array, " intervals"]
    ends: Float[Array, " intervals"]
    steps: Int[Array, " intervals"]
    rows: Int[Array, " intervals"]
    places: Int[Array, " times"]

    @staticmethod
    def of(sde: AbstractSDE, ts: Any, breaks: np.ndarray, dt: float) -> "Intervals":
        xp: Any = jnp if is_traced(ts) else np
        ts, t0 = sde.direction * ts, np.asarray([sde.direction * sde.t0], ts.dtype)
        breaks = xp.minimum(np.sort(sde.direction * breaks).astype(ts.dtype), ts[-1])
        times = xp.concatenate([ts, breaks])
        order = xp.argsort(times, stable=True).astype(np.int32)
        starts, ends = xp.concatenate([t0, times[order][:-1]]), times[order]
        # Times are often made in float32, so that much error takes no further step.
        reach = xp.maximum(abs(starts), abs(ends))
        slack = xp.minimum(4 * float(np.finfo(np.float32).eps) * reach, 1e-3 * dt)
        slack = xp.maximum(slack, float(np.finfo(ts.dtype).eps) * reach)
        steps = xp.ceil((ends - starts - slack) / dt).astype(np.int32)
        steps = xp.where(ends > starts, xp.maximum(steps, 1), 0)
        rows = xp.where(order < len(ts), order, -1)
        places = xp.argsort(order)[: len(ts)].astype(np.int32)
        return Intervals(starts, ends, steps, rows, places)

    def bound(self, sde: AbstractSDE, dt: float) -> int:
        """On the steps of one interval. It is round, so that few values of dt compile."""
        most = count_steps(sde, dt) + 1 if is_traced(self) else int(self.steps.max())
        return 1 << max(most - 1, 0).bit_length()


def as_times(sde: AbstractSDE, ts: Any) -> Float[Array, " times"]:
    """Checked times, in NumPy unless they are traced."""
    given = ts if is_traced(ts) else np.asarray(_plain(ts))
    if not is_traced(ts) and given.dtype.kind not in "fiu":
        raise TypeError(
            f"ts must be numbers, but got {describe(given)}; for dates, pass the time "
            "since the first, as in (dates - dates[0]) / np.timedelta64(1, 'D')."
        )
    times = save_times(sde, given)
    if not is_traced(ts):
        gaps = np.diff(np.atleast_1d(given).astype(float))
        if np.abs(np.diff(times) - gaps).sum() > 0.02 * np.abs(gaps).sum():
            raise ValueError(
                f"ts are too close for {times.dtype} to tell their gaps near "
                f"{times[-1]:g}; shift ts, t0 and t1 towards zero, or use float64."
            )
    return times


def as_data(data: Any, count: int) -> PyTree[Array]:
    """Arrays with a row for each time. A list of numbers, or of such lists, is one."""
    data = jax.tree.map(lambda x: np.nan if type(x).__name__ == "NAType" else x, data)
    data = jax.tree.map(as_array, data, is_leaf=_is_column)
    if not jax.tree.leaves(data):
        raise ValueError(f"data must hold some numbers, but got {describe(data)}.")
    for path, x in jax.tree.leaves_with_path(data):
        name = f"data{jax.tree_util.keystr(path)}"
        if x.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be numbers, but got {describe(x)}.")
        if x.shape[:1] != (count,):
            raise ValueError(
                f"{name} must have a row for each of the {count} times in ts, but has "
                f"the shape {x.shape}; put time on its first axis, with NaN for a gap."
            )
    return data


def as_inexact(data: PyTree[Array], dtype: np.dtype) -> PyTree[Array]:
    """In this precision."""
    wide = np.result_type(dtype, np.complex64)
    return jax.tree.map(
        lambda x: x.astype(wide if x.dtype.kind == "c" else dtype), data
    )


def blank_row(data: PyTree[Array]) -> PyTree[np.ndarray]:
    """Zeros in its types."""
    return jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), data)


def _is_column(x: Any) -> bool:
    """A tuple is a pytree unless it holds single numbers, which have no rows."""
    is_number = lambda x: x is None or (np.isscalar(x) or getattr(x, "ndim", 1) == 0)
    if type(x) is tuple:
        return bool(x) and all(map(is_number, x))
    is_row = lambda x: is_number(x) or hasattr(x, "shape") or _is_column(x)
    return type(x) is list and all(map(is_row, x))


def _plain(x: Any) -> Any:
    """Without pandas' or NumPy's own marks of a gap."""
    if np.ma.isMaskedArray(x):
        return np.ma.filled(x.astype(np.result_type(x, float)), np.nan)
    if hasattr(x, "isna") and np.any(x.isna()):
        return x.astype(float).to_numpy()
    return x


def as_array(x: Any) -> Any:
    if is_traced(x):
        return jnp.asarray(x)
    try:
        array = np.asarray(_plain(x))
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        raise TypeError(
            f"data must be numbers in rows of one shape, but got {describe(x)}; write "
            "NaN for a gap, and hold several series in a dict of columns."
        ) from None
