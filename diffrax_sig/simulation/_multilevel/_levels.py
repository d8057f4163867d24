"""Sampling levels from Python, in rounds of bounded time and memory."""

import dataclasses
import math
import time
from typing import Any

import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from ..._checks import is_traced
from ...brownian._stream import Stream
from ...solvers._strang_log_ode import StrangLogODE
from .._devices import device_count
from .._schedule import check_steps
from ._batches import Batch, run_batches
from ._moments import Moments

# A round returns to Python after about this many updates of one coordinate a device.
_WORK_PER_ROUND = 2**25
_NUMBERS_PER_ROUND = 2**16
_MOST_BATCHES = 2**31 - 1
_INDICES_PER_STREAM = 2**32

NOT_TRACEABLE = (
    "mlmc chooses its levels from the samples, so it cannot run under jax.jit, jax.vmap "
    "or jax.grad; call it directly, with sensitivities=True for derivatives."
)


class NotFinite(RuntimeError):
    """A path, its payoff or a derivative left the finite numbers."""


@dataclasses.dataclass
class Tally:
    """What is known of one level. `steps` are those of its fine paths."""

    steps: int
    weak_order: int
    coupled: bool
    solver_steps: int
    samples: Moments
    payoffs: Moments
    seconds: float = 0.0

    @property
    def count(self) -> int:
        return self.samples.count

    @property
    def cost(self) -> int:
        """Of a sample, in solver steps. Each draw of noise and the payoff count as one.

        A timed cost would make the result depend on more than the key.
        """
        return self.solver_steps + self.steps + 1


@dataclasses.dataclass
class Sampler:
    """Adds samples to tallies, within a budget of solver steps."""

    batch: Batch
    stream: Stream
    outputs: int
    mesh: Mesh | None
    budget: float
    bar: tqdm
    spent: int = 0

    def tally(self, steps: int, *, coupled: bool) -> Tally:
        check_steps(self.batch.sde, steps)
        if steps > (most := _INDICES_PER_STREAM // self.batch.lanes):
            raise ValueError(
                f"A level has at most {most} steps, but {steps} were needed; lower "
                "base_steps or max_levels."
            )
        fine, coarse = self.batch.coupling.paths
        solver_steps = fine * steps + coarse * steps // 2 if coupled else steps
        empty = Moments.empty(self.outputs)
        return Tally(
            steps, _weak_order(self.batch.solver), coupled, solver_steps, empty, empty
        )

    def expect(self, tallies: list[Tally], counts: np.ndarray) -> float:
        """The steps spent once a plan is run. One that is over budget is refused."""
        pairs = list(zip(tallies, counts, strict=True))
        total = self.spent + sum(max(n - x.count, 0) * x.solver_steps for x, n in pairs)
        if not total <= self.budget or max(counts) > _MOST_BATCHES * self.batch.lanes:
            raise ValueError(
                f"This rmse needs at least {total:.2g} solver steps, but "
                f"max_total_steps is {self.budget:.2g}; raise that, or rmse (the cost "
                "falls as its square)."
            )
        return total

    def extend(self, tally: Tally, count: float) -> None:
        """Bring a level to at least `count` samples."""
        lanes, devices = self.batch.lanes, device_count(self.mesh)
        slots = max(devices, min(4096, _NUMBERS_PER_ROUND // self.outputs))
        width = max(self.batch.sde.size, self.batch.coupling.size)
        width *= self.outputs if self.batch.sensitivities else 1
        most = devices * max(1, _WORK_PER_ROUND // (lanes * tally.cost * width))
        while tally.count < count:
            batches = min(math.ceil((count - tally.count) / lanes), most, slots)
            start = time.perf_counter()
            summaries = run_batches(
                self.batch,
                self.stream,
                np.array([tally.steps, tally.count // lanes, batches], np.int32),
                tally.coupled,
                (slots, self.outputs),
                self.mesh,
            )
            if is_traced(summaries):
                raise TypeError(NOT_TRACEABLE)
            summaries = np.asarray(summaries)[:batches]
            self.spent += batches * lanes * tally.solver_steps
            self.bar.update(batches * lanes * tally.solver_steps)
            _check_finite(summaries, tally.steps)
            tally.samples = tally.samples.extended(summaries[:, 0], lanes)
            tally.payoffs = tally.payoffs.extended(summaries[:, 1], lanes)
            tally.seconds += time.perf_counter() - start


def _weak_order(solver: Any) -> int:
    """The fastest that the bias may be taken to fall."""
    is_high = (solver.strong_order(None) or 0) >= 1.5 or isinstance(
        solver, StrangLogODE
    )
    return 2 if is_high else 1


def _check_finite(summaries: np.ndarray, steps: int) -> None:
    if np.isnan(summaries).any():
        raise ValueError(
            f"payoff returned NaN for a finite state, on a level with {steps} step(s); "
            "define it for every state that the solver can reach, or raise base_steps."
        )
    if np.isinf(summaries).any():
        raise NotFinite(
            f"A path, its payoff or a sensitivity became infinite or NaN on a level with "
            f"{steps} step(s): the solution explodes, a field or its derivative is not "
            "defined where the path went, or the steps are too long (raise base_steps)."
        )
