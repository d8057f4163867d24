"""An ensemble of paths in one call."""

from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks import as_count, is_traced
from ..brownian import Stream
from ..diagnostics import Checks, check_run, report_failures
from ..engine import (
    DEFAULT_MAX_STEPS,
    AdaptiveSteps,
    FixedSteps,
    Watch,
    break_times,
    count_steps,
    default_batch_size,
    even_batch_size,
    map_paths,
    queue_length,
    read_inputs,
    save_times,
)
from ..equations import AbstractSDE, check_sde, choose_solver
from ..stepping import name_of
from ._plot import plot_ensemble

_MAX_BYTES = 2**32


class Simulation(eqx.Module):
    """What `simulate` returns.

    Attributes:
        ts: The save times.
        ys: The states, with axes [path, time, ...] on each leaf.
        failed: For each path, whether it failed or left the finite numbers.
        accepted_steps: For each path, the steps that it took.
        rejected_steps: For each path, the steps that it tried and gave up.
        solver: The name of the solver that was used.
        checks: With fixed steps, whether they were stable and fine enough to trust. This
            is how to learn it under `jax.jit`, where there can be no warning.
        observed: What `observe` found, in its structure, with a first axis over paths.
    """

    ts: Float[Array, " times"]
    ys: PyTree[Float[Array, "paths times ..."]]
    failed: Bool[Array, " paths"]
    accepted_steps: Int[Array, " paths"]
    rejected_steps: Int[Array, " paths"]
    solver: str = eqx.field(static=True)
    checks: Checks | None = None
    observed: PyTree[Array] = None

    def plot(self, paths: int = 5, panels: int = 6) -> Any:
        """A matplotlib figure: a few `paths` over quantile bands, for each coordinate.

        With one save time it shows histograms. Failed paths are left out, and so are
        coordinates past the first `panels`. This needs the "plot" extra.
        """
        return plot_ensemble(self.ts, self.ys, self.failed, paths, panels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than some of the fields."""
        for name, value in ({"checks": None, "observed": None} | state).items():
            object.__setattr__(self, name, value)


def simulate(
    sde: AbstractSDE,
    solver: diffrax.AbstractSolver | None = None,
    *,
    key: PRNGKeyArray | int,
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
) -> Simulation:
    """Simulate independent paths of an SDE, with fixed or adaptive steps.

    The noise of path i depends on `key` and i alone, not on `paths`, `batch_size` or
    `mesh`; use `convergence` to run different solvers or steps on the same paths. Saved
    states are step values, never interpolated. The call can be jitted, vmapped, and
    differentiated in either mode.

    Args:
        sde: The equation.
        solver: Ours or Diffrax's. None chooses one from the structure of the noise.
        key: One JAX key, or an integer seed.
        paths: How many paths. With `per_path`, by default the length of its leaves.
        dt: The longest fixed step. The steps are the fewest equal ones that are no
            longer, cut at the save times. With adaptive steps, the first one.
        rtol: The relative tolerance of each adaptive step. Either tolerance selects
            adaptive steps, and one left out is zero.
        atol: The absolute tolerance of each adaptive step.
        ts: The save times, sorted from t0 to t1. None saves t1 alone.
        controller: In place of tolerances, a `PrevisibleController`, or an adaptive
            controller, which is given no-skip control.
        dtmin: Adaptive steps this short are kept whatever their error, and the noise is
            resolved no further. Without it, a path fails if it needs a step under 2⁻²⁰
            of the span. A `controller` needs its own `dtmin`, no less than this one.
        max_steps: The most adaptive steps of one path, rejected ones included.
        throw: Raise if a path fails or leaves the finite numbers. If False, read
            `.failed`; the states that a failed path did not reach are not finite.
        batch_size: How many paths to run together, if not a number that fits in cache.
        mesh: Devices to share the paths between; see `device_mesh`.
        progress: Show a bar once an eager run has lasted two seconds.
        max_bytes: Refuse at once to save more than this (4 GiB by default).
        quasi: Use scrambled Sobol points, with fixed steps. Each path has the right law,
            but the paths are spread evenly and not independent. Means converge faster,
            best with a power of two of paths, and the usual standard error does not
            apply: `expectation` gives one.
        dtmax: The longest adaptive step. By default that is 1/128 of the span if a field
            depends on time, so that a short pulse is seen, or if paths stop at a barrier.
            Otherwise it is 1/8.
        per_path: `{"y0": starts, "args": {"sigma": sigmas}}`, whose leaves have a leading
            axis over the paths and replace the equation's own. Either key, and any part
            of either, may be left out or None.
        observe: An observer from `diffrax_sig.observe`, or a pytree of them. They are
            computed inside the loop, and their results are in `.observed`.
    """
    check_sde(sde)
    sde, inputs, paths = read_inputs(sde, per_path, paths)
    tolerances = rtol is not None or atol is not None
    variable = tolerances or controller is not None
    if not variable and dt is None:
        raise ValueError(
            "simulate needs dt for fixed steps, or rtol and atol for adaptive ones."
        )
    if tolerances and controller is not None:
        raise ValueError(
            "simulate got both tolerances and a controller; pass only one."
        )
    for name, bound in (("dtmin", dtmin), ("dtmax", dtmax)):
        if not variable and bound is not None:
            raise ValueError(
                f"{name} bounds adaptive steps, but got neither rtol nor atol."
            )
    if variable and quasi:
        raise ValueError(
            "quasi=True needs fixed steps, but got adaptive ones; pass dt alone."
        )
    own = inputs and inputs.args
    # A named solver keeps its steps, and so its paths for a key.
    breaks = break_times(sde, found=variable or solver is None, per_path=own)
    adaptive = tolerances or isinstance(
        controller, diffrax.AbstractAdaptiveStepSizeController
    )
    solver = choose_solver(sde, solver, adaptive=adaptive, previsible=variable)
    times = save_times(sde, ts)
    watch = None if observe is None else Watch.of(observe, sde, times)
    breaks = watch.with_jump_times(sde, breaks, own) if watch else breaks
    _check_output(sde, paths, times.size, max_bytes)
    stream = Stream.from_key(key)

    steps = 1 if dt is None else count_steps(sde, dt)
    if batch_size is None:
        batch_size = (
            queue_length(sde) if variable else default_batch_size(sde.size, steps)
        )
    batch_size = even_batch_size(paths, as_count("batch_size", batch_size), mesh)
    if variable:
        solve = AdaptiveSteps.of(
            sde,
            solver,
            times,
            stream,
            rtol=rtol,
            atol=atol,
            controller=controller,
            dt=None if dt is None else abs(dt),
            dtmin=dtmin,
            dtmax=dtmax,
            breaks=breaks,
            max_steps=max_steps,
            stop_on_failure=throw,
            watch=watch,
            inputs=inputs,
        )
        steps = max_steps
    else:
        solve = FixedSteps.of(
            sde,
            solver,
            steps,
            times,
            stream,
            batch_size,
            breaks=breaks,
            quasi=quasi,
            watch=watch,
            inputs=inputs,
        )
    outcome = map_paths(
        solve,
        paths,
        batch_size=batch_size,
        work_per_path=(steps + times.size) * sde.size,
        outputs_per_path=times.size * sde.size,
        mesh=mesh,
        progress=progress,
        stop_on_failure=throw,
    )
    found, checks = (outcome.ys, outcome.observed), None
    counts = outcome.accepted, outcome.rejected
    if isinstance(solve, FixedSteps) and outcome.probed:
        checks, counts = (
            check_run(solve, outcome.probed, paths),
            solve.counts(outcome.status),
        )
    if throw:
        found = report_failures(outcome._replace(ys=found), paths, checks)
    if checks:
        checks.warn()
    fields = times, *found, outcome.status != 0, *counts
    # Tracers put together keep each other's unused tangents, which scan cannot take.
    fields = (
        jax.tree.map(jax.device_put, fields)
        if is_traced(fields)
        else jax.device_put(fields)
    )
    times, ys, observed, failed, accepted, rejected = fields
    name = name_of(solver)
    return Simulation(times, ys, failed, accepted, rejected, name, checks, observed)


def _check_output(sde: AbstractSDE, paths: int, saves: int, limit: int) -> None:
    counters = 12  # A path's status and its two step counts.
    size = paths * (saves * sum(y.nbytes for y in jax.tree.leaves(sde.y0)) + counters)
    if size > as_count("max_bytes", limit, most=2**62):
        raise ValueError(
            f"{paths} paths at {saves} save times take {size / 2**30:.3g} GiB, over the "
            f"limit of {limit / 2**30:.3g} GiB; save fewer, or raise max_bytes."
        )
