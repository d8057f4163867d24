"""An ensemble of paths in one call."""

import enum
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks import as_count, is_traced
from ..brownian._stream import Stream
from ._choice import choose_solver, name_of
from ._ensemble import default_batch_size, even_batch_size, map_paths
from ._fixed import FixedSteps
from ._outcome import report_failures
from ._problem import AbstractSDE, check_sde
from ._schedule import count_steps, make_schedule, save_times

MAX_OUTPUT_BYTES = 2**32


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
    ts: ArrayLike | None = None,
    throw: bool = True,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    max_output_bytes: int = MAX_OUTPUT_BYTES,
) -> Simulation:
    check_sde(sde)
    solver = choose_solver(sde, solver, adaptive=False)
    paths = as_count("paths", paths)
    times = save_times(sde, ts)
    steps = count_steps(sde, dt)
    batch = even_batch_size(paths, batch_size or default_batch_size(sde.size), mesh)
    one = FixedSteps.of(sde, solver, steps, times, Stream.from_key(key), batch)
    out = map_paths(
        one,
        paths,
        batch_size=batch,
        work_per_path=steps * sde.size,
        mesh=mesh,
        progress=progress,
    )
    ys = report_failures(out) if throw else out.ys
    return Simulation(
        jnp.asarray(times),
        ys,
        out.status != 0,
        out.accepted,
        out.rejected,
        name_of(solver),
    )
