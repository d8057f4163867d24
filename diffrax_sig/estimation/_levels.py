"""Sampling levels from Python, in rounds of bounded time and memory."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int
from tqdm import tqdm

from .._checks import is_traced
from ..backend import Backend, Job, device_count, map_paths
from ..brownian import Stream
from ..diagnostics import cause_of
from ..engine import FixedSteps, check_steps, save_times
from ..equations import AbstractSDE
from ..events import has_scores
from ._batches import FAILED, UNDEFINED, Batch, Round
from ._moments import MARGIN, SCRAMBLES, SUMMARY_ROWS, Moments
from ._pilot import Tuning

# A round returns to Python after about this many updates of one coordinate a device.
_WORK_PER_ROUND, _WORK_PER_SLOT = 2**25, 2**21
_NUMBERS_PER_ROUND = 2**19
_MOST_SLOTS, _MOST_BATCHES_PER_SLOT = 128, 32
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
        tuning: That of the payoff.
    """

    before: Int[np.ndarray, " knots"]
    paths: int
    quasi: bool
    payoffs: Moments
    corrections: Moments
    tuning: Tuning = dataclasses.field(default_factory=Tuning)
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
        return MARGIN if self.quasi else 1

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


class _Slot(NamedTuple):
    """Consecutive batches of a level."""

    tally: Tally
    first: int
    batches: int


@dataclasses.dataclass
class Sampler:
    """Adds samples to tallies, within a budget of solver steps.

    `backend` is the one that is asked for, and `ran` the one that last did.
    """

    sde: AbstractSDE
    batch: Batch
    stream: Stream
    mesh: Mesh | None
    backend: Backend | None
    budget: float
    bar: tqdm
    spent: int = 0
    ran: Backend = "xla"

    def tally(self, before: np.ndarray, *, coupled: bool) -> Tally:
        check_steps(self.sde, before[-1])
        empty = Moments.empty(self.batch.outputs)
        paths = self.batch.coupling.paths if coupled else 1
        tuning = self._tuning(int(before[-1]))
        return Tally(before, paths, self.batch.quasi, empty, empty, tuning)

    def _tuning(self, steps: int) -> Tuning:
        sde, stepper, payoff = self.sde, self.batch.stepper, self.batch.payoff
        if not (payoff.differenced or has_scores(sde)):
            return Tuning()
        options = {
            "breaks": sde.direction * self.batch.knots[1:-1],
            "stages": stepper.stages,
        }
        run = steps, save_times(sde, None), self.stream, self.batch.lanes
        fixed = FixedSteps.of(sde, stepper.solver, *run, **options)
        return jax.tree.map(lambda x: x[0, 0], payoff.tuning(fixed, 1, self.backend))

    def expect(self, plan: Plan, *, is_wild: bool = False) -> None:
        """Refuse a plan that is over budget. If it `is_wild`, that is not the cure."""
        total = self.spent + sum(max(n - x.count, 0) * x.solver_steps for x, n in plan)
        most = max((n for _, n in plan), default=0)
        if not total <= self.budget:
            need = f"{total:.2g} solver steps, but max_total_steps is {self.budget:.2g}"
            remedy = (
                "raise that, or rmse (the cost falls as its square, or somewhat more "
                "slowly with Sobol points)"
            )
        elif most > _MOST_SAMPLES:
            need = (
                f"{most:.2g} samples on one level, but {_MOST_SAMPLES:.2g} is the most"
            )
            remedy = "raise rmse, or average runs with different keys"
        else:
            self.bar.total = max(self.bar.total or 0, total)
            return
        if is_wild:
            remedy = (
                "a few paths with huge payoffs set that cost, so raise base_steps, or "
                "bound the payoff, the drift and the diffusion outside the model's domain"
            )
        raise ValueError(f"This rmse needs at least {need}; {remedy}.")

    def run(self, plan: Plan) -> None:
        """Bring each level to at least its count of samples."""
        self.expect(plan)
        batch, devices = self.batch, device_count(self.mesh)
        room = _NUMBERS_PER_ROUND // (SCRAMBLES * batch.bundles * self._summary_size)
        room, some, work = devices * max(1, min(_MOST_SLOTS, room)), [], 0
        for slot in self._slots(plan):
            some.append(slot)
            work += slot.batches * slot.tally.cost * self._width
            is_long = work >= devices * _WORK_PER_ROUND and len(some) % devices == 0
            if is_long or len(some) == room:
                self._run_round(some, room)
                some, work = [], 0
        if some:
            self._run_round(some, room)

    @property
    def _summary_size(self) -> int:
        return 2 * SUMMARY_ROWS * self.batch.outputs

    @functools.cached_property
    def _width(self) -> int:
        """The numbers that a step of a batch updates."""
        batch = self.batch
        width = batch.lanes * max(self.sde.size, batch.coupling.size)
        return width * (batch.outputs if batch.sensitivities else 1)

    def _slots(self, plan: Plan) -> Iterator[_Slot]:
        for tally, count in plan:
            most = min(
                max(_WORK_PER_SLOT // (tally.cost * self._width), 1),
                _MOST_BATCHES_PER_SLOT,
            )
            end = math.ceil(count / self.batch.lanes)
            for first in range(tally.count // self.batch.lanes, end, most):
                yield _Slot(tally, first, min(most, end - first))

    def _run_round(self, slots: list[_Slot], room: int) -> None:
        batch, start = self.batch, time.perf_counter()
        table = np.zeros((room, batch.knots.size + 3), np.int32)
        for row, (tally, first, batches) in zip(table, slots, strict=False):
            row[:-3] = tally.before
            row[-3:] = (
                first * batch.lanes // SCRAMBLES,
                batches * batch.depth,
                tally.paths,
            )
        tunings = (slots[k % len(slots)].tally.tuning for k in range(room))
        tuning = jax.tree.map(lambda *xs: np.stack(xs), *tunings)
        steps = max(x.tally.steps for x in slots)
        bound = next(x for x in _STEP_BOUNDS if x >= steps) if batch.quasi else 0
        strands, cost = (
            SCRAMBLES * batch.bundles,
            sum(x.batches * x.tally.cost for x in slots),
        )
        job = Job(
            Round(batch, self.stream, table, tuning, bound),  # pyright: ignore
            paths=strands * len(slots),
            steps=batch.depth * cost // len(slots),
            width=self.sde.size,
            outputs=self._summary_size,
            batch_size=strands,
            mesh=self.mesh,
            group=SCRAMBLES,
        )
        (summaries, troubles), _, self.ran = map_paths(job, self.backend)
        if is_traced(summaries):
            raise TypeError(NOT_TRACEABLE)
        pace, end = (time.perf_counter() - start) / cost, 0
        for tally, group in itertools.groupby(slots, lambda x: x.tally):
            batches = np.array([x.batches for x in group])
            own = slice(end, end := end + strands * len(batches))
            _check_finite(summaries[own], troubles[own].max(), tally.steps)
            part = summaries[own].reshape(-1, SCRAMBLES, *summaries.shape[1:])
            lengths, count = (
                (batches * batch.depth).repeat(batch.bundles),
                int(batches.sum()),
            )
            tally.payoffs = tally.payoffs.extended(part[:, :, 1], lengths)
            if tally.paths > 1:
                tally.corrections = tally.corrections.extended(part[:, :, 0], lengths)
            tally.seconds += pace * tally.cost * count
            self.spent += batch.lanes * tally.solver_steps * count
            self.bar.update(batch.lanes * tally.solver_steps * count)


def _check_finite(summaries: np.ndarray, trouble: int, steps: int) -> None:
    if trouble == UNDEFINED:
        raise ValueError(
            f"payoff returned NaN for a finite state, on a level with {steps} step(s); "
            "define it for every state that the solver can reach, or raise base_steps."
        )
    if trouble > FAILED:
        raise NotFinite(f"On a level with {steps} step(s), a path {cause_of(trouble)}.")
    # Pooling takes fourth powers, in float64.
    if trouble == FAILED or not np.abs(summaries).max() < _LARGEST_POOLED:
        raise NotFinite(
            f"A path, its payoff or a sensitivity overflowed or became NaN on a level with "
            f"{steps} step(s): the solution explodes, the equation or its derivative is "
            "not defined where the path went, or the steps are too long (raise "
            "base_steps, or use SDE(..., stiff=True))."
        )
