"""One path of an SDE under a solver, a step at a time."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, UInt32

from .._numerics import nan_unless, replaced, select
from ..backend import compiled
from ..brownian import CellNoise, OneStep, SobolNoise, Stream
from ..equations import AbstractSDE, forward_terms
from ..events import EventGroup, Occurrences, Reset, count_sobol_words
from ..observe import Between, Stretch
from ..signature import flatten
from ..stepping import AbstractInformedSolver, prepared, size, traits_of
from ._carry import Carry, Solved
from ._resume import Earlier, End, kept_solver_state, resumed_solver_state
from ._segments import Segments
from ._stages import Stages, stretch_of

Time = Float[Array, ""]


class Stepper(eqx.Module):
    """What the fixed and the adaptive loop repeat. Times are on the solver's clock.

    In a run that goes on from another, `Inputs.own` gives each path its `earlier`. With
    events, `with_keys` gives each the `key` that they draw from, and a Sobol point the
    `words` of its first jumps.
    """

    sde: AbstractSDE
    solver: diffrax.AbstractSolver
    stages: Stages | None = None
    earlier: Earlier | None = None
    key: UInt32[Array, " 2"] | None = None
    words: UInt32[Array, " words"] | None = None

    @staticmethod
    def of(
        sde: AbstractSDE,
        solver: diffrax.AbstractSolver,
        h: float,
        stages: Stages | None = None,
        *,
        shared_args: bool = True,
    ) -> "Stepper":
        """With the work done that all paths share, for steps of about this length."""
        t0 = sde.direction * sde.t0
        stepper = Stepper(sde.without_span(), solver, stages)
        ends = np.asarray([t0, t0 + h], sde.time_dtype)
        return stepper.prepared(ends) if shared_args else stepper

    def prepared(self, ends: Float[ArrayLike, " 2"]) -> "Stepper":
        """With the work done that all paths share, for steps like this one."""
        if not isinstance(self.solver, AbstractInformedSolver):
            return self
        return replaced(self, solver=compiled(_prepared, self.sde, self.solver, ends))

    def with_own(self, own: Any) -> "Stepper":
        """With one path's leaves from `Inputs.own`, if there are any."""
        return self if own is None else eqx.combine(own, self)

    def with_keys(
        self,
        own: Any,
        stream: Stream,
        indices: Int[Array, "*paths"],
        sobol: SobolNoise | None = None,
    ) -> Any:
        """The leaves that differ between these paths, with what their events draw from."""
        if not self.sde.event_list:
            return own
        own, words = jax.tree.map(lambda _: None, self) if own is None else own, None
        if sobol is not None and (count := count_sobol_words(self.sde)):
            words = sobol.spare_words(count).reshape(*indices.shape, count)
        return replaced(own, key=jnp.stack(stream.child(indices), axis=-1), words=words)

    def between(self, streams: Stream, index: ArrayLike) -> Between | None:
        """A step's randomness for the stages, with a last axis over the paths.

        `index` numbers the step. It or the streams have the axis over the paths.
        """
        if self.stages is None or not self.stages.samples_between:
            return None
        noises = size(self.sde.noise_shape)
        return Between.of(streams, index, noises)

    def start(
        self,
        t0: Time,
        t1: Time,
        path: diffrax.AbstractBrownianPath,
        between: Between | None = None,
    ) -> Carry:
        """The state at t0, where [t0, t1] is the first step.

        Of `between`, only the shapes count.
        """
        sde, terms = self.sde, forward_terms(self.sde, path, self.solver, step=(t0, t1))
        state = self.solver.init(terms, t0, t1, sde.y0, sde.args)
        earlier = self.earlier or Earlier((), None)
        state = resumed_solver_state(sde, self.solver, t0, state, earlier.solver_state)
        carry = Carry(sde.y0, state, jnp.asarray(True))
        if self.stages is None and not sde.event_list:
            return carry
        first = self.stretch(t0, t1, sde.y0, sde.y0, path, between)
        if self.stages is not None:
            memories, stopped = self.stages.init(first, earlier.memories)
            carry = carry._replace(memories=memories, stopped=stopped)
        if not sde.event_list:
            return carry
        key = jnp.zeros(2, np.uint32) if self.key is None else self.key
        events, y = EventGroup(first, self.words).start(key, earlier.events)
        return Segments(self, t0, t1, path, first).begin(
            carry._replace(y=y, events=events)
        )

    def attempt(
        self,
        carry: Carry,
        t0: Time,
        t1: Time,
        path: diffrax.AbstractBrownianPath,
        made_jump: Any = False,
        between: Between | None = None,
    ) -> tuple[Carry, PyTree[Array] | None]:
        """The state at t1, and the solver's estimate of its error.

        A path that stops in the step keeps its state from t0.
        """
        solved = self.solve(carry, t0, t1, path, made_jump)
        if carry.memories is None and carry.events is None:
            return self.observe(carry, solved, None), solved.error
        step = self.stretch(t0, t1, carry.y, solved.y, path, between)
        if carry.events is None:
            return self.observe(carry, solved, step), solved.error
        return Segments(self, t0, t1, path, step).finish(carry, solved)

    def solve(
        self,
        carry: Carry,
        t0: Time,
        t1: Time,
        path: diffrax.AbstractBrownianPath,
        made_jump: Any = False,
    ) -> Solved:
        """The solver's step alone."""
        terms = forward_terms(self.sde, path, self.solver, step=(t0, t1))
        moved = carry.events is not None or (self.stages and self.stages.changes_state)
        made_jump = self.sde.jumps_in_time or moved or made_jump
        y, error, _, state, result = self.solver.step(
            terms, t0, t1, carry.y, self.sde.args, carry.solver_state, made_jump
        )
        # Diffrax compiles a comparison to tell even of a constant.
        ok = result is diffrax.RESULTS.successful or diffrax.is_okay(result)
        return Solved(y, error, state, ok)

    def observe(self, carry: Carry, solved: Solved, step: Stretch | None) -> Carry:
        """The carry once the stages have seen that step."""
        y, _, state, ok = solved
        if self.stages is None or carry.memories is None or step is None:
            return carry._replace(y=y, solver_state=state, ok=carry.ok & ok)
        memories, y, stopped = self.stages.apply(carry.memories, step, carry.stopped)
        if carry.stopped is not None and stopped is not None:
            ok = ok | carry.stopped
            y, state = select(stopped, (carry.y, carry.solver_state), (y, state))
        return Carry(y, state, carry.ok & ok, memories, stopped, carry.events)

    def advance(
        self,
        carry: Carry,
        t0: Time,
        t1: Time,
        path: diffrax.AbstractBrownianPath,
        between: Between | None = None,
    ) -> Carry:
        """A fixed step. Once an event has failed, the state is NaN."""
        carry = self.attempt(carry, t0, t1, path, between=between)[0]
        if carry.events is None:
            return carry
        return carry._replace(y=nan_unless(carry.events.fault == 0, carry.y))

    def limit_step(
        self, carry: Carry, t0: Time, t1: Time, path: diffrax.AbstractBrownianPath
    ) -> Bool[Array, ""]:
        """Whether a stage finds this step too long, before its noise is seen."""
        if self.stages is None or carry.memories is None:
            return jnp.asarray(False)
        step = self.stretch(t0, t1, carry.y, carry.y, path, None)
        return self.stages.limit_step(carry.memories, step)

    def limit_for_events(self, y: Any, t0: Time, t1: Time, tolerance: Any) -> Any:
        """The same for the events, some of which have an error of their own."""
        if not self.sde.event_list:
            return False
        W = self.sde.zero_noise()
        still = OneStep(t0, t1, diffrax.BrownianIncrement(dt=t1 - t0, W=W))
        return EventGroup(self.stretch(t0, t1, y, y, still, None)).limit_step(tolerance)

    def finish(
        self, carry: Carry, saved: Any, t1: Time | None = None
    ) -> tuple[PyTree[Array], PyTree[Array], End | None]:
        """A path's states at the save times, what was observed, and given t1 its end.

        `saved` holds `Carry.saved` at each of `stages.times`, along a first axis. Rows
        after the step in which the path stopped may hold anything.
        """
        sde, ys, observed, y, memories = self.sde, saved[0], None, carry.y, {}
        if self.stages is not None and carry.memories is not None:
            ys, observed, y, memories = self.stages.finish(
                sde, y, carry.memories, saved, self.occurrences(carry)
            )
        if t1 is None:
            return ys, observed, None
        if carry.events is not None:
            memories = memories | EventGroup.kept(sde, carry.events)
        state = kept_solver_state(sde, self.solver, t1, y, carry.solver_state)
        return ys, observed, End(jax.tree.map(lambda x: x[None], y), memories, state)

    def occurrences(self, carry: Carry) -> PyTree[Occurrences]:
        """What a path's events have done, in their structure."""
        if carry.events is None:
            return self.sde.events
        return EventGroup.results(self.sde, carry.events)

    def log_likelihood(self, carry: Carry) -> Float[Array, ""] | None:
        """That of the times of a path's jumps, if any are scored."""
        return carry.events and EventGroup.log_likelihood(self.sde, carry.events)

    def stretch(
        self, t0: Time, t1: Time, y0: Any, y1: Any, path: Any, between: Between | None
    ) -> Stretch:
        """A step as the stages and the events see it."""
        increment = path.evaluate(t0, t1, use_levy=True)
        step = stretch_of(self.sde, self.stages, (t0, t1, y0, y1), increment, between)
        if not any(isinstance(x, Reset) for x in self.sde.event_list):
            return step
        # Any step may end on a threshold, and a stage's memory must keep its shape.
        return dataclasses.replace(step, wall=jnp.zeros_like(flatten(step.W)))


def _prepared(
    sde: AbstractSDE, solver: diffrax.AbstractSolver, ends: Float[np.ndarray, " 2"]
) -> diffrax.AbstractSolver:
    t0, t1 = ends
    noise = CellNoise(sde.noise_shape, traits_of(solver).levy_area)
    path = OneStep(t0, t1, noise.draw(Stream.from_key(0), 0, t1 - t0))
    terms = forward_terms(sde, path, solver)
    return prepared(solver, terms, t0, t1, sde.y0, sde.args)
