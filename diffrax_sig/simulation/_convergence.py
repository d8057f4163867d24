"""Measuring how fast solvers converge on an SDE."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._checks import as_count, describe, is_traced
from ..brownian._grid import BrownianGrid
from ..brownian._stream import Stream
from ..brownian._views import Retraced
from ..signature._increments import flatten
from ._choice import choose_solver, levy_area_of, name_of
from ._ensemble import default_batch_size, even_batch_size, map_paths
from ._problem import AbstractSDE, check_sde
from ._progress import progress_bar
from ._schedule import check_steps, ordered_ends
from ._stepper import Stepper
from ._study import Convergence, SolverConvergence

Solvers = Mapping[str, diffrax.AbstractSolver] | Sequence[diffrax.AbstractSolver]


def convergence(
    sde: AbstractSDE,
    solvers: Solvers | diffrax.AbstractSolver,
    *,
    key: PRNGKeyArray | int,
    paths: int,
    steps: Sequence[int] | None = None,
    observable: Callable[[PyTree[Array]], PyTree[Array]] | None = None,
    reference: diffrax.AbstractSolver | None = None,
    refinement: int = 16,
    progress: bool = True,
) -> Convergence:
    check_sde(sde)
    named = _named(sde, solvers)
    reference = choose_solver(sde, reference, adaptive=False)
    paths, refinement = (
        as_count("paths", paths, least=2),
        as_count("refinement", refinement, least=2),
    )
    steps = sorted({as_count("steps", n) for n in np.atleast_1d(steps).tolist()})
    common = math.lcm(*steps)
    cells = common * math.ceil(refinement * steps[-1] / common)
    check_steps(sde, cells)
    stream = Stream.from_key(key)
    batch = even_batch_size(paths, default_batch_size(sde.size), None)

    def solve(solver, n, cells):
        one = _OnGrid(
            sde, solver, np.asarray(n, np.int32), np.asarray(cells, np.int32), stream
        )
        return jax.block_until_ready(
            map_paths(
                one,
                paths,
                batch_size=batch,
                work_per_path=2**11,
                mesh=None,
                progress=False,
            )
        )

    def values(ys):
        state = np.asarray(jax.vmap(flatten)(ys), np.float64)
        if observable is None:
            return state, state
        return state, np.asarray(
            jax.vmap(lambda y: flatten(observable(y)))(ys), np.float64
        )

    exact = values(solve(reference, cells, cells))
    results = {}
    for name, solver in named.items():
        rows = []
        for n in steps:
            got = values(solve(solver, n, cells))
            start = time.perf_counter()
            solve(solver, n, n)
            rows.append(
                (n, got[0] - exact[0], got[1] - exact[1], time.perf_counter() - start)
            )
        results[name] = SolverConvergence.of(rows)
    return Convergence(results, paths, f"{name_of(reference)} with {cells} steps")


def _named(sde: AbstractSDE, solvers: Any) -> dict[str, diffrax.AbstractSolver]:
    if isinstance(solvers, Mapping):
        return {k: choose_solver(sde, v, adaptive=False) for k, v in solvers.items()}
    solvers = solvers if isinstance(solvers, list | tuple) else [solvers]
    return {
        name_of(s): s for s in (choose_solver(sde, s, adaptive=False) for s in solvers)
    }


class _OnGrid(eqx.Module):
    sde: AbstractSDE
    solver: diffrax.AbstractSolver
    steps: Int[Array, ""]
    cells: Int[Array, ""]
    stream: Stream

    def __call__(self, index):
        sde = self.sde
        low, high = map(jnp.asarray, ordered_ends(sde))
        dt = (
            (high - low)
            / self.cells.astype(low.dtype)
            * (1 + 2 * float(jnp.finfo(low.dtype).eps))
        )
        path = BrownianGrid(
            low,
            high,
            dt,
            sde.noise_shape,
            self.stream.child(index),
            levy_area_of(self.solver),
        )
        path = path if sde.direction > 0 else Retraced(path)
        at = lambda k: (
            path.t0
            + (high - low) * (jnp.asarray(k, low.dtype) / self.steps.astype(low.dtype))
        )
        stepper = Stepper(sde, self.solver)
        advance = lambda k, carry: stepper.advance(carry, at(k), at(k + 1), path)
        return jax.lax.fori_loop(
            0, self.steps, advance, stepper.start(at(0), at(1), path)
        ).y
