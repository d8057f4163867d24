"""One path with adaptive steps, an attempt at a time."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._checks import as_count, as_float, as_positive, describe, is_traced
from .._numerics import all_finite, select
from ..brownian import BrownianTree
from ..brownian._stream import Stream
from ..control import NoSkipController, NoSkipPIController, PrevisibleController
from ..control._base import Decision
from ..control._pi import FIRST_STEP_SHARE, check_tolerances
from ..signature._increments import Increment
from ._choice import levy_area_of
from ._ensemble import default_batch_size
from ._outcome import Outcome, Status, status_of
from ._paths import finest_step, oriented, tree_for
from ._problem import AbstractSDE, forward_terms
from ._queue import PATHS_PER_LANE, run_queue

DEFAULT_MAX_STEPS = 2**16


def queue_length(sde: AbstractSDE) -> int:
    """Paths in a batch. A lane holds far more than a fixed step's, so lanes are fewer."""
    return PATHS_PER_LANE * max(1, default_batch_size(sde.size) // 16)


class Lane(NamedTuple):
    """A path in progress. `slot` is its first save time that is not yet behind it."""

    y: PyTree[Array]
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    made_jump: Bool[Array, ""]
    solver_state: Any
    controller_state: Any
    slot: Int[Array, ""]
    running: Bool[Array, ""]
    status: Int[Array, ""]
    accepted: Int[Array, ""]
    rejected: Int[Array, ""]


class AdaptiveSteps(eqx.Module):
    """Maps a batch of path indices to their saved states.

    Attributes:
        ts: The save times on the solver's clock.
        resolution: The `tol` of `tree`.
        tree: Path i is this tree with child i of its stream.
        stop_on_failure: Give up on a batch as soon as one of its paths fails.
    """

    sde: AbstractSDE
    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController
    ts: Float[Array, " saves"]
    first_step: Float[Array, ""]
    resolution: Float[Array, ""]
    tree: BrownianTree
    max_steps: int = eqx.field(static=True)
    stop_on_failure: bool = eqx.field(static=True)

    @staticmethod
    def of(
        sde: AbstractSDE,
        solver: diffrax.AbstractSolver,
        ts: Float[Array, " saves"],
        stream: Stream,
        *,
        rtol: Any = None,
        atol: Any = None,
        controller: Any = None,
        dt: Any = None,
        dtmin: Any = None,
        max_steps: int = DEFAULT_MAX_STEPS,
        stop_on_failure: bool = False,
        levy_area: type[Increment] | None = None,
    ) -> "AdaptiveSteps":
        def number(x: Any) -> Any:
            return (jnp if eqx.is_array(x) else np).asarray(x, sde.time_dtype)

        floor = finest_step(sde)
        if dtmin is not None:
            floor = as_positive("dtmin", as_float("dtmin", dtmin))
        if controller is None:
            tolerances = (0.0 if x is None else x for x in (rtol, atol))
            rtol, atol = map(number, check_tolerances(*tolerances))
            controller = NoSkipPIController(
                rtol, atol, dtmin=number(floor), force_dtmin=dtmin is not None
            )
        elif isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
            controller = NoSkipController(controller)
        elif not isinstance(controller, PrevisibleController):
            raise TypeError(
                "controller must be an adaptive controller or a PrevisibleController, "
                f"but got {describe(controller)}; for fixed steps pass dt alone."
            )
        first = FIRST_STEP_SHARE * abs(sde.t1 - sde.t0) if dt is None else dt
        resolution = floor / 2  # Halving a step just above the floor goes below it.
        if not is_traced(ts):  # So do steps between close save times.
            gaps = np.abs(np.diff([sde.t0, *np.asarray(ts), sde.t1]))
            closest = gaps[gaps > finest_step(sde)].min(initial=np.inf)
            resolution = min(resolution, float(closest) / 2)
        return AdaptiveSteps(
            sde,
            solver,
            controller.wrap(sde.direction),
            sde.direction * ts,
            number(first),
            number(resolution),
            tree_for(sde, levy_area or levy_area_of(solver), resolution, stream),
            as_count("max_steps", max_steps),
            stop_on_failure,
        )

    def __call__(self, indices: Int[Array, " paths"]) -> Outcome:
        attempt = lambda lane, stream: self._attempt(lane, stream)
        streams = jax.vmap(self.tree.stream.child)(indices)
        ts = self.ts
        outcome = run_queue(
            self._start(),
            attempt,
            streams,
            ts.size,
            self.max_steps,
            self.stop_on_failure,
        )
        # Equal save times share the slot of the first of them.
        saves = jnp.searchsorted(ts, ts)
        return outcome._replace(ys=jax.tree.map(lambda y: y[:, saves], outcome.ys))

    def _terms(self, stream: Stream) -> diffrax.MultiTerm:
        path = eqx.tree_at(lambda x: x.stream, self.tree, stream)
        return forward_terms(self.sde, oriented(self.sde, path), self.solver)

    def _start(self) -> Lane:
        sde, terms = self.sde, self._terms(self.tree.stream)
        t0, t1 = (
            jnp.asarray(sde.direction * t, sde.time_dtype) for t in (sde.t0, sde.t1)
        )
        # This loop clips to t1 itself. Naming a later end frees the controller from
        # the precautions that diffeqsolve needs near it.
        beyond, order = t1 + (t1 - t0), self.solver.error_order(terms)
        end, controller_state = self.controller.init(
            terms,
            t0,
            beyond,
            sde.y0,
            self.first_step,
            sde.args,
            self.solver.func,
            order,
        )
        slot = jnp.sum(self.ts <= t0, dtype=jnp.int32)
        end = self._clip(end, slot)
        state = self.solver.init(terms, t0, end, sde.y0, sde.args)
        zero = jnp.int32(0)
        lane = sde.y0, t0, end, False, state, controller_state, slot, True, *[zero] * 3
        return Lane._make(jax.tree.map(jnp.asarray, lane))

    def _clip(self, t: ArrayLike, slot: Array) -> Array:
        last = jnp.asarray([self.sde.direction * self.sde.t1], self.ts.dtype)
        return jnp.minimum(t, jnp.concatenate([self.ts, last])[slot])

    def _attempt(self, lane: Lane, stream: Stream) -> Lane:
        terms, args = self._terms(stream), self.sde.args
        y, error, _, solver_state, solved = self.solver.step(
            terms, lane.t0, lane.t1, lane.y, args, lane.solver_state, lane.made_jump
        )
        error = jax.tree.map(lambda e: jnp.where(jnp.isnan(e), jnp.inf, e), error)
        order: Any = self.solver.error_order(terms)
        keep, t0, t1, made_jump, controller_state, result = Decision._make(
            self.controller.adapt_step_size(
                lane.t0, lane.t1, lane.y, y, args, error, order, lane.controller_state
            )
        )
        keep, finite = jnp.asarray(keep), all_finite(y)
        y, solver_state, made_jump = select(
            keep,
            (y, solver_state, made_jump),
            (lane.y, lane.solver_state, lane.made_jump),
        )
        passed = (lane.slot < self.ts.size) & (t0 >= self.ts[lane.slot])
        following = jnp.searchsorted(self.ts, self.ts, side="right").astype(jnp.int32)
        slot = jnp.where(passed, following[lane.slot], lane.slot)
        accepted = lane.accepted + keep.astype(jnp.int32)
        rejected = lane.rejected + (~keep).astype(jnp.int32)
        unfinished = t0 < self.sde.direction * self.sde.t1
        # A short step is only a fault if it was wanted, and not cut short by a stop.
        if isinstance(self.controller, PrevisibleController):
            unresolved = jnp.maximum(lane.t1 - lane.t0, t1 - t0) < 0.9 * self.resolution
        else:
            unresolved = ~keep & (lane.t1 - lane.t0 < self.resolution / 2)
        stuck = unfinished & (unresolved | ~diffrax.is_okay(result))
        status = status_of(
            (~finite & (keep | stuck), Status.NOT_FINITE),
            (keep & ~diffrax.is_okay(solved), Status.SOLVER_FAILED),
            (stuck, Status.STEP_TOO_SMALL),
            (
                unfinished & (accepted + rejected >= self.max_steps),
                Status.TOO_MANY_STEPS,
            ),
        )
        running = unfinished & (status == Status.OK.value)
        times = t0, self._clip(t1, slot)
        states = made_jump, solver_state, controller_state
        return Lane(y, *times, *states, slot, running, status, accepted, rejected)
