"""From the arguments of `simulate` to a function of a batch of paths."""

from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks import as_count, is_traced
from .._numerics import replaced
from ..backend import (
    Backend,
    Job,
    Mapped,
    default_batch_size,
    even_batch_size,
    is_transforming,
    map_paths,
)
from ..brownian import Stream
from ..diagnostics import raised_if_stuck
from ..engine import (
    AdaptiveSteps,
    FixedSteps,
    Inputs,
    Outcome,
    Stages,
    break_times,
    count_steps,
    queue_length,
    save_times,
)
from ..equations import AbstractSDE, choose_solver
from ..events import EventGroup, check_events, with_event_warnings
from ..stepping import name_of, traits_of
from ._counters import ALL, Counters
from ._state import SimulationState, inputs_from


class StepControl(NamedTuple):
    """The arguments of `simulate` that choose the steps."""

    dt: float | None
    rtol: ArrayLike | None
    atol: ArrayLike | None
    controller: diffrax.AbstractStepSizeController | None
    dtmin: float | None
    dtmax: float | None
    max_steps: int
    quasi: bool

    @property
    def has_tolerances(self) -> bool:
        return self.rtol is not None or self.atol is not None

    @property
    def is_fixed(self) -> bool:
        return not self.has_tolerances and self.controller is None

    @property
    def reads_errors(self) -> bool:
        kind = diffrax.AbstractAdaptiveStepSizeController
        return self.has_tolerances or isinstance(self.controller, kind)

    def check(self) -> None:
        if self.is_fixed and self.dt is None:
            raise ValueError(
                "simulate needs dt for fixed steps, or rtol and atol for adaptive ones."
            )
        if self.has_tolerances and self.controller is not None:
            raise ValueError(
                "simulate got both tolerances and a controller; pass only one."
            )
        for name, bound in (("dtmin", self.dtmin), ("dtmax", self.dtmax)):
            if self.is_fixed and bound is not None:
                raise ValueError(
                    f"{name} bounds adaptive steps, but got neither rtol nor atol."
                )
        if self.quasi and not self.is_fixed:
            raise ValueError(
                "quasi=True needs fixed steps, but got adaptive ones; pass dt alone."
            )


class Problem(NamedTuple):
    """What is to be computed, checked and with its defaults filled in.

    Without `has_ts`, `times` holds t1 because the user gave none.
    """

    sde: AbstractSDE
    solver: diffrax.AbstractSolver
    times: Float[Array, " saves"]
    breaks: Float[np.ndarray, " breaks"]
    stages: Stages | None
    inputs: Inputs | None
    paths: int
    start: SimulationState | None
    has_ts: bool
    name: str

    @staticmethod
    def of(
        sde: AbstractSDE,
        solver: diffrax.AbstractSolver | None,
        control: StepControl,
        ts: ArrayLike | None,
        observe: PyTree,
        inputs: Inputs | None,
        paths: int,
        start: SimulationState | None,
    ) -> "Problem":
        own, varies = inputs and inputs.args, not control.is_fixed
        # A named solver keeps its steps, and so its paths for a key.
        breaks = break_times(sde, found=varies or solver is None, per_path=own)
        adaptive = control.reads_errors
        solver = choose_solver(sde, solver, adaptive=adaptive, previsible=varies)
        times = save_times(sde, ts)
        stages = None if observe is None else Stages.of(observe, sde, times)
        breaks = stages.with_jump_times(sde, breaks, own) if stages else breaks
        name, has_ts = name_of(solver), ts is not None
        if start is not None:
            inputs = inputs_from(start, own, stages, EventGroup.names(sde), name)
        return Problem(
            sde, solver, times, breaks, stages, inputs, paths, start, has_ts, name
        )

    def cuts(self) -> tuple[int, int]:
        """How many numbers the cuts of a schedule take, and whether the first is spare.

        A cut on an end of the span draws nothing. Where a run over a longer span would
        not have it, it is spare, and giving it no number keeps those of that run.
        """
        sde, times = self.sde, self.stages.times if self.stages else self.times
        count = times.size + len(self.breaks)
        if not self.has_ts and times.size == 1:
            return (0, 0) if count == 1 else (count, 1)
        if sde.direction < 0 or is_traced(times):
            return count, 0
        if not self.has_ts:  # Without breaks, t1 is the last.
            return count - (count == times.size), 0
        repeats = self.start is not None and self.times[0] == times.dtype.type(sde.t0)
        return count, int(repeats)

    @property
    def observed_bytes(self) -> int:
        """For one path."""
        observed = self.stages.result_bytes(self.sde) if self.stages else 0
        return observed + EventGroup.result_bytes(self.sde)


def check_output(
    sde: AbstractSDE, paths: int, saves: int, observed: int, limit: int
) -> None:
    """`observed` is in bytes for one path."""
    saved = saves * sum(y.nbytes for y in jax.tree.leaves(sde.y0))
    size = paths * (saved + observed + 12)  # With a status and two counts of steps.
    if size > as_count("max_bytes", limit, most=2**62):
        more = ", with what is observed," * bool(observed)
        raise ValueError(
            f"{paths} paths at {saves} save time{'s' * (saves != 1)}{more} take "
            f"{size / 2**30:.3g} GiB or more, over the limit of {limit / 2**30:.3g} "
            f"GiB; {'observe less' if observed > saved else 'save fewer'}, or raise "
            "max_bytes."
        )


class Plan(NamedTuple):
    """How it is computed. `steps`, `width` and `outputs` are as in `Job`.

    `used` is what this run and those before it take of their stream.
    """

    solve: FixedSteps | AdaptiveSteps
    paths: int
    batch_size: int
    steps: int
    width: int
    outputs: int
    mesh: Mesh | None
    throw: bool
    used: Counters

    @staticmethod
    def of(
        problem: Problem,
        control: StepControl,
        before: Counters,
        batch_size: int | None,
        mesh: Mesh | None,
        throw: bool,
    ) -> "Plan":
        sde, solver, times, breaks, stages, inputs, paths, start = problem[:8]
        fixed, size = control.is_fixed, sde.size
        steps = 1 if control.dt is None else count_steps(sde, control.dt)
        h = abs(sde.t1 - sde.t0) / steps
        check_events(sde, h * fixed, shared=inputs is None)
        if batch_size is None:
            batch_size = default_batch_size(size, steps) if fixed else queue_length(sde)
        batch_size = even_batch_size(paths, as_count("batch_size", batch_size), mesh)
        counters = (
            before if start is None else _offsets(problem, control, before, steps)
        )
        stream = counters.stream
        options: Any = {"breaks": breaks, "stages": stages, "inputs": inputs}
        if fixed:
            options["quasi"] = control.quasi
            solve = FixedSteps.of(
                sde, solver, steps, times, stream, batch_size, **options
            )
            if start is not None:
                solve = solve._replace(schedule=counters.shifted(solve.schedule))
        else:
            options |= control._asdict() | {"stop_on_failure": throw}
            options["dt"] = None if control.dt is None else abs(control.dt)
            del options["quasi"]
            solve = AdaptiveSteps.of(sde, solver, times, stream, **options)
            steps = control.max_steps
            if not (stages and stages.stops):  # A path that stops may need few.
                solve = solve.checked_against(steps, control.dtmax, throw)
        if start is not None and inputs is not None:
            solve = replaced(solve, stepper=inputs.with_room(solve.stepper))
        used = Counters(stream, ALL, 0)
        if isinstance(solve, FixedSteps) and solve.tree is None and not solve.quasi:
            cuts = counters.cuts + problem.cuts()[0]
            used = Counters(stream, counters.cells + steps, cuts)
        outputs = times.size * size + problem.observed_bytes // sde.time_dtype.itemsize
        return Plan(solve, paths, batch_size, steps, size, outputs, mesh, throw, used)

    def with_stream(self, stream: Stream) -> "Plan":
        """For a run that does not go on from another."""
        solve, used = (
            replaced(self.solve, stream=stream),
            self.used._replace(stream=stream),
        )
        return self._replace(solve=solve, used=used)

    def run(self, backend: Backend | None, progress: bool) -> Mapped:
        solve, paths, batch_size, steps, width, outputs, mesh, throw, _ = self
        sizes = paths, steps, width, outputs, batch_size
        has_failed = lambda outcome: throw and outcome.status.any()
        raises = throw and isinstance(solve, AdaptiveSteps) and is_transforming()
        rows, program = solve.inputs, solve
        if raises or rows is not None:
            program = _Path(replaced(solve, inputs=None), raises)
        job = Job(program, *sizes, mesh, progress, has_failed, rows=rows)
        run, stepper = map_paths(job, backend), solve.stepper
        sde, stages, outcome = stepper.sde, stepper.stages, run.each
        if not ((stages or sde.event_list) and is_traced(outcome)):
            return run
        # A later run marks what it makes of the memories, which so need no mark here.
        states, observed = (outcome.ys, outcome.end.y), outcome.observed
        if stages:
            states, observed = stages.with_warnings(sde, states, observed)
        found = states, observed, outcome.events
        (ys, y), observed, events = with_event_warnings(sde, rows and rows.args, found)
        outcome = outcome._replace(ys=ys, observed=observed, events=events)
        return run._replace(each=outcome._replace(end=outcome.end._replace(y=y)))


class _Path(NamedTuple):
    """Given its own rows alone, a path has no derivative in those of the others.

    With `raises`, a path that has run long and failed ends the kernel's whole run.
    """

    solve: FixedSteps | AdaptiveSteps
    raises: bool

    def __call__(
        self, indices: Array, rows: Inputs | None = None
    ) -> tuple[Outcome, Any]:
        inputs = rows and replaced(rows, is_picked=True)
        outcome, probed = replaced(self.solve, inputs=inputs)(indices)
        if self.raises and not indices.ndim:
            outcome = outcome._replace(status=raised_if_stuck(outcome.status))
        return outcome, probed


def _offsets(
    problem: Problem, control: StepControl, used: Counters, steps: int
) -> Counters:
    """For a run that goes on. Unless it draws a cell a step, it takes a whole stream."""
    if not control.is_fixed or control.quasi or traits_of(problem.solver).inner_times:
        return used.with_room(ALL, 0)
    cuts, spare_first = problem.cuts()
    used = used.with_room(steps, cuts + 1)
    return used._replace(cuts=max(used.cuts - spare_first, 0))
