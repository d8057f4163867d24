"""One path of an SDE under a solver, a step at a time."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._numerics import replaced, select
from ..backend import compiled
from ..brownian import CellNoise, OneStep, Stream
from ..equations import AbstractSDE, forward_terms
from ..observe import Between, Stretch
from ..stepping import AbstractInformedSolver, prepared, size, traits_of
from ._resume import Earlier, End, kept_solver_state, resumed_solver_state
from ._stages import Memories, Stages

Time = Float[Array, ""]


class Carry(NamedTuple):
    """All that there is of a path in progress.

    Attributes:
        memories: What its stages remember, if there are any.
        stopped: Whether a stage has ended it, if one can. More steps then change nothing.
    """

    y: PyTree[Array]
    solver_state: Any
    ok: Bool[Array, ""]
    memories: Memories | None = None
    stopped: Bool[Array, ""] | None = None

    @property
    def saved(self) -> tuple[PyTree[Array], PyTree[Array] | None]:
        """What a loop keeps at each save time, for `Stepper.finish`."""
        return self.y, None if self.memories is None else self.memories.saved


class Stepper(eqx.Module):
    """What the fixed and the adaptive loop repeat. Times are on the solver's clock.

    In a run that goes on from another, `Inputs.own` gives each path its `earlier`.
    """

    sde: AbstractSDE
    solver: diffrax.AbstractSolver
    stages: Stages | None = None
    earlier: Earlier | None = None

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
        t0, bare = sde.direction * sde.t0, without_span(sde)
        if shared_args and isinstance(solver, AbstractInformedSolver):
            ends = np.asarray([t0, t0 + h], sde.time_dtype)
            solver = compiled(_prepared, bare, solver, ends)
        return Stepper(bare, solver, stages)

    def with_own(self, own: Any) -> "Stepper":
        """With one path's leaves from `Inputs.own`, if there are any."""
        return self if own is None else eqx.combine(own, self)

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
        if self.stages is None:
            return carry
        first = self._stretch(t0, t1, sde.y0, sde.y0, path, between)
        memories, stopped = self.stages.init(first, earlier.memories)
        return carry._replace(memories=memories, stopped=stopped)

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
        terms = forward_terms(self.sde, path, self.solver, step=(t0, t1))
        moved = self.stages is not None and self.stages.changes_state
        made_jump = self.sde.jumps_in_time or moved or made_jump
        y, error, _, state, result = self.solver.step(
            terms, t0, t1, carry.y, self.sde.args, carry.solver_state, made_jump
        )
        # Diffrax compiles a comparison to tell even of a constant.
        ok = result is diffrax.RESULTS.successful or diffrax.is_okay(result)
        if self.stages is None or carry.memories is None:
            return Carry(y, state, carry.ok & ok), error
        step = self._stretch(t0, t1, carry.y, y, path, between)
        memories, y, stopped = self.stages.apply(carry.memories, step, carry.stopped)
        if carry.stopped is not None and stopped is not None:
            ok = ok | carry.stopped
            y, state = select(stopped, (carry.y, carry.solver_state), (y, state))
        return Carry(y, state, carry.ok & ok, memories, stopped), error

    def advance(
        self,
        carry: Carry,
        t0: Time,
        t1: Time,
        path: diffrax.AbstractBrownianPath,
        between: Between | None = None,
    ) -> Carry:
        return self.attempt(carry, t0, t1, path, between=between)[0]

    def limit_step(
        self, carry: Carry, t0: Time, t1: Time, path: diffrax.AbstractBrownianPath
    ) -> Bool[Array, ""]:
        """Whether a stage finds this step too long, before its noise is seen."""
        if self.stages is None or carry.memories is None:
            return jnp.asarray(False)
        step = self._stretch(t0, t1, carry.y, carry.y, path, None)
        return self.stages.limit_step(carry.memories, step)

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
                sde, y, carry.memories, *saved
            )
        if t1 is None:
            return ys, observed, None
        state = kept_solver_state(sde, self.solver, t1, y, carry.solver_state)
        return ys, observed, End(jax.tree.map(lambda x: x[None], y), memories, state)

    def _stretch(
        self, t0: Time, t1: Time, y0: Any, y1: Any, path: Any, between: Between | None
    ) -> Stretch:
        assert self.stages is not None
        increment = path.evaluate(t0, t1, use_levy=True)
        return self.stages.stretch(self.sde, (t0, t1, y0, y1), increment, between)


def _prepared(
    sde: AbstractSDE, solver: diffrax.AbstractSolver, ends: Float[np.ndarray, " 2"]
) -> diffrax.AbstractSolver:
    t0, t1 = ends
    noise = CellNoise(sde.noise_shape, traits_of(solver).levy_area)
    path = OneStep(t0, t1, noise.draw(Stream.from_key(0), 0, t1 - t0))
    terms = forward_terms(sde, path, solver)
    return prepared(solver, terms, t0, t1, sde.y0, sde.args)


def without_span(sde: AbstractSDE) -> AbstractSDE:
    """The equation with a direction in place of its times, which would recompile."""
    return replaced(sde.without_breaks(), t0=0.0, t1=float(sde.direction))
