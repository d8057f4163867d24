"""Paths with fixed steps."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks import is_traced
from .._numerics import all_finite, replaced
from ..backend import Count, Lanes
from ..baselines import OBABO
from ..brownian import (
    AbstractSource,
    BrownianTree,
    CellNoise,
    CellSource,
    PathSource,
    Points,
    SobolSource,
    Stream,
    shuffled,
)
from ..equations import AbstractSDE
from ..events import check_solver_for_events
from ..stepping import name_of, size, traits_of
from ._inputs import Inputs
from ._loop import Loop, Tape
from ._outcome import Outcome, Status, has_nan, status_of, with_fault
from ._paths import tree_for
from ._probed import PROBED_STATES, Probed
from ._schedule import Schedule, make_schedule
from ._stages import Stages
from ._stepper import Stepper

_FEW_LANES = 64
_MOST_DRAWN_AHEAD = 2**23


class FixedSteps(NamedTuple):
    """Maps a path's index, or a batch of them, to its outcome and its probed states.

    Attributes:
        outline: That of the schedule, for the checks.
        steps: How many entries of the schedule are in use.
        stream: Path i takes its noise from child i.
        tree: The noise of a solver that samples inside its steps.
        inputs: What each path has of its own.
        only_end: The only save time is t1, so no buffer is needed.
        empty_steps: The schedule may hold steps of length zero.
        ahead: If XLA's batch is too small to fill a vector, a bound on the steps.
        quasi: Path i is a Sobol point, in an order that the key shuffles.
        finest: Jumps take the Sobol coordinates that so many steps would leave. It is the
            same for the finer runs that measure a bias, so that those share their jumps.
    """

    stepper: Stepper
    schedule: Schedule
    outline: Float[Array, " states+1"]
    steps: Count
    stream: Stream
    tree: BrownianTree | None
    inputs: Inputs | None
    only_end: bool
    empty_steps: bool
    ahead: int
    quasi: bool
    finest: Any = None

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
        check_solver_for_events(sde, solver, quasi=quasi)
        saves, ts = ts, ts if stages is None else stages.times
        traced, traits = is_traced(ts, breaks), traits_of(solver)
        lanes = batch_size * size(sde.noise_shape)
        ahead = lanes < _FEW_LANES and lanes * steps <= _MOST_DRAWN_AHEAD
        schedule = make_schedule(
            sde, steps, ts, breaks, listed=quasi or len(ts) > len(saves)
        )
        if not traced and len(ts) > len(saves):
            # Fixings that cut no step must not renumber the noise of other cuts.
            plain = make_schedule(sde, steps, saves, breaks)
            if len(plain.starts) == len(schedule.starts):
                schedule = schedule._replace(counters=plain.counters)
        h, shared_args = abs(sde.t1 - sde.t0) / steps, not (inputs and inputs.has_args)
        return FixedSteps(
            Stepper.of(sde, solver, h, stages, shared_args=shared_args),
            schedule.padded(),
            schedule.outline(PROBED_STATES),
            Count.of(schedule.steps),
            stream,
            tree_for(sde, traits.levy_area, None, stream)
            if traits.inner_times and not quasi
            else None,
            inputs,
            only_end=not traced and list(ts) == [ts.dtype.type(sde.t1)],
            empty_steps=traced,
            ahead=ahead * max(256, 2 ** (schedule.steps - 1).bit_length()),
            quasi=bool(quasi),
            finest=np.int32(min(4 * schedule.steps, 2**12)) if sde.event_list else None,
        )

    def source(
        self, indices: Int[Array, "*paths"], points: Points | None
    ) -> AbstractSource:
        sde, solver, stages = self.stepper.sde, self.stepper.solver, self.stepper.stages
        schedule, between = self.schedule, stages is not None and stages.samples_between
        noise = CellNoise(sde.noise_shape, traits_of(solver).levy_area)
        if self.quasi:
            order = shuffled(
                indices.reshape(-1).astype(np.uint32), *self.stream.child(0)
            )
            times = jnp.append(schedule.starts, schedule.ends[-1])
            kind = between, _reads_halves(solver), not indices.ndim
            points = points or Points.of(self.stream, order)
            return SobolSource(noise, points, times, self.steps.value, *kind)
        streams = (
            self.stream.child(indices),
            sde.direction,
            between * size(sde.noise_shape),
        )
        if self.tree is not None:
            return PathSource(*streams, self.tree)
        if not (self.ahead and indices.ndim):
            return CellSource(*streams, noise)
        steps = jnp.arange(self.ahead, dtype=np.int32)
        return CellSource(*streams, noise, jax.vmap(schedule.interval)(steps).counter)

    def __call__(
        self, indices: Int[Array, "*paths"], points: Points | None = None
    ) -> tuple[Outcome, Probed]:
        """`points` takes the place of the Sobol points that the indices would give."""
        stepper, schedule, steps = self.stepper, self.schedule, self.steps.value
        own = self.inputs and self.inputs.own(stepper, indices)
        lanes, source, sobol = Lanes.of(indices), self.source(indices, points), None
        if isinstance(source, SobolSource) and self.finest is not None:
            sobol = replaced(source.tree, steps=self.finest)
        own = stepper.with_keys(own, self.stream, indices, sobol)
        # The last row takes the steps after the last save time.
        saving = Tape(schedule.saves.size + 1, schedule.slot, lambda carry: carry.saved)
        tapes = [Probed.tape(lanes, steps), *[saving] * (not self.only_end)]
        loop = Loop(
            stepper, schedule.interval, source, lanes, own, tapes, self.empty_steps
        )
        carry, (probed, *kept), _ = loop.run(steps)

        def finish(own: Any, carry: Any, kept: list[Any]) -> Outcome:
            if self.only_end:
                saved = jax.tree.map(lambda y: y[None], carry.saved)
            else:
                saved = jax.tree.map(lambda ys: ys[schedule.saves], kept[0])
            ys, observed, end = stepper.with_own(own).finish(
                carry, saved, schedule.ends[-1]
            )
            end = end._replace(y=None) if end and self.only_end else end
            status = status_of(
                (~all_finite(ys), Status.NOT_FINITE),
                (~carry.ok, Status.SOLVER_FAILED),
                (has_nan(observed), Status.OBSERVED_NAN),
            )
            status, events = with_fault(status, carry), stepper.occurrences(carry)
            weight = stepper.log_likelihood(carry)
            return Outcome(ys, status, None, None, observed, end, events, weight)

        return lanes.map(finish)(own, carry, kept), Probed.of(lanes, indices, probed)

    def counts(self, status: Int[Array, " paths"]) -> tuple[Array, Array]:
        """The accepted and the rejected steps, which need no place in the loop."""
        xp: Any = jnp if is_traced(status) or self.empty_steps else np
        starts, ends = self.schedule[:2]
        taken = (ends > starts).sum() if self.empty_steps else self.steps.value
        return xp.full_like(status, taken), xp.zeros_like(status)


def _reads_halves(solver: diffrax.AbstractSolver) -> bool:
    """Sobol points are laid out in advance, so a solver's queries must be known."""
    if not traits_of(solver).inner_times:
        return False
    if isinstance(solver, diffrax.HalfSolver):
        reads_halves = not traits_of(solver.solver).inner_times
    else:
        reads_halves = isinstance(solver, OBABO | diffrax.LeapfrogMidpoint)
    if not reads_halves:
        raise ValueError(
            "quasi=True draws noise for whole steps and their halves, but "
            f"{name_of(solver)} may ask for other intervals; pass quasi=False."
        )
    return True
