"""The coupled solves of a convergence study."""

import math
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._checks import as_count, as_float, as_positive, describe
from .._numerics import all_finite
from ..brownian._stream import Stream
from ..signature._increments import Increment
from ._adaptive import AdaptiveSteps, queue_length
from ._ensemble import default_batch_size, even_batch_size, map_paths
from ._outcome import Outcome, Status, status_of
from ._paths import (
    finest_step,
    grid_for,
    needs_tree,
    oriented,
    richest_levy_area,
    tree_for,
)
from ._problem import AbstractSDE
from ._schedule import check_steps, save_times
from ._stepper import Stepper

Solver = diffrax.AbstractSolver


def _settings(name: str, values: Any) -> list[Any]:
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty sequence, but got {describe(values)}."
        )
    return array.tolist()


class ByTolerance:
    """Adaptive solves, on trees of one resolution."""

    def __init__(
        self,
        sde: AbstractSDE,
        stream: Stream,
        paths: int,
        tolerances: Any,
        refinement: int,
        dtmin: float | None,
        solvers: Sequence[Solver],
    ):
        self.levy_area = richest_levy_area(solvers)
        self.sde, self.stream, self.paths, self.dtmin = sde, stream, paths, dtmin
        values = _settings("tolerances", tolerances)
        checked = {
            as_positive("A tolerance", as_float("A tolerance", x)) for x in values
        }
        self.settings = sorted(checked, reverse=True)
        self.finest = self.settings[-1] / refinement
        self.describe_finest = f"at tolerance {self.finest:.3g}"

    def solve(self, solver: Solver, tolerance: float, coupled: bool = True) -> Outcome:
        ts = save_times(self.sde, None)
        solve = AdaptiveSteps.of(
            self.sde,
            solver,
            ts,
            self.stream,
            rtol=tolerance,
            atol=tolerance,
            dtmin=self.dtmin,
            levy_area=self.levy_area if coupled else None,
        )
        batch = even_batch_size(self.paths, queue_length(self.sde), None)
        outcome = map_paths(
            solve, self.paths, batch_size=batch, work_per_path=solve.max_steps
        )
        return jax.block_until_ready(outcome)


class BySteps:
    """Fixed-step solves. Coupled ones share the cells of the finest."""

    def __init__(
        self,
        sde: AbstractSDE,
        stream: Stream,
        paths: int,
        steps: Any,
        refinement: int,
        solvers: Sequence[Solver],
    ):
        self.sde, self.stream, self.paths = sde, stream, paths
        on_tree = any(map(needs_tree, solvers))
        self.tree_type = richest_levy_area(solvers) if on_tree else None
        self.settings = sorted(
            {as_count("A step count", n) for n in _settings("steps", steps)}
        )
        common, wanted = math.lcm(*self.settings), refinement * self.settings[-1]
        if common > 64 * wanted:
            raise ValueError(
                f"The step counts {self.settings} share a path only on a grid of {common} "
                "cells; choose counts that divide one another, such as powers of two."
            )
        self.finest = common * math.ceil(wanted / common)
        self.describe_finest = f"with {self.finest} steps"
        check_steps(sde, self.finest)

    def solve(self, solver: Solver, steps: int, coupled: bool = True) -> Outcome:
        counts = jnp.asarray([steps, self.finest if coupled else steps], np.int32)
        tree_type = self.tree_type if coupled or needs_tree(solver) else None
        solve = _EqualSteps(self.sde, solver, counts, self.stream, tree_type)
        batch = even_batch_size(self.paths, default_batch_size(self.sde.size), None)
        work = self.finest * self.sde.size
        return jax.block_until_ready(
            map_paths(solve, self.paths, batch_size=batch, work_per_path=work)
        )


class _EqualSteps(eqx.Module):
    """Solves in `counts[0]` steps on a path of `counts[1]` cells. Both are traced.

    The path is a grid, unless `tree_type` gives the increments of a tree.
    """

    sde: AbstractSDE
    solver: Solver
    counts: Int[Array, " 2"]
    stream: Stream
    tree_type: type[Increment] | None = eqx.field(static=True)

    def __call__(self, indices: Int[Array, " paths"]) -> Outcome:
        return jax.vmap(lambda index: self._solve(self.stream.child(index)))(indices)

    def _solve(self, stream: Stream) -> Outcome:
        sde, (steps, cells) = self.sde, self.counts
        span = abs(sde.t1 - sde.t0)
        if self.tree_type is not None:
            tol = jnp.maximum(
                span / 4 / cells.astype(sde.time_dtype), finest_step(sde) / 16
            )
            path = tree_for(sde, self.tree_type, tol, stream)
        else:
            path = grid_for(sde, self.solver, cells, stream)
        path = oriented(sde, path)

        def node(k: Any) -> Array:
            share = jnp.asarray(k, sde.time_dtype) / steps.astype(sde.time_dtype)
            return path.t0 + (path.t1 - path.t0) * share

        stepper = Stepper(sde, self.solver)
        advance = lambda k, carry: stepper.advance(carry, node(k), node(k + 1), path)
        start = stepper.start(node(0), node(1), path)
        y, _, ok = jax.lax.fori_loop(jnp.int32(0), steps, advance, start)
        status = status_of(
            (~all_finite(y), Status.NOT_FINITE), (~ok, Status.SOLVER_FAILED)
        )
        return Outcome(jax.tree.map(lambda x: x[None], y), status, steps, jnp.int32(0))
