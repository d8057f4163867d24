"""Reflecting walls."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import replaced
from ..equations import AbstractSDE, as_field
from ..observe import Stretch, influence
from ._barriers import AbstractBarrierEvent
from ._base import Function, Memory, Occurrences, as_record
from ._draws import Draws


class Reflect(AbstractBarrierEvent):
    """Walls that keep fn(t, y, args) ≥ 0: dy = f dt + g dW + n dL, with n the unit normal.

    A step samples how far its Brownian bridge went through each wall, and pushes its end
    back by that much (Skorokhod's map). The push is the local time L. What the drift and
    the noise would have made of it in the rest of the step is added, which gives weak
    order 2 at a flat wall, where clipping has order 1/2. Far from the walls it costs two
    values of fn a step. The drift and the diffusion must be defined a little way past them.

    Source: Lépingle, "Euler scheme for reflected stochastic differential equations".

    Args:
        fn: Returns a number, or an array with an entry for each wall. It must have a
            gradient at the wall. Write 1 − |y|² for a disc, and [y, 1 − y] for an interval.
        record: How many times to keep for each path and wall. They are the ends of the
            steps that touch it, which are also what `.count` counts.
    """

    fn: Function
    record: int = eqx.field(static=True)
    reading: Any = eqx.field(static=True, repr=False)
    entries: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, fn: Function, record: int = 0):
        self.fn, self.record = as_field("Reflect's fn", fn), as_record(record)
        self.reading, self.entries = None, ()

    def traced(self, sde: AbstractSDE) -> "Reflect":
        if any(map(jnp.iscomplexobj, jax.tree.leaves(sde.y0))):
            raise TypeError(
                "Reflect needs a real state, but y0 is complex; make its real and "
                "imaginary parts two coordinates."
            )
        read = super().traced(sde)
        if sde.is_particle and influence(read.fn, sde) == "indirect":
            raise ValueError(
                "Reflect would hold a particle's position at the wall without turning its "
                "velocity; use Reset(fn, jump) with a jump that reverses the velocity."
            )
        return read

    def first(self, draws: Draws, step: Stretch) -> Array:
        return jnp.zeros(self.shape, step.t0.dtype)

    def result(self, memory: Memory, dtype: Any) -> Occurrences:
        return replaced(super().result(memory, dtype), local_time=memory.own)
