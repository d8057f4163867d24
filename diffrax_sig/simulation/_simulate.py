"""An ensemble of paths in one call."""

from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks import is_traced
from .._numerics import built, unpickling
from ..backend import Backend, Mapped, on_device
from ..diagnostics import Checks, check_adaptive_run, check_run, report_failures, shown
from ..engine import DEFAULT_MAX_STEPS, FixedSteps, Outcome, Status
from ..equations import AbstractSDE, check_sde
from ..events import Occurrences, warn_of_full_records
from ._call import Call, planned
from ._counters import Counters
from ._plan import Plan, Problem, StepControl
from ._plot import plot_ensemble
from ._state import Endpoint, SimulationState, noise_of
from ._summary import summary

_MAX_BYTES = 2**32


class Simulation(eqx.Module):
    """What `simulate` returns. Printing it shows its main numbers.

    Attributes:
        ts: The save times.
        ys: The states, with axes [path, time, ...] on each leaf.
        failed: For each path, whether it failed or left the finite numbers.
        accepted_steps: For each path, the steps that it took.
        rejected_steps: For each path, the steps that it tried and gave up.
        solver: The name of the solver that was used.
        checks: Whether the steps were stable and fine enough to trust. This is how
            to learn it under `jax.jit`, where there can be no warning.
        observed: What `observe` found, in its structure, with a first axis over paths.
        backend: "native" or "xla", whichever ran the paths.
        events: For each of the equation's events, in their structure, its `.count` and
            its `.times`; see `events.Occurrences`.
    """

    ts: Float[Array, " times"]
    ys: PyTree[Float[Array, "paths times ..."]]
    failed: Bool[Array, " paths"]
    accepted_steps: Int[Array, " paths"]
    rejected_steps: Int[Array, " paths"]
    solver: str = eqx.field(static=True)
    checks: Checks | None = None
    observed: PyTree[Array] = None
    backend: Backend = eqx.field(static=True, default="xla")
    events: PyTree[Occurrences] = None
    # Leaves alone, so that runs with other steps or times have the same structure.
    _end: tuple[Any, ...] | None = eqx.field(default=None, repr=False)

    @property
    def state(self) -> SimulationState:
        """The paths at t1, from which `simulate(..., start=)` goes on."""
        if self._end is None:
            raise ValueError(
                "This Simulation has no state, since it was built by hand or pickled by "
                "a release that kept none; run simulate again."
            )
        return SimulationState.of(self._end, self.failed, self.solver)

    def plot(self, paths: int = 5, panels: int = 6) -> Any:
        """A matplotlib figure: a few `paths` over quantile bands, for each coordinate.

        With one save time it shows histograms. Failed paths are left out, and so are
        coordinates past the first `panels`. This needs the "plot" extra.
        """
        return plot_ensemble(self.ts, self.ys, self.failed, paths, panels)

    def __repr__(self) -> str:
        return shown(self, summary)

    __setstate__ = unpickling(
        checks=None, observed=None, events=None, _end=None, backend="xla"
    )


def simulate(
    sde: AbstractSDE,
    solver: diffrax.AbstractSolver | None = None,
    *,
    key: PRNGKeyArray | int | None = None,
    paths: int | None = None,
    dt: float | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    ts: ArrayLike | None = None,
    controller: diffrax.AbstractStepSizeController | None = None,
    dtmin: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    throw: bool = True,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    max_bytes: int = _MAX_BYTES,
    quasi: bool = False,
    dtmax: float | None = None,
    per_path: Mapping[str, PyTree] | None = None,
    observe: PyTree = None,
    start: SimulationState | None = None,
    backend: Backend | None = None,
) -> Simulation:
    """Simulate independent paths of an SDE, with fixed or adaptive steps.

    The noise of path i depends on `key` and i alone, not on `paths`, `batch_size` or
    `mesh`; use `convergence` to run different solvers or steps on the same paths. Saved
    states are step values, never interpolated. The call can be jitted, vmapped, and
    differentiated in either mode.

    Args:
        sde: The equation.
        solver: Ours or Diffrax's. None chooses one from the structure of the noise.
        key: One JAX key, or an integer seed. It is needed unless `start` is given.
        paths: How many paths. With `per_path`, by default the length of its leaves.
        dt: The longest fixed step. The steps are the fewest equal ones that are no
            longer, cut at the save times. With adaptive steps, the first one.
        rtol: The relative tolerance of each adaptive step. Either tolerance selects
            adaptive steps, and one left out is zero.
        atol: The absolute tolerance of each adaptive step.
        ts: The save times, sorted from t0 to t1. None saves t1 alone.
        controller: In place of tolerances, a `PrevisibleController`, or an adaptive
            controller, which is wrapped in a `NoSkipController`.
        dtmin: Adaptive steps this short are kept whatever their error, and the noise is
            resolved no further. Without it, a path fails if it needs a step under 2⁻²⁰
            of the span. A `controller` needs its own `dtmin`, no less than this one.
        max_steps: The most adaptive steps of one path, rejected ones included.
        throw: Raise if a path fails or leaves the finite numbers. If False, read
            `.failed`; the states that a failed path did not reach are not finite.
        batch_size: How many paths XLA runs together, if not a number that fits in cache.
        mesh: Devices to share the paths between; see `device_mesh`.
        progress: Show a bar once a run outside `jax.jit` has lasted two seconds.
        max_bytes: Refuse at once to save and observe more than this (4 GiB by default).
        quasi: Use scrambled Sobol points, with fixed steps. Each path has the right law,
            but the paths are spread evenly and not independent. Means converge faster,
            best with a power of two of paths, and the usual standard error does not
            apply: `expectation` gives one.
        dtmax: The longest adaptive step. By default that is 1/128 of the span if the
            equation depends on time, so that a short pulse is seen, or if paths stop at a
            barrier. Otherwise it is 1/8.
        per_path: `{"y0": starts, "args": {"sigma": sigmas}}`, whose leaves have a leading
            axis over the paths and replace the equation's own. Either key, and any part
            of either, may be left out or None.
        observe: An observer from `diffrax_sig.observe`, or a pytree of them. They are
            computed inside the loop, and their results are in `.observed`.
        start: An earlier run's `.state`. Its paths go on from there to this equation's
            t1, whatever its t0 and y0, with its args and the earlier run's noise. So
            leave out `key` and `paths`. Observers and events go on where they were.
        backend: "native" compiles a whole path into one vector kernel, which runs on every
            core of a CPU, and refuses what it cannot run. "xla" runs anything, on any
            device. None takes the faster one that can run this call.
    """
    control = StepControl(dt, rtol, atol, controller, dtmin, dtmax, max_steps, quasi)
    check_sde(sde)
    if start is None and key is None:
        raise TypeError("simulate needs a key, or start= to go on from an earlier run.")
    call = Call(sde, solver, control, paths, ts, batch_size, mesh, throw, max_bytes)
    problem, plan = planned(call, key, per_path, observe, start)
    return _report(sde, problem, plan, plan.run(backend, progress))


def _report(sde: AbstractSDE, problem: Problem, plan: Plan, run: Mapped) -> Simulation:
    """Raise or warn of what went wrong, and put the results on the device."""
    solve, paths, outcome, end = plan.solve, plan.paths, run.each, run.each.end
    assert end is not None
    if problem.start is not None:
        outcome = _with_earlier_failures(outcome, problem.start.failed)
    found = outcome.ys, outcome.observed, end.y, outcome.events
    counts, earlier = (outcome.accepted, outcome.rejected), _earlier(sde, problem.start)
    if isinstance(solve, FixedSteps):
        probed = run.sampled.with_farthest(outcome.ys if end.y is None else end.y)
        checks = check_run(solve, probed, paths, run.backend, earlier)
        counts = solve.counts(outcome.status)
    else:
        times = problem.sde.t0, problem.times, problem.sde.t1
        checks = check_adaptive_run(solve, outcome, times, run.backend, earlier)
    if plan.throw:
        found = report_failures(outcome._replace(ys=found), paths, checks)
    Checks.warn(checks)
    warn_of_full_records(outcome.events)
    fields = problem.times, *found[:2], found[3], outcome.status != 0, *counts
    ts, ys, observed, events, failed, accepted, rejected = on_device(fields)
    end = ys if end.y is None else found[2], *end[1:], *_place(problem.sde, plan.used)
    return built(
        Simulation,
        ts=ts,
        ys=ys,
        failed=failed,
        accepted_steps=accepted,
        rejected_steps=rejected,
        solver=problem.name,
        checks=checks,
        observed=observed,
        backend=run.backend,
        events=events,
        _end=end,
    )


def _earlier(sde: AbstractSDE, start: SimulationState | None) -> tuple[float, int]:
    """Bounds on the time and the steps of the runs before this one."""
    if start is None:
        return 0.0, 0
    origin = sde.t0 if sde.direction * (start.t - sde.t0) > 0 else 0.0
    return abs(start.t - origin), noise_of(start)[1]


def _with_earlier_failures(outcome: Outcome, failed: Bool[Array, " paths"]) -> Outcome:
    xp: Any = jnp if is_traced(outcome.status, failed) else np
    failed = xp.asarray(failed)[: len(outcome.status)]
    cause = np.int32(Status.FAILED_EARLIER)
    return outcome._replace(status=xp.where(failed, cause, outcome.status))


def _place(sde: AbstractSDE, used: Counters) -> tuple[Any, Any]:
    """The words of a run's stream, and of its `Endpoint`."""
    xp: Any = jnp if is_traced(used.stream) else np
    key = xp.array([xp.asarray(word) for word in used.stream])
    return key, Endpoint(sde.t1, sde.direction, used.cells, used.cuts).as_words()
