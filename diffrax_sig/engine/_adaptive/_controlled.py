"""Steps chosen by a Diffrax controller, on a `BrownianTree` that answers any interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._numerics import all_finite, like, select
from ...backend import Turn, Unrolled, unroll
from ...brownian import BrownianTree, Stream, oriented
from ...control import Decision, PrevisibleController
from ...equations import forward_terms
from ...observe import Between
from .._carry import Carry
from .._outcome import Status
from .._stepper import Stepper
from ._driver import (
    AbstractDriver,
    Lanes,
    Progress,
    blank_between,
    by_lane,
    draw_between,
)
from ._stops import Stops

# Events shorten no step to fewer cells of the tree than this, which would fail the path.
_FEWEST_CELLS = 64


class ControlledStep(NamedTuple):
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    made_jump: Bool[Array, ""]
    stream: Stream
    between: Between | None = None


class Control(NamedTuple):
    progress: Progress
    step: ControlledStep
    state: Any


class Controlled(eqx.Module):
    """The rules for one path.

    Attributes:
        resolution: The `tol` of the tree.
        previsible: The controller sizes each step, but may not reject one for its error.
    """

    stops: Stops
    controller: diffrax.AbstractStepSizeController
    tree: BrownianTree
    first: Float[Array, ""]
    longest: Float[Array, ""]
    resolution: Float[Array, ""]
    max_steps: Int[Array, ""]
    direction: int = eqx.field(static=True)
    previsible: bool = eqx.field(static=True)

    def driver(self, stepper: Stepper, own: Any) -> "OnTree":
        """`own` is shaped for one path."""
        mine = stepper.with_own
        as_arrays = lambda function, *examples: unroll(function, *examples, budget=0)
        stream = Stream(jnp.uint32(0), jnp.uint32(0))
        step = self.first_step(stream)._replace(between=blank_between(stepper))
        start = lambda own, step: mine(own).start(
            step.t0, step.t1, self.path(step), step.between
        )
        start = as_arrays(start, own, step)
        carry = jax.eval_shape(start, own, step)

        def try_step(
            carry: Carry, own: Any, step: ControlledStep
        ) -> tuple[Carry, PyTree]:
            return mine(own).attempt(
                carry, *step[:2], self.path(step), step.made_jump, step.between
            )

        attempt = as_arrays(try_step, carry, own, step)
        begin = as_arrays(
            lambda stream, own: self.begin(mine(own), stream), stream, own
        )
        control, verdict = (
            jax.eval_shape(begin, stream, own),
            jax.eval_shape(attempt, carry, own, step),
        )
        decide = lambda own, *rest: self.decide(mine(own), *rest)
        return OnTree(
            stops=self.stops,
            first_step=step,
            start=start,
            attempt=attempt,
            first_control=begin,
            decide=as_arrays(decide, own, control, carry, *verdict),
            between=draw_between(stepper),
        )

    def alone(self, stepper: Stepper, stream: Stream) -> tuple[Turn, tuple, Carry]:
        """For `run_alone`: one path's turn, its control, and its first carry."""

        def prepare(state: tuple) -> tuple:
            progress, step, _ = state[0]
            between = stepper.between(step.stream, progress.accepted)
            return state, step._replace(between=between)

        def move(carry: Carry, step: ControlledStep) -> tuple:
            noise = self.path(step), step.made_jump, step.between
            after, error = stepper.attempt(carry, *step[:2], *noise)
            return after, (carry, after, error)

        def decide(state: tuple, _: ControlledStep, verdict: tuple) -> tuple:
            control, kept = self.decide(stepper, state[0], *verdict)
            return (control, None), kept

        first = self.first_step(stream)
        carry = stepper.start(*first[:2], self.path(first), blank_between(stepper))
        return (
            Turn(None, prepare, move, decide),
            (self.begin(stepper, stream), None),
            carry,
        )

    def path(self, step: ControlledStep) -> diffrax.AbstractBrownianPath:
        return oriented(
            self.direction, eqx.tree_at(lambda x: x.stream, self.tree, step.stream)
        )

    def first_step(self, stream: Stream) -> ControlledStep:
        t0 = jnp.asarray(self.stops.times[0])
        t1 = jnp.minimum(t0 + 2 * self.resolution, self.stops.times[1])
        return ControlledStep(t0, t1, jnp.asarray(False), stream)

    def _order(self, stepper: Stepper, step: ControlledStep) -> tuple[Any, Any]:
        terms = forward_terms(stepper.sde, self.path(step), stepper.solver)
        return terms, stepper.solver.error_order(terms)

    def begin(self, stepper: Stepper, stream: Stream) -> Control:
        step, sde = self.first_step(stream), stepper.sde
        # This loop clips to t1 itself. Naming a later end frees the controller from
        # the precautions that diffeqsolve needs near it.
        beyond = 2 * self.stops.times[-1] - step.t0
        terms, order = self._order(stepper, step)
        end, state = self.controller.init(
            terms,
            step.t0,
            beyond,
            sde.y0,
            self.first,
            sde.args,
            stepper.solver.func,
            order,
        )
        progress = Progress.first()
        step = step._replace(t1=self._clipped(step.t0, end, progress))
        return Control(progress, step, jax.tree.map(jnp.asarray, state))

    def _clipped(self, t0: Array, t1: Any, progress: Progress) -> Array:
        if isinstance(self.controller, PrevisibleController):
            # On a rough path the last bit of one step changes all later ones, and a
            # derivative must find the value's steps again.
            mantissa, exponent = jnp.frexp(t1 - t0)
            bits = jnp.finfo(t0.dtype).nmant // 2
            t1 = t0 + jnp.ldexp(jnp.ceil(mantissa * 2**bits - 0.125), exponent - bits)
        stop = self.stops.at(self.stops.times, progress.segment, 1)
        return jnp.minimum(jnp.minimum(t1, t0 + self.longest), stop)

    @property
    def _tolerance(self) -> Float[Array, ""]:
        controller: Any = self.controller
        return like(jnp.maximum(controller.rtol, controller.atol), self.first)

    def decide(
        self,
        stepper: Stepper,
        control: Control,
        before: Carry,
        after: Carry,
        error: PyTree,
    ) -> tuple[Control, Array]:
        """The next control, and whether the step is kept."""
        progress, step, state = control
        error = jax.tree.map(lambda e: jnp.where(jnp.isnan(e), jnp.inf, e), error)
        if stepper.sde.event_list and not isinstance(
            self.controller, PrevisibleController
        ):
            # A controller hears of nothing but errors.
            too_long = stepper.limit_for_events(before.y, *step[:2], self._tolerance)
            too_long &= step.t1 - step.t0 > _FEWEST_CELLS * self.resolution
            error = jax.tree.map(lambda e: jnp.where(too_long, jnp.inf, e), error)
        order, args = self._order(stepper, step)[1], stepper.sde.args
        keep, t0, t1, made_jump, state, result = Decision._make(
            self.controller.adapt_step_size(
                *step[:2], before.y, after.y, args, error, order, state
            )
        )
        keep, finite, h = jnp.asarray(keep), all_finite(after.y), step.t1 - step.t0
        if self.previsible:
            t0, t1 = select(~keep & finite, (step.t1, step.t1 + (t1 - t0)), (t0, t1))
            keep = keep | finite
        # A short step is only a fault if it was wanted, and not cut short by a stop.
        if isinstance(self.controller, PrevisibleController):
            unresolved = jnp.maximum(h, t1 - t0) < 0.9 * self.resolution
        else:
            unresolved = ~keep & (h < self.resolution / 2)
        stuck = (t0 < self.stops.times[-1]) & (unresolved | ~diffrax.is_okay(result))
        keep = keep & progress.running
        progress = progress.after(
            self.stops,
            self.max_steps,
            tried=progress.running,
            kept=keep,
            landed=t0 >= self.stops.at(self.stops.times, progress.segment, 1),
            ended=after.has_ended,
            failures=(
                (~finite & (keep | stuck), Status.NOT_FINITE),
                (keep & ~after.ok, Status.SOLVER_FAILED),
                (stuck, Status.STEP_TOO_SMALL),
            ),
        )
        made_jump = jnp.where(keep, made_jump, step.made_jump)
        following = ControlledStep(
            t0, self._clipped(t0, t1, progress), made_jump, step.stream
        )
        # A path that has ended repeats its last step, which the tree can answer.
        return Control(progress, select(progress.running, following, step), state), keep


class OnTree(AbstractDriver):
    """Runs the rules of `Controlled` on lanes."""

    stops: Stops
    first_step: ControlledStep
    start: Unrolled
    attempt: Unrolled
    first_control: Unrolled
    decide: Unrolled
    between: Callable[..., Any] = eqx.field(static=True)

    def begin(self, stream: Stream, carry: Any, own: Any) -> Control:
        return self.first_control(stream, jax.lax.stop_gradient(own))

    def safe_step(self, stream: Stream) -> ControlledStep:
        return self.first_step._replace(stream=stream)

    def iterate(
        self, lanes: Lanes, scratch: None
    ) -> tuple[Lanes, None, Array, ControlledStep]:
        carry, own, before = lanes
        between = self.between(before.step.stream, before.progress)
        step = before.step._replace(between=between)
        after, error = jax.vmap(self.attempt)(carry, own, step)
        seen = jax.lax.stop_gradient((own, before, carry, after, error))
        control, kept = jax.vmap(self.decide)(*seen)
        return Lanes(by_lane(kept, after, carry), own, control), None, kept, step
