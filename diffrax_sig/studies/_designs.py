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
from ..backend import LaneStep, from_cells
from ..brownian import BrownianGrid, BrownianTree, CellNoise, Drawn, OneStep, Stream
from ..engine import (
    DEFAULT_MAX_STEPS,
    AdaptiveSteps,
    CellFeed,
    Outcome,
    PathFeed,
    Schedule,
    Status,
    Stepper,
    break_times,
    check_steps,
    default_batch_size,
    even_batch_size,
    finest_step,
    grid_for,
    make_schedule,
    map_paths,
    march,
    needs_tree,
    queue_length,
    richest_levy_area,
    save_times,
    status_of,
    tree_for,
)
from ..equations import AbstractSDE
from ..signature import SpaceSpaceLevyArea, SwingLevyArea, join
from ..stepping import for_step, traits_of

Solver = diffrax.AbstractSolver


def _settings(name: str, values: Any) -> list[Any]:
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty sequence, but got {describe(values)}."
        )
    return array.tolist()


class ByTolerance:
    """Adaptive solves, on trees of one type."""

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
        self.on_tree = any(map(needs_tree, solvers))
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
            breaks=break_times(self.sde, found=True),
            levy_area=self.levy_area if coupled else None,
            on_tree=self.on_tree and coupled,
        )
        batch = even_batch_size(self.paths, queue_length(self.sde), None)
        work, size = DEFAULT_MAX_STEPS, self.sde.size
        return map_paths(
            solve,
            self.paths,
            batch_size=batch,
            work_per_path=work,
            outputs_per_path=size,
        )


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
        on_tree = any(traits_of(x).inner_times for x in solvers)
        on_tree = on_tree or not self._cells_end_on_breaks()
        self.tree_type = richest_levy_area(solvers) if on_tree else None
        if self.tree_type is SpaceSpaceLevyArea:
            raise ValueError(
                "A solver that reads the Lévy area needs a grid, but breaks lie inside its "
                "cells or another solver samples in its steps; choose counts whose "
                "steps end on breaks, or pass reference=diffrax_sig.SPaRK()."
            )

    def _schedule(self, steps: int) -> Schedule:
        sde = self.sde
        return make_schedule(sde, steps, save_times(sde, None), sde.breaks)

    def _cells_end_on_breaks(self) -> bool:
        return len(self._schedule(self.finest).starts) == self.finest

    def solve(self, solver: Solver, steps: int, coupled: bool = True) -> Outcome:
        sde, traits = self.sde, traits_of(solver)
        cells, schedule = self.finest if coupled else steps, self._schedule(steps)
        span, brownian = abs(sde.t1 - sde.t0), None
        if self.tree_type is not None and (coupled or traits.inner_times):
            tol = max(span / 4 / cells, finest_step(sde) / 16)
            brownian = tree_for(sde, self.tree_type, tol, self.stream)
        elif traits.reads_cells or traits.levy_area is SwingLevyArea:
            cells = cells if len(schedule.starts) == steps else self.finest
            brownian = grid_for(sde, solver, np.int32(cells), self.stream)
        if brownian is not None and len(schedule.starts) == steps:
            solver = for_step(solver, cells=np.asarray(cells // steps, np.int32))
        times = np.append(schedule.starts, schedule.ends[-1]).astype(float)
        firsts = np.round((times - times[0]) / span * cells)
        if not coupled:
            firsts = np.arange(len(times))
        schedule = schedule._replace(
            counters=firsts[:-1].astype(np.int32), slots=firsts[1:].astype(np.int32)
        )
        solve = _CoupledSteps(
            Stepper.of(sde, solver, span / steps),
            schedule.padded(4096),
            np.asarray([len(schedule.starts), firsts[-1]], np.int32),
            self.stream,
            brownian,
        )
        batch = even_batch_size(self.paths, default_batch_size(sde.size), None)
        return map_paths(
            solve,
            self.paths,
            batch_size=batch,
            work_per_path=cells * sde.size,
            outputs_per_path=sde.size,
        )


class _JoinedFeed(CellFeed):
    """Step k is the Chen product of the cells from its `counters` up to its `slots`."""

    cells: Int[Array, ""]

    def draw(self, state: Any, k: Array, t0: Array, t1: Array) -> tuple[Any, None]:
        first, last = (jnp.asarray(x)[k] for x in self.schedule[2:4])
        h = (t1 - t0) / (last - first).astype(t0.dtype)
        cell = lambda drawn, h: self.oriented(self.noise.draw(drawn, 0, h))

        def numbers(j: Array) -> Drawn:
            index = j if self.direction > 0 else self.cells - 1 - j
            return Drawn.of(lambda stream: cell(stream, h), self.streams, index)

        nothing = lambda _, drawn, h: jax.tree.map(jnp.zeros_like, cell(drawn, h))
        extend = lambda total, _, drawn, h: join(total, cell(drawn, h))
        step, total = LaneStep.of(extend, nothing, None, numbers(first), h)
        total = jax.lax.fori_loop(
            first, last, lambda j, x: step(x, None, numbers(j), h), total
        )
        return step.lanes_last(total), None

    def path(self, drawn: Any, t0: Array, t1: Array) -> OneStep:
        return OneStep(t0, t1, from_cells(drawn))


class _CoupledSteps(eqx.Module):
    """Solves in `counts[0]` steps, on a path of `counts[1]` cells or on `brownian`."""

    stepper: Stepper
    schedule: Schedule
    counts: Int[Array | np.ndarray, " 2"]
    stream: Stream
    brownian: BrownianGrid | BrownianTree | None

    def __call__(self, indices: Int[Array, " paths"]) -> Outcome:
        sde, streams = self.stepper.sde, self.stream.child(indices)
        if self.brownian is None:
            noise = CellNoise(sde.noise_shape, traits_of(self.stepper.solver).levy_area)
            feed = _JoinedFeed(
                self.schedule, noise, streams, sde.direction, self.counts[1]
            )
        else:
            feed = PathFeed(self.schedule, self.brownian, streams, sde.direction)
        carry = march(self.stepper, feed, self.counts[0])[0]
        status = status_of(
            (~jax.vmap(all_finite)(carry.y), Status.NOT_FINITE),
            (~carry.ok, Status.SOLVER_FAILED),
        )
        ys = jax.tree.map(lambda y: y[:, None], carry.y)
        return Outcome(ys, status, jnp.full_like(status, self.counts[0]), 0 * status)
