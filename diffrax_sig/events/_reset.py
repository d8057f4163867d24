"""Jumps at a threshold."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import as_function
from .._numerics import add, combine, like, replaced
from ..equations import AbstractSDE, as_field
from ..observe import Stretch, influence
from ..signature import flatten
from ._barriers import AbstractBarrierEvent
from ._base import AbstractJumpEvent, Function, Mask, Time, Y, as_record


class Reset(AbstractBarrierEvent, AbstractJumpEvent):
    """A jump whenever fn(t, y, args) ≤ 0, such as a neuron's spike or a ball's bounce.

    As in `observe.FirstPassage`, a crossing between the ends of a step is drawn from the
    Brownian bridge and dated by its law. The path jumps from the threshold itself, and
    finishes the step with the noise that is left. That has weak order 2, where a test at
    the ends of steps has order 1/2. If noise reaches fn only through other coordinates,
    as for a particle's position, the order is 1. Far from the threshold it costs two
    values of fn a step.

    Args:
        fn: Returns a number or an array, each entry of which fires by itself.
        jump: jump(t, y, args, key) returns the new state. For an array `fn` it is
            jump(t, y, args, key, mask), with True for the entries that fire. It must make
            those positive, or else turn them back if no noise drives them directly.
        record: How many times to keep for each path and entry.
    """

    fn: Function
    jump: Callable[..., Y]
    record: int = eqx.field(static=True)
    reading: Any = eqx.field(static=True, repr=False)
    entries: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, fn: Function, jump: Callable[..., Y], record: int = 0):
        self.fn = as_field("Reset's fn", fn)
        self.jump = as_function("Reset's jump", jump, "t, y, args, key")
        self.record, self.reading, self.entries = as_record(record), None, ()

    def traced(self, sde: AbstractSDE) -> "Reset":
        read = super().traced(sde)
        return replaced(read, jump=read.traced_jump(sde))

    def fits(self, sde: AbstractSDE) -> bool:
        return super().fits(sde) and AbstractJumpEvent.fits(self, sde)

    def happens(self, t: Time, y: Y, step: Stretch) -> Mask:
        return step.value(self.fn, step.inside(t), y) <= 0

    def next_time(self, own: None, t: Time, y: Y, step: Stretch) -> Time:
        now = jax.lax.stop_gradient(step.sde.direction * t)
        return jnp.where(self.happens(t, y, step).any(), now, np.inf)

    def cleared(self, t: Time, y: Y, mask: Mask, step: Stretch) -> tuple[Y, Any]:
        if influence(self.fn, step.sde) != "direct":
            stuck = mask & self.happens(t, y, step)
            y = add(
                y, jax.lax.stop_gradient(self._lift(step.inside(t), y, stuck, step))
            )
        return y, (mask & self.happens(t, y, step)).any()

    def _lift(self, t: Time, y: Y, stuck: Mask, step: Stretch) -> Y:
        """What takes a path that has rebounded off the barrier, by a rounding error."""
        d = lambda t, y: jnp.where(stuck, step.value(self.fn, t, y), 0).sum()
        dt, slope = step.t1 - step.t0, jax.tree.map(jnp.conj, jax.grad(d, 1)(t, y))
        value, rise = jax.jvp(d, (t, y), (dt, combine((dt, step.drift(t, y)))))
        sizes = jnp.abs(flatten(slope))
        blur = 16 * float(np.finfo(t.dtype).eps) * (sizes @ jnp.abs(flatten(y)) + rise)
        rebounds = (rise > 0) & (value > -blur) & (sizes @ sizes > 0)
        length = jnp.where(rebounds, (blur - value) / (sizes @ sizes), 0)
        return jax.tree.map(
            lambda x: jnp.where(rebounds, like(length, x) * x, 0), slope
        )
