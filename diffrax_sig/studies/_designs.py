"""The coupled solves of a convergence study."""

import math
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from .._checks import as_count, as_float, as_positive, describe
from .._numerics import all_finite
from ..backend import (
    Backend,
    Job,
    Lanes,
    default_batch_size,
    even_batch_size,
    map_paths,
)
from ..brownian import (
    BrownianGrid,
    BrownianTree,
    CellNoise,
    JoinedSource,
    PathSource,
    Stream,
)
from ..engine import (
    DEFAULT_MAX_STEPS,
    AdaptiveSteps,
    Carry,
    Loop,
    Outcome,
    Schedule,
    Status,
    Stepper,
    break_times,
    check_steps,
    finest_step,
    grid_for,
    make_schedule,
    needs_tree,
    queue_length,
    richest_levy_area,
    save_times,
    status_of,
    tree_for,
    with_fault,
)
from ..equations import AbstractSDE
from ..events import check_solver_for_events, cuts_steps
from ..signature import SpaceSpaceLevyArea, SwingLevyArea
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
        backend: Backend | None,
    ):
        self.backend: Backend | None = backend
        self.levy_area = richest_levy_area(solvers)
        self.on_tree = any(map(needs_tree, solvers)) or cuts_steps(sde)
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
        size = self.sde.size
        job = Job(solve, self.paths, DEFAULT_MAX_STEPS, size, size, batch)
        return map_paths(job, self.backend).each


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
        backend: Backend | None,
    ):
        self.sde, self.stream, self.paths = sde, stream, paths
        self.backend: Backend | None = backend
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
        # Solves must agree on W at the time of a jump, which a tree knows.
        on_tree = any(traits_of(x).inner_times for x in solvers) or cuts_steps(sde)
        on_tree = on_tree or not self._cells_end_on_breaks()
        self.tree_type = richest_levy_area(solvers) if on_tree else None
        if self.tree_type is SpaceSpaceLevyArea:
            raise ValueError(
                "A solver that reads the Lévy area needs a grid, but breaks or events lie "
                "inside its cells, or another solver samples in its steps; choose counts "
                "whose steps end on breaks, or pass reference=diffrax_sig.SPaRK()."
            )

    def _schedule(self, steps: int) -> Schedule:
        sde = self.sde
        return make_schedule(sde, steps, save_times(sde, None), sde.breaks)

    def _cells_end_on_breaks(self) -> bool:
        return len(self._schedule(self.finest).starts) == self.finest

    def solve(self, solver: Solver, steps: int, coupled: bool = True) -> Outcome:
        sde, traits, is_cut = self.sde, traits_of(solver), cuts_steps(self.sde)
        check_solver_for_events(sde, solver)
        cells, schedule = self.finest if coupled else steps, self._schedule(steps)
        span, brownian = abs(sde.t1 - sde.t0), None
        if self.tree_type is not None and (coupled or traits.inner_times):
            tol = max(span / 4 / cells, finest_step(sde) / 16)
            brownian = tree_for(sde, self.tree_type, tol, self.stream)
        elif (traits.reads_cells or traits.levy_area is SwingLevyArea) and not is_cut:
            cells = cells if len(schedule.starts) == steps else self.finest
            brownian = grid_for(sde, solver, np.int32(cells), self.stream)
        if brownian is not None and len(schedule.starts) == steps and not is_cut:
            solver = for_step(solver, cells=np.asarray(cells // steps, np.int32))
        times = np.append(schedule.starts, schedule.ends[-1]).astype(float)
        firsts = np.round((times - times[0]) / span * cells)
        if not coupled:
            firsts = np.arange(len(times))
        stepper = Stepper.of(sde, solver, span / steps)
        steps, schedule = len(schedule.starts), schedule.padded()
        firsts = np.pad(
            firsts.astype(np.int32), (0, len(schedule.starts) - steps), "edge"
        )
        solve = _CoupledSteps(
            stepper, schedule, np.int32(steps), firsts, self.stream, brownian
        )
        batch = even_batch_size(self.paths, default_batch_size(sde.size), None)
        job = Job(solve, self.paths, cells, sde.size, sde.size, batch)
        return map_paths(job, self.backend).each


class _CoupledSteps(eqx.Module):
    """Solves on `brownian`, or else on cells, of which `firsts` precede each step."""

    stepper: Stepper
    schedule: Schedule
    steps: Any
    firsts: Any
    stream: Stream
    brownian: BrownianGrid | BrownianTree | None

    def __call__(self, indices: Int[Array, "*paths"]) -> tuple[Outcome, None]:
        sde, lanes = self.stepper.sde, Lanes.of(indices)
        streams = self.stream.child(indices), sde.direction, 0
        if self.brownian is None:
            noise = CellNoise(sde.noise_shape, traits_of(self.stepper.solver).levy_area)
            source = JoinedSource(*streams, noise, self.firsts, self.firsts[-1])
        else:
            source = PathSource(*streams, self.brownian)

        def finish(carry: Carry) -> Outcome:
            status = status_of(
                (~all_finite(carry.y), Status.NOT_FINITE),
                (~carry.ok, Status.SOLVER_FAILED),
            )
            ys = jax.tree.map(lambda y: y[None], carry.y)
            return Outcome(ys, with_fault(status, carry), self.steps, 0 * status)

        own = self.stepper.with_keys(None, self.stream, indices)
        loop = Loop(self.stepper, self.schedule.interval, source, lanes, own)
        return lanes.map(finish)(loop.run(self.steps)[0]), None
