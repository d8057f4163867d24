"""The times on which adaptive steps must land, which cut the span into segments."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._checks import is_traced
from ...equations import AbstractSDE


class Stops(NamedTuple):
    """On the solver's clock. Segment k runs from `times[k]` to `times[k + 1]`.

    Attributes:
        times: Distinct and rising from t0, with t1 repeated to fill the array.
        count: How many segments there are.
        rows: For each stop, how many save times come before it.
        saved: Whether each stop is a save time or t1.
        saves: For each save time, the row that holds it: that of its first equal.
        first_row: How many save times are t0.
    """

    times: Float[Array, " stops"]
    count: Int[Array, ""]
    rows: Int[Array, " stops"]
    saved: Array
    saves: Int[Array, " saves"]
    first_row: Int[Array, ""]

    @staticmethod
    def of(sde: AbstractSDE, ts: Float[Array, " saves"], breaks: Any) -> "Stops":
        xp: Any = jnp if is_traced(ts, breaks) else np
        on_clock = lambda x: sde.direction * xp.asarray(x, sde.time_dtype)
        ends, ts = on_clock([sde.t0, sde.t1]), on_clock(ts)
        times = xp.concatenate([ends, ts, xp.clip(on_clock(breaks), *ends)])
        fill = {"size": times.size, "fill_value": ends[1]} if xp is jnp else {}
        times = xp.unique(times, **fill)
        before = lambda x, side="left": xp.searchsorted(ts, x, side).astype(np.int32)
        rows = before(times)
        saved = (before(times, "right") > rows) | (times == ends[1])
        count = xp.asarray((times < ends[1]).sum(), np.int32)
        return Stops(
            times, count, rows, saved, before(ts), xp.asarray(before(ends[0], "right"))
        )

    def at(self, table: Array, segment: Int[Array, ""], end: int) -> Array:
        """The entry of a table at the start (0) or the end (1) of a segment."""
        table = jnp.asarray(table)
        if len(table) == 2:
            return table[end]
        return table.at[segment + end].get(mode="clip", wrap_negative_indices=False)

    def filled_row(self, before: Int[Array, ""], after: Int[Array, ""]) -> Array:
        """The row that is saved on going from one segment to another, or −1."""
        row, saved = (self.at(table, before, 1) for table in (self.rows, self.saved))
        return jnp.where((after > before) & saved, row, -1)
