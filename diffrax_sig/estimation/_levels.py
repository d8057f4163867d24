"""Sampling levels from Python, in rounds of bounded time and memory."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Iterable, Iterator

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int
from tqdm import tqdm

from .._checks import is_traced
from ..backend import compiled, device_count, map_reduce
from ..engine import check_steps
from ..equations import AbstractSDE
from ._batches import Batch, Round
from ._moments import Moments

# A round returns to Python after about this many updates of one coordinate a device.
_WORK_PER_ROUND = 2**25
_NUMBERS_PER_ROUND = 2**14
_MOST_SLOTS = 128
_MOST_SAMPLES = 2**32
_LARGEST_POOLED = np.float64(1e70)
# Sobol's stack is sized for the first of these that a level fits in.
_STEP_BOUNDS = (2**11, 2**24)

NOT_TRACEABLE = (
    "mlmc chooses its levels from the samples, so it cannot run under jax.jit, jax.vmap "
    "or jax.grad; use diffrax_sig.expectation, or sensitivities=True for derivatives."
)


class NotFinite(RuntimeError):
    """A path, its payoff or a derivative left the finite numbers."""


@dataclasses.dataclass(eq=False)
class Tally:
    """What is known of one level.

    Attributes:
        before: The fine steps before each knot.
        paths: How many make a sample. The coarsest level has 1.
        payoffs: Of the first fine path alone.
        corrections: Fine minus coarse.
    """

    before: Int[np.ndarray, " knots"]
    paths: int
    quasi: bool
    payoffs: Moments
    corrections: Moments
    seconds: float = 0.0

    @functools.cached_property
    def steps(self) -> int:
        return int(self.before[-1])

    @property
    def samples(self) -> Moments:
        """The level's term in the estimate."""
        return self.payoffs if self.paths == 1 else self.corrections

    @property
    def count(self) -> int:
        return self.payoffs.count

    @property
    def variance_of_mean(self) -> np.ndarray:
        samples = self.samples
        return (
            samples.sobol_variance if self.quasi else samples.variance / samples.count
        )

    @property
    def margin(self) -> float:
        """The factor by which that variance is raised, in planning and in the result.

        The spread of a few scrambles is noisy, and sampling stops when it looks small.
        """
        return 4 / 3 if self.quasi else 1

    @functools.cached_property
    def solver_steps(self) -> int:
        """Of a sample, whose paths are fine and coarse in turn."""
        return sum(self.steps >> (path & 1) for path in range(self.paths))

    @functools.cached_property
    def cost(self) -> int:
        """Of a sample, in solver steps. Each draw of noise counts as one, and so do a
        path's start and its payoff. A timed cost would make a key's result vary.
        """
        return self.solver_steps + self.steps + 2 * self.paths

    def alone(self) -> "Tally":
        """The same level as the coarsest one."""
        return dataclasses.replace(self, paths=1)


Plan = list[tuple[Tally, float]]


@dataclasses.dataclass
class Sampler:
    """Adds samples to tallies, within a budget of solver steps."""

    sde: AbstractSDE
    batch: Batch
    mesh: Mesh | None
    budget: float
    bar: tqdm
    spent: int = 0

    def tally(self, before: np.ndarray, *, coupled: bool) -> Tally:
        check_steps(self.sde, before[-1])
        empty = Moments.empty(self.batch.outputs)
        paths = self.batch.coupling.paths if coupled else 1
        return Tally(before, paths, self.batch.quasi, empty, empty)

    def expect(self, plan: Plan) -> None:
        """Refuse a plan that is over budget."""
        total = self.spent + sum(max(n - x.count, 0) * x.solver_steps for x, n in plan)
        if not total <= self.budget or any(n > _MOST_SAMPLES for _, n in plan):
            raise ValueError(
                f"This rmse needs at least {total:.2g} solver steps, but "
                f"max_total_steps is {self.budget:.2g}; raise that, or rmse (the cost "
                "falls as its square, or somewhat more slowly with Sobol points)."
            )
        self.bar.total = max(self.bar.total or 0, total)

    def run(self, plan: Plan) -> None:
        """Bring each level to at least its count of samples."""
        self.expect(plan)
        lanes, devices = self.batch.lanes, device_count(self.mesh)
        slots = devices * max(
            1, min(_MOST_SLOTS, _NUMBERS_PER_ROUND // self.batch.outputs)
        )
        jobs = (
            (tally, number)
            for tally, count in plan
            for number in range(tally.count // lanes, math.ceil(count / lanes))
        )
        for some in self._rounds(jobs, slots):
            self._run_round(some, slots)

    def _rounds(self, jobs: Iterable[tuple[Tally, int]], slots: int) -> Iterator[list]:
        batch, devices = self.batch, device_count(self.mesh)
        width = batch.lanes * max(self.sde.size, batch.coupling.size)
        width *= batch.outputs if batch.sensitivities else 1
        some, work = [], 0
        for job in jobs:
            some.append(job)
            work += job[0].cost * width
            is_long = work >= devices * _WORK_PER_ROUND and len(some) % devices == 0
            if is_long or len(some) == slots:
                yield some
                some, work = [], 0
        if some:
            yield some

    def _run_round(self, jobs: list[tuple[Tally, int]], slots: int) -> None:
        lanes, start = self.batch.lanes, time.perf_counter()
        groups = [
            (tally, [number for _, number in group])
            for tally, group in itertools.groupby(jobs, lambda job: job[0])
        ]
        table = np.zeros((slots, self.batch.knots.size + 2), np.int32)
        ends = np.cumsum([len(numbers) for _, numbers in groups])
        for (tally, numbers), rows in zip(groups, np.split(table, ends), strict=False):
            rows[:, :-2], rows[:, -2], rows[:, -1] = tally.before, numbers, tally.paths
        steps = max(tally.steps for tally, _ in groups)
        bound = next(x for x in _STEP_BOUNDS if x >= steps) if self.batch.quasi else 0
        devices, batches = device_count(self.mesh), Round(self.batch, table, bound)  # pyright: ignore
        span = np.array([0, math.ceil(len(jobs) / devices)], np.int32)
        _, summaries = compiled(map_reduce, batches, span, slots // devices, self.mesh)
        if is_traced(summaries):
            raise TypeError(NOT_TRACEABLE)
        parts = np.split(np.asarray(summaries), ends)
        pace = (time.perf_counter() - start) / sum(x.cost * len(n) for x, n in groups)
        done = lanes * sum(x.solver_steps * len(numbers) for x, numbers in groups)
        self.spent += done
        self.bar.update(done)
        for (tally, _), part in zip(groups, parts, strict=False):
            _check_finite(part, tally.steps)
            tally.payoffs = tally.payoffs.extended(part[:, 1], lanes)
            if tally.paths > 1:
                tally.corrections = tally.corrections.extended(part[:, 0], lanes)
            tally.seconds += pace * tally.cost * len(part)


def _check_finite(summaries: np.ndarray, steps: int) -> None:
    if np.isnan(summaries).any():
        raise ValueError(
            f"payoff returned NaN for a finite state, on a level with {steps} step(s); "
            "define it for every state that the solver can reach, or raise base_steps."
        )
    # Pooling takes fourth powers, in float64.
    if not np.abs(summaries).max() < _LARGEST_POOLED:
        raise NotFinite(
            f"A path, its payoff or a sensitivity overflowed or became NaN on a level with "
            f"{steps} step(s): the solution explodes, a field or its derivative is not "
            "defined where the path went, or the steps are too long (raise base_steps, "
            "or use SDE(..., stiff=True))."
        )
