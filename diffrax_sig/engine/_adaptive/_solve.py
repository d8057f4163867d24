"""From the arguments of an adaptive run to its saved states."""

import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import (
    as_count,
    as_float,
    as_positive,
    describe,
    is_traced,
    require,
    warn,
)
from ..._numerics import all_finite, replaced, select
from ...backend import Lanes, default_batch_size, from_cells
from ...brownian import OneStep, Stream
from ...control import (
    FIRST_STEP_SHARE,
    NoSkipController,
    NoSkipPIController,
    PrevisibleController,
    check_tolerances,
)
from ...equations import AbstractSDE, needs_previsible_steps
from ...events import check_solver_for_events
from ...signature import Increment, SwingLevyArea
from ...stepping import traits_of
from .._carry import Carry
from .._inputs import Inputs
from .._outcome import Outcome, Status, has_nan, with_fault
from .._paths import finest_step, tree_for
from .._stages import Stages
from .._stepper import Stepper
from ._alone import run_alone
from ._controlled import Controlled
from ._driver import Progress, by_lane
from ._halving import Halving
from ._queue import Batch, Run
from ._reverse import run
from ._sizes import Sizes
from ._stops import Stops

DEFAULT_MAX_STEPS = 2**16

# Fewer lanes waste less while the last, longest paths finish.
_PATHS_PER_LANE = 32
_FEWEST_LANES = 16
_MOST_LEVELS = 40
# Shares of the span: the longest step, that where a field depends on time, and the first.
_LONGEST, _LONGEST_IF_FORCED, _FIRST = 1 / 8, 1 / 128, 1 / 32
_FIRST_IF_UNCHECKED = 1 / 1024
_EACH_STOP = "A step ends on each save time, each time of an At and each break"


def queue_length(sde: AbstractSDE) -> int:
    """Paths in a batch."""
    return _PATHS_PER_LANE * max(1, default_batch_size(sde.size) // 4)


def needs_tree(solver: diffrax.AbstractSolver) -> bool:
    """Whether a solver reads more of the path than a node of the stack holds."""
    traits = traits_of(solver)
    return traits.inner_times or traits.levy_area is SwingLevyArea


class AdaptiveSteps(eqx.Module):
    """Maps a path's index, or a batch of them, to its outcome.

    Attributes:
        stream: Path i takes its noise from child i.
        rows: How many save times may lie before t1.
        stop_on_failure: Give up on a batch as soon as one of its paths fails.
    """

    stepper: Stepper
    rules: Halving | Controlled
    stream: Stream
    inputs: Inputs | None
    rows: int = eqx.field(static=True)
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
        dtmax: Any = None,
        breaks: Any = (),
        max_steps: int = DEFAULT_MAX_STEPS,
        stop_on_failure: bool = False,
        levy_area: type[Increment] | None = None,
        on_tree: bool = False,
        stages: Stages | None = None,
        inputs: Inputs | None = None,
    ) -> "AdaptiveSteps":
        """`levy_area` and `on_tree` put the solves of different solvers on one path."""

        def number(x: Any) -> Any:
            return (jnp if is_traced(x) else np).asarray(x, sde.time_dtype)

        check_solver_for_events(sde, solver)
        ts = ts if stages is None else stages.times
        traits, span = traits_of(solver), abs(sde.t1 - sde.t0)
        levy_area, previsible = (
            levy_area or traits.levy_area,
            needs_previsible_steps(sde, solver),
        )
        stops = Stops.of(sde, ts, breaks)
        most: Any = np.asarray(as_count("max_steps", max_steps), np.int32)
        on_tree = on_tree or controller is not None or needs_tree(solver)
        implicit = traits.stability == math.inf and not traits.exact_drift
        shortest = finest_step(sde, deep=implicit and not on_tree)
        if dtmin is not None:
            shortest = as_positive("dtmin", as_float("dtmin", dtmin))
        # A span that paths are meant to stop within says little of their time scale.
        is_open = stages is not None and stages.stops
        share = _LONGEST_IF_FORCED if sde.depends_on_time or is_open else _LONGEST
        longest = number(_longest(span, share, dtmin, dtmax, controller, int(most)))
        if controller is None:
            rtol, atol = map(
                number,
                check_tolerances(*(0.0 if x is None else x for x in (rtol, atol))),
            )
        if previsible and controller is None and dtmax is None:
            # An estimate says nothing of a jump that its step did not cross.
            xp: Any = jnp if is_traced(rtol, atol) else np
            longest = number(
                xp.minimum(longest, span * xp.sqrt(xp.maximum(rtol, atol)))
            )

        if on_tree:
            if controller is None:
                forced = dtmin is not None or previsible
                controller = NoSkipPIController(
                    rtol, atol, dtmin=number(shortest), force_dtmin=forced
                )
            else:
                controller = _checked(controller, previsible)
            resolution = _resolution(sde, shortest, stops)
            rules = Controlled(
                stops,
                controller.wrap(sde.direction),
                tree_for(sde, levy_area, resolution, stream),
                number(FIRST_STEP_SHARE * span if dt is None else dt),
                longest,
                number(resolution),
                most,
                sde.direction,
                previsible and not isinstance(controller, PrevisibleController),
            )
        else:
            expected = f"dtmin must leave at most {_MOST_LEVELS} halvings of the span"
            require(None, shortest >= span * 2.0**-_MOST_LEVELS, expected, dtmin=dtmin)
            shortest = max(shortest, finest_step(sde, deep=True))
            first = (
                span * (_FIRST_IF_UNCHECKED if previsible else _FIRST)
                if dt is None
                else dt
            )
            order = (
                solver.error_order(sde.terms(OneStep(longest, longest, None), solver))
                or 1
            )
            sizes = Sizes(
                number(first),
                number(shortest),
                longest,
                float(order),
                implicit and not previsible,
            )
            depth = max(20, 10 * math.ceil(math.log2(span / shortest) / 10 - 1e-6))
            forced = dtmin is not None
            rules = Halving(
                stops,
                sizes,
                rtol,
                atol,
                most,
                number(span * max(_FIRST_IF_UNCHECKED, 16 / int(most))),
                levy_area,
                sde.direction,
                depth,
                previsible,
                forced,
                previsible and sde.jumps_in_time,
            )
        rows = ts.size if is_traced(ts) else int(np.sum(ts != ts.dtype.type(sde.t1)))
        stepper = Stepper(sde.without_span(), solver, stages)
        return AdaptiveSteps(stepper, rules, stream, inputs, rows, stop_on_failure)

    def checked_against(
        self, max_steps: int, dtmax: float | None, throw: bool
    ) -> "AdaptiveSteps":
        """Refuse, or without `throw` warn, if no tolerance would let a path finish."""
        stops = self.rules.stops
        if is_traced(stops):  # Which times are distinct shows only at run time.
            if not throw or len(stops.times) <= max_steps:
                return self
            expected = (
                f"{_EACH_STOP}, so max_steps={max_steps} must be at least their number"
            )
            count = require(stops.count, stops.count <= max_steps, expected)
            rules = replaced(self.rules, stops=stops._replace(count=count))
            return replaced(self, rules=rules)
        least, cause, remedy = int(stops.count), _EACH_STOP, "save fewer times"
        if dtmax is not None and least <= max_steps:
            # Rounding may let a step be a little longer than dtmax.
            longest = float(dtmax) * 1.001 + float(np.spacing(abs(stops.times).max()))
            least = int(np.ceil(np.diff(stops.times.astype(float)) / longest).sum())
            cause, remedy = f"No step is longer than dtmax={dtmax}", "lengthen dtmax"
        if least > max_steps:
            message = (
                f"{cause}, so a path needs at least {least} steps at any tolerance, but "
                f"got max_steps={max_steps}; raise max_steps well above that, or {remedy}."
            )
            if throw:
                raise ValueError(message)
            warn(message)
        return self

    def __call__(self, indices: Int[Array, "*paths"]) -> tuple[Outcome, None]:
        lanes, streams = Lanes.of(indices), self.stream.child(indices)
        own = self.inputs and self.inputs.own(self.stepper, indices)
        own = self.stepper.with_keys(own, self.stream, indices)
        own, lost = lanes.map(self._with_finite_start)(own)
        if lanes.count is None:
            stepper = self.stepper.with_own(own)
            first, found = run_alone(self.rules, stepper, streams, self.rows, lost)
        else:
            first, found = self._run_batch(indices, streams, own, lost)
        return lanes.map(self._outcome)(own, lost, first, found), None

    def _run_batch(
        self, indices: Array, streams: Stream, own: Any, lost: Array | None
    ) -> tuple[Carry, Run]:
        driver = self.rules.driver(self.stepper, jax.tree.map(lambda x: x[0], own))

        def start(own: Any, stream: Stream) -> Any:
            return driver.attempt.pack(driver.start(own, driver.safe_step(stream)))

        starts, count = jax.vmap(start)(own, streams), indices[-1] - indices[0] + 1
        paths, first = len(indices), from_cells(starts)
        lanes = min(paths, max(_FEWEST_LANES, paths // _PATHS_PER_LANE))
        idle = None if lost is None else lost | first.has_ended
        options = lanes, self.rows, self.stop_on_failure, idle
        found = from_cells(run(Batch(driver, starts, own, streams, count, *options)))
        by_path = lambda x: x.reshape(paths, self.rows, *x.shape[1:])
        return first, found._replace(saved=jax.tree.map(by_path, found.saved))

    def _with_finite_start(self, own: Any) -> tuple[Any, Bool[Array, ""] | None]:
        """A path that an earlier run lost gets y0, since NaN would spoil gradients."""
        if self.stepper.earlier is None:
            return own, None
        finite = all_finite(own.sde.y0)
        sde = replaced(own.sde, y0=select(finite, own.sde.y0, self.stepper.sde.y0))
        return replaced(own, sde=sde), ~finite

    def _outcome(
        self, own: Any, lost: Array | None, first: Carry, found: Run
    ) -> Outcome:
        (carry, saved, progress), stops = found, self.rules.stops
        progress = progress._replace(status=with_fault(progress.status, carry))
        if lost is not None:
            status = jnp.where(lost, Status.NOT_FINITE.value, progress.status)
            first = first._replace(y=_nan_where(lost, first.y))
            progress = progress._replace(status=status)
        saved = self._at_save_times(first.saved, saved, carry.saved, progress)
        ys, observed, end = self.stepper.with_own(own).finish(
            carry, saved, stops.times[-1]
        )
        assert end is not None
        only_end, failed = not self.rows and stops.saves.size == 1, progress.status != 0
        end = end._replace(y=None if only_end else _nan_where(failed, end.y))
        undefined = ~failed & has_nan(observed)
        status = jnp.where(undefined, Status.OBSERVED_NAN.value, progress.status)
        counts, events = progress[3:], self.stepper.occurrences(carry)
        return Outcome(ys, status, *counts, observed, end, events)

    def _at_save_times(
        self, first: Any, rows: Any, last: Any, progress: Progress
    ) -> Any:
        """Past its last stop, a path stays as it ended, or is NaN if it failed."""
        stops = jax.tree.map(jnp.asarray, self.rules.stops)
        filled = stops.rows[progress.segment] + stops.saved[progress.segment].astype(
            np.int32
        )
        reached = stops.saves < jnp.minimum(filled, self.rows)

        def leaf(first: Array, rows: Array, last: Array) -> Array:
            last = jnp.where(progress.status == 0, last, np.nan)[None]
            rows = jnp.concatenate([rows, last])[
                jnp.where(reached, stops.saves, self.rows)
            ]
            return by_lane(stops.saves < stops.first_row, first[None], rows)

        return jax.tree.map(leaf, first, rows, last)


def _nan_where(flag: Bool[Array, ""], tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(flag, np.nan, x), tree)


def _longest(
    span: float, share: float, dtmin: Any, dtmax: Any, controller: Any, max_steps: int
) -> float:
    if dtmax is not None:
        dtmax = as_positive("dtmax", as_float("dtmax", dtmax))
        expected = "dtmin must not exceed dtmax"
        return require(
            dtmax, dtmin is None or dtmin <= dtmax, expected, dtmin=dtmin, dtmax=dtmax
        )
    if controller is not None:
        return math.inf
    # The default must not itself use up the steps that are allowed.
    return max(max(share, 4 / max_steps) * span, dtmin or 0)


def _checked(controller: Any, previsible: bool) -> diffrax.AbstractStepSizeController:
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        return controller if previsible else NoSkipController(controller)
    if not isinstance(controller, PrevisibleController):
        raise TypeError(
            "controller must be an adaptive controller or a PrevisibleController, "
            f"but got {describe(controller)}; for fixed steps pass dt alone."
        )
    return controller


def _resolution(sde: AbstractSDE, shortest: float, stops: Stops) -> float:
    """Halving a step just above the floor goes below it, as do close stops."""
    if is_traced(stops):
        return shortest / 2
    gaps = np.diff(stops.times)
    return float(gaps[gaps > finest_step(sde)].min(initial=shortest)) / 2
