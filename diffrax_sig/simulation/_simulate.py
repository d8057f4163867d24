"""An ensemble of paths in one call."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks import as_count
from ..brownian._stream import Stream
from ._adaptive import DEFAULT_MAX_STEPS, AdaptiveSteps, queue_length
from ._choice import choose_solver, name_of
from ._ensemble import default_batch_size, even_batch_size, map_paths
from ._fixed import FixedSteps
from ._outcome import report_failures
from ._problem import AbstractSDE, check_sde
from ._schedule import count_steps, save_times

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
    """

    ts: Float[Array, " times"]
    ys: PyTree[Float[Array, "paths times ..."]]
    failed: Bool[Array, " paths"]
    accepted_steps: Int[Array, " paths"]
    rejected_steps: Int[Array, " paths"]
    solver: str = eqx.field(static=True)


def simulate(
    sde: AbstractSDE,
    solver: diffrax.AbstractSolver | None = None,
    *,
    key: PRNGKeyArray | int,
    paths: int,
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
        paths: How many paths.
        dt: The longest fixed step. The steps are the fewest equal ones that are no
            longer, cut at the save times. With adaptive steps, the first one.
        rtol: The relative tolerance of each adaptive step. Either tolerance selects
            `NoSkipPIController` on a `BrownianTree`; one left out is zero.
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
    """
    check_sde(sde)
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
    if not variable and dtmin is not None:
        raise ValueError("dtmin bounds adaptive steps, but got neither rtol nor atol.")
    adaptive = tolerances or isinstance(
        controller, diffrax.AbstractAdaptiveStepSizeController
    )
    if solver is None:
        solver = choose_solver(sde, None, adaptive=variable)
    solver = choose_solver(sde, solver, adaptive=adaptive)
    paths, times = as_count("paths", paths), save_times(sde, ts)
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
            max_steps=max_steps,
            stop_on_failure=throw,
        )
        steps = solve.max_steps
    else:
        solve = FixedSteps.of(sde, solver, steps, times, stream, batch_size)
    outcome = map_paths(
        solve,
        paths,
        batch_size=batch_size,
        work_per_path=(steps + times.size) * sde.size,
        mesh=mesh,
        progress=progress,
        stop_on_failure=throw,
    )
    return Simulation(
        jnp.asarray(times),
        report_failures(outcome, paths) if throw else outcome.ys,
        outcome.status != 0,
        outcome.accepted,
        outcome.rejected,
        name_of(solver),
    )


def _check_output(sde: AbstractSDE, paths: int, saves: int, limit: int) -> None:
    counters = 12  # A path's status and its two step counts.
    size = paths * (saves * sde.size * sde.time_dtype.itemsize + counters)
    if size > as_count("max_bytes", limit, most=2**62):
        raise ValueError(
            f"{paths} paths at {saves} save times take {size / 2**30:.3g} GiB, over the "
            f"limit of {limit / 2**30:.3g} GiB; save fewer, or raise max_bytes."
        )
