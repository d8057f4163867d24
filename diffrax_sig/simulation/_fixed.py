"""Paths with fixed steps."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._checks import is_traced
from .._numerics import all_finite
from ..brownian._cell import CellNoise
from ..brownian._stream import Stream
from ..brownian._views import OneStep
from ..signature._chen import reverse
from ..signature._increments import Increment
from ._choice import levy_area_of
from ._outcome import Outcome, Status, status_of
from ._paths import needs_tree, oriented, tree_for
from ._problem import AbstractSDE
from ._schedule import Schedule, make_schedule
from ._stepper import Carry, Stepper

_FEW_LANES = 64
_MOST_DRAWN_AHEAD = 2**23


class FixedSteps(eqx.Module):
    """Maps a batch of path indices to their saved states.

    Attributes:
        stream: Path i takes its noise from child i.
        only_end: The only save time is t1, so no buffer is needed.
        empty_steps: The schedule may hold steps of length zero.
        draw_ahead: Draw all noise before the loop, which vectorises it over time. That
            pays where a batch is too small to fill a vector.
    """

    sde: AbstractSDE
    solver: diffrax.AbstractSolver
    schedule: Schedule
    stream: Stream
    only_end: bool = eqx.field(static=True)
    empty_steps: bool = eqx.field(static=True)
    draw_ahead: bool = eqx.field(static=True)

    @staticmethod
    def of(
        sde: AbstractSDE,
        solver: diffrax.AbstractSolver,
        steps: int,
        ts: Float[Array, " saves"],
        stream: Stream,
        batch_size: int,
    ) -> "FixedSteps":
        traced = is_traced(ts)
        lanes = batch_size * sum(x.size for x in jax.tree.leaves(sde.noise_shape))
        return FixedSteps(
            sde,
            solver,
            make_schedule(sde, steps, ts),
            stream,
            only_end=not traced and list(ts) == [ts.dtype.type(sde.t1)],
            empty_steps=traced,
            draw_ahead=lanes < _FEW_LANES and lanes * steps <= _MOST_DRAWN_AHEAD,
        )

    def __call__(self, indices: Int[Array, " paths"]) -> Outcome:
        # With a scalar state a step is one kernel. A copy of each parameter for each path
        # keeps it so in a gradient, which would otherwise sum over the paths at each use.
        copied = lambda x: (
            self.sde.size == 1 and eqx.is_inexact_array(x) and x.size == 1
        )
        own, shared = eqx.partition(self.sde, copied)
        own = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(indices), *x.shape)), own)
        solve = lambda own, index: self._solve(eqx.combine(own, shared), index)
        return jax.vmap(solve)(own, indices)

    def _solve(self, sde: AbstractSDE, index: Int[Array, ""]) -> Outcome:
        stepper = Stepper(sde, self.solver)
        noise = CellNoise(sde.noise_shape, levy_area_of(self.solver))
        stream = self.stream.child(index)
        starts, ends, counters, slots, saves = self.schedule

        def draw(t0: Array, t1: Array, counter: Array) -> Increment:
            increment = noise.draw(stream, counter, t1 - t0)
            return increment if sde.direction > 0 else reverse(increment)

        def path_for(t0: Array, t1: Array, counter: Array, drawn: Any = None) -> Any:
            if needs_tree(self.solver):
                return oriented(sde, tree_for(sde, noise.levy_area, None, stream))
            return OneStep(t0, t1, draw(t0, t1, counter) if drawn is None else drawn)

        def step(state: tuple[Carry, PyTree], inputs: tuple) -> tuple:
            (carry, saved), (k, t0, t1, counter, slot) = state, inputs
            # Indexing here leaves time as the last axis, along which the draw vectorises.
            pick = lambda x: jax.lax.dynamic_index_in_dim(x, k, keepdims=False)
            path = path_for(t0, t1, counter, jax.tree.map(pick, ahead))
            # A gradient stores each step's state and noise, and repeats its stages.
            advance = jax.checkpoint(
                lambda carry: stepper.advance(carry, t0, t1, path), prevent_cse=False
            )
            if self.empty_steps:
                carry = jax.lax.cond(t1 > t0, advance, lambda carry: carry, carry)
            else:
                carry = advance(carry)
            if not self.only_end:
                write = lambda ys, y: jax.lax.dynamic_update_index_in_dim(
                    ys, y, slot, 0
                )
                saved = jax.tree.map(write, saved, carry.y)
            return (carry, saved), None

        first = jnp.argmax(ends > starts) if self.empty_steps else 0
        t0, t1 = starts[first], ends[first]
        carry = stepper.start(t0, t1, path_for(t0, t1, counters[first]))
        # The last slot takes the steps after the last save time.
        repeat = lambda y: jnp.broadcast_to(y, (saves.size + 1, *y.shape))
        saved = None if self.only_end else jax.tree.map(repeat, sde.y0)
        ahead = jax.vmap(draw)(starts, ends, counters) if self.draw_ahead else None
        inputs = (
            jnp.arange(starts.size, dtype=jnp.uint32),
            starts,
            ends,
            counters,
            slots,
        )
        (carry, saved), _ = jax.lax.scan(step, (carry, saved), inputs)
        if self.only_end:
            ys = jax.tree.map(lambda y: y[None], carry.y)
        else:
            ys = jax.tree.map(lambda ys: ys[saves], saved)
        status = status_of(
            (~all_finite(ys), Status.NOT_FINITE), (~carry.ok, Status.SOLVER_FAILED)
        )
        return Outcome(
            ys, status, jnp.sum(ends > starts, dtype=jnp.int32), jnp.int32(0)
        )
