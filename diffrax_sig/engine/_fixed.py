"""Paths with fixed steps."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks import is_traced
from .._numerics import all_finite
from ..brownian import BrownianTree, CellNoise, Points, Stream, shuffled
from ..equations import AbstractSDE
from ..stepping import size, traits_of
from ._ensemble import Count
from ._feeds import AbstractFeed, AheadFeed, CellFeed, PathFeed, at
from ._inputs import Inputs
from ._march import Tape, finish_paths, march
from ._outcome import Outcome, Status, has_nan, status_of
from ._paths import tree_for
from ._probed import Probed
from ._schedule import Schedule, make_schedule
from ._sobol_feed import SobolFeed, sobol_feed_for
from ._stages import Stages
from ._stepper import Stepper

_FEW_LANES = 64
_MOST_DRAWN_AHEAD = 2**23


class FixedSteps(eqx.Module):
    """Maps a batch of path indices to their saved states.

    Attributes:
        steps: How many entries of the schedule are in use.
        stream: Path i takes its noise from child i.
        tree: The noise of a solver that samples inside its steps.
        inputs: What each path has of its own.
        only_end: The only save time is t1, so no buffer is needed.
        empty_steps: The schedule may hold steps of length zero.
        draw_ahead: The batch is too small to fill a vector.
        quasi: Path i is a Sobol point, in an order that the key shuffles.
    """

    stepper: Stepper
    schedule: Schedule
    steps: Count
    stream: Stream
    tree: BrownianTree | None
    inputs: Inputs | None
    only_end: bool = eqx.field(static=True)
    empty_steps: bool = eqx.field(static=True)
    draw_ahead: bool = eqx.field(static=True)
    quasi: bool = eqx.field(static=True)

    @staticmethod
    def of(
        sde: AbstractSDE,
        solver: diffrax.AbstractSolver,
        steps: int,
        ts: Float[Array, " saves"],
        stream: Stream,
        batch_size: int,
        *,
        breaks: Any = (),
        quasi: bool = False,
        stages: Stages | None = None,
        inputs: Inputs | None = None,
    ) -> "FixedSteps":
        saves, ts = ts, ts if stages is None else stages.times
        traced, traits = is_traced(ts, breaks), traits_of(solver)
        lanes = batch_size * size(sde.noise_shape)
        ahead = lanes < _FEW_LANES and lanes * steps <= _MOST_DRAWN_AHEAD
        schedule = make_schedule(sde, steps, ts, breaks)
        if not traced and len(ts) > len(saves):
            # Fixings that cut no step must not renumber the noise of other cuts.
            plain = make_schedule(sde, steps, saves, breaks)
            if len(plain.starts) == len(schedule.starts):
                schedule = schedule._replace(counters=plain.counters)
        h, shared_args = abs(sde.t1 - sde.t0) / steps, not (inputs and inputs.has_args)
        return FixedSteps(
            Stepper.of(sde, solver, h, stages, shared_args=shared_args),
            schedule.padded(256 if ahead else 4096),
            Count.of(len(schedule.starts)),
            stream,
            tree_for(sde, traits.levy_area, None, stream)
            if traits.inner_times and not quasi
            else None,
            inputs,
            only_end=not traced and list(ts) == [ts.dtype.type(sde.t1)],
            empty_steps=traced,
            draw_ahead=ahead,
            quasi=bool(quasi),
        )

    def feed(self, indices: Int[Array, " paths"]) -> AbstractFeed:
        sde, streams = self.stepper.sde, self.stream.child(indices)
        if self.tree is not None:
            return PathFeed(self.schedule, self.tree, streams, sde.direction)
        noise = CellNoise(sde.noise_shape, traits_of(self.stepper.solver).levy_area)
        if self.quasi:
            order = shuffled(indices.astype(np.uint32), *self.stream.child(0))
            points = Points.of(self.stream, order)
            stages, kind = self.stepper.stages, sobol_feed_for(self.stepper.solver)
            between = stages is not None and stages.samples_between
            return kind(self.schedule, noise, points, self.steps.value, between)
        kind = AheadFeed if self.draw_ahead else CellFeed
        return kind(self.schedule, noise, streams, sde.direction)

    def __call__(self, indices: Int[Array, " paths"]) -> Outcome:
        schedule, feed, steps = self.schedule, self.feed(indices), self.steps.value
        stepper, streams = self.stepper, self.stream.child(indices)
        own = self.inputs and self.inputs.own(stepper, indices)
        # The last row takes the steps after the last save time.
        rows, row = schedule.saves.size + 1, lambda k: at(schedule.slots, k)
        saving = Tape(rows, row, lambda carry: carry.saved)
        between = lambda k, _: stepper.between(streams, at(schedule.counters, k))
        carry, (probed, *kept), _ = march(
            stepper,
            feed,
            steps,
            own=own,
            tapes=[Probed.tape(len(indices), steps), *[saving] * (not self.only_end)],
            empty_steps=self.empty_steps,
            between=feed.between if isinstance(feed, SobolFeed) else between,
        )
        if self.only_end:
            saved = jax.tree.map(lambda y: y[:, None], carry.saved)
        else:
            saved = jax.tree.map(lambda ys: ys[:, schedule.saves], kept[0])
        ys, observed, end = finish_paths(stepper, own, carry, saved, schedule.ends[-1])
        end = end._replace(y=None) if self.only_end else end
        status = status_of(
            (~jax.vmap(all_finite)(ys), Status.NOT_FINITE),
            (~carry.ok, Status.SOLVER_FAILED),
            (jax.vmap(has_nan, axis_size=len(indices))(observed), Status.OBSERVED_NAN),
        )
        probed = Probed.of(indices, probed, carry.y)
        return Outcome(ys, status, None, None, probed, observed, end)

    def counts(self, status: Int[Array, " paths"]) -> tuple[Array, Array]:
        """The accepted and the rejected steps, which need no place in the loop."""
        xp: Any = jnp if is_traced(status, self.schedule) else np
        taken = (self.schedule.ends > self.schedule.starts).sum()
        return xp.full_like(status, taken), xp.zeros_like(status)
