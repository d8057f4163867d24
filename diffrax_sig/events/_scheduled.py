"""Jumps at times that are known."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._checks import describe, is_traced, require
from .._numerics import at, like, replaced
from ..equations import AbstractSDE, as_field
from ..observe import Stretch
from ._base import AbstractJumpEvent, Memory, Time, Y, as_record
from ._draws import Draws


class _Place(NamedTuple):
    """The number and the time of the next jump, and the time of the last one."""

    number: Int[Array, ""]
    next: Time
    last: Time


class Scheduled(AbstractJumpEvent):
    """Jumps at given times, such as dividends, doses or a rebalancing.

    A time inside a step cuts it, noise and all, so a solver keeps its order. A value saved
    at one of these times is the one after the jump, at t0 and t1 too.

    Args:
        ts: The times, in any order. Those outside the span are passed over, and one that
            is listed twice gives two jumps.
        jump: jump(t, y, args, key) returns the new state.
        record: How many of each path's times to keep.
    """

    ts: Float[Array, " times"]
    jump: Callable[..., Y]
    record: int = eqx.field(static=True)

    def __init__(
        self,
        ts: ArrayLike | Sequence[ArrayLike],
        jump: Callable[..., Y],
        record: int = 0,
    ):
        xp: Any = jnp if is_traced(ts) else np
        times = xp.atleast_1d(xp.asarray(ts))
        if times.ndim != 1 or times.dtype.kind not in "iuf":
            raise TypeError(
                f"Scheduled's ts must be a list of times, but got {describe(ts)}."
            )
        times = require(
            times, ~xp.isnan(times).any(), "Scheduled's ts must hold no NaN"
        )
        self.ts, self.record = xp.sort(times.astype(float)), as_record(record)
        self.jump = as_field("Scheduled's jump", jump, "t, y, args, key")

    def traced(self, sde: AbstractSDE) -> "Scheduled":
        return replaced(self, jump=self.traced_jump(sde))

    def _table(self, step: Stretch) -> Float[Array, " times+1"]:
        """On the solver's clock."""
        way = step.sde.direction
        times = way * like(jax.lax.stop_gradient(self.ts), step.t0)[::way]
        return jnp.append(times, like(np.inf, times))

    def first(self, draws: Draws, step: Stretch) -> _Place:
        return self.resumed(_Place(jnp.int32(0), step.t0, like(-np.inf, step.t0)), step)

    def resumed(self, earlier: _Place, step: Stretch) -> _Place:
        """A jump at the start is left out if the earlier run has ended with it."""
        t, slack = step.sde.direction * step.t0, _slack(step.t0, step)
        table, has_jumped = self._table(step), earlier.last >= t - slack
        are_past = jnp.where(has_jumped, table <= t + slack, table < t - slack)
        number = (are_past | (table <= earlier.last)).sum(dtype=np.int32)
        return _Place(number, at(table, number), earlier.last)

    def advanced(self, own: _Place, step: Stretch) -> tuple[_Place, Any, Any]:
        return (
            own,
            own.next <= step.sde.direction * step.t1 + _slack(step.t1, step),
            False,
        )

    def next_time(self, own: _Place, t: Time, y: Y, step: Stretch) -> Time:
        now, end = (step.sde.direction * x for x in (t, step.t1))
        time = jnp.where(abs(own.next - end) <= _slack(end, step), end, own.next)
        return jnp.where(own.next <= now + _slack(now, step), now, time)

    def own_time(self, own: _Place, t: Time, step: Stretch) -> Time:
        """As it was listed, since a jump may compare it, and t may be off by rounding."""
        return jnp.where(own.next < np.inf, step.sde.direction * own.next, t)

    def rewound(
        self, memory: Memory, draws: Draws, t: Time, y: Y, step: Stretch
    ) -> _Place:
        number = memory.own.number + 1
        return _Place(number, at(self._table(step), number), memory.own.next)


def _slack(t: Time, step: Stretch) -> Time:
    """Times that differ by this are the same. They are often made in float32."""
    size, rough = abs(jax.lax.stop_gradient(t)), 4 * float(np.finfo(np.float32).eps)
    least = 2 * float(np.finfo(t.dtype).eps) * size
    return jnp.maximum(least, jnp.minimum(rough * size, 1e-3 * step.h))
