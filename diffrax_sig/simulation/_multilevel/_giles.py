"""Giles's algorithm: which levels to use, and how many samples on each."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ._levels import NotFinite, Sampler, Tally

# The share of the mean squared error that is left to the bias.
_BIAS_SHARE = 1 / 4
LEAST_LEVELS = 3
_MOST_BASE_STEPS = 1024
# The share of the coarsest level's samples that may be spent on choosing its steps.
_PILOT_SHARE = 1 / 100
# A level grows by at most this factor before its variance is estimated again.
_MOST_GROWTH = 32
# A prime number of steps, whose times the levels do not share.
_PROBE_STEPS = 61


def decay_rate(sizes: np.ndarray, usable: np.ndarray, default: float) -> np.ndarray:
    """For each column, minus the slope of log2 size over its usable rows, if two."""
    usable = usable & (sizes > 0)
    rows = np.where(usable, np.arange(len(sizes))[:, None], 0)
    count = usable.sum(axis=0)
    centred = usable * (rows - rows.sum(axis=0) / np.maximum(count, 1))
    slope = np.sum(centred * np.log2(np.where(usable, sizes, 1)), axis=0)
    return np.where(
        count > 1, -slope / np.maximum((centred**2).sum(axis=0), 0.5), default
    )


def remaining_bias(tallies: list[Tally]) -> np.ndarray:
    """The sum of the corrections beyond the last level, if they fall geometrically.

    The rate is fitted to those of the last four that stand out from their noise, up to
    the solver's weak order. The last but one also votes, in case the last is small by
    chance.
    """
    recent = tallies[1:][-4:]
    means = np.abs([x.samples.mean for x in recent])
    noise = np.sqrt([x.samples.variance / x.count for x in recent])
    rate = decay_rate(means, means > 3 * noise, 1)
    ratio = 2 ** np.clip(rate, 0.5, recent[0].weak_order)
    return np.maximum(means[-1], means[-2] / ratio) / (ratio - 1)


@dataclasses.dataclass
class Giles:
    """`values` counts the leading outputs whose error is controlled."""

    sampler: Sampler
    rmse: float
    values: int
    min_samples: int
    min_levels: int
    max_levels: int

    def run(self, base_steps: int | None) -> list[Tally]:
        if base_steps is not None:
            return self._refine(self._first_levels(base_steps))
        steps = 1
        while True:
            last = steps >= _MOST_BASE_STEPS
            try:
                tallies = self._first_levels(steps)
                if last or not self._too_coarse(*tallies):
                    return self._refine(tallies)
            except NotFinite:  # Long steps may just be unstable.
                if last:
                    raise
            steps *= 2

    def converged(self, tallies: list[Tally]) -> bool:
        bias = remaining_bias(tallies)[: self.values]
        return bool(np.all(bias <= math.sqrt(_BIAS_SHARE) * self.rmse))

    def doubts(self, tallies: list[Tally]) -> Iterator[str]:
        """Reasons why the error may be above `rmse`."""
        if not self.converged(tallies):
            yield (
                f"mlmc did not converge: with max_levels={self.max_levels} "
                f"({tallies[-1].steps} steps) the bias is still above half of "
                f"rmse={self.rmse:g}; read .bias, and raise max_levels or rmse."
            )
        spread = sum(x.payoffs.variance[: self.values] for x in tallies)
        if not np.all(spread):
            yield (
                f"Value {np.argmin(spread)} of the payoff was the same on all "
                f"{sum(x.count for x in tallies)} paths, so its standard error reads 0; "
                "if it depends on a rare event, raise min_samples."
            )
        slopes = tallies[0].samples
        if slopes.mean.size > self.values and not (
            slopes.mean[self.values :].any() or slopes.variance[self.values :].any()
        ):
            yield (
                "Every sensitivity was exactly 0 on every path, as autodiff gives for a "
                "payoff that jumps; smooth the jump."
            )

    def _pilot(self, steps: int, *, coupled: bool) -> Tally:
        tally = self.sampler.tally(steps, coupled=coupled)
        self.sampler.expect([tally], np.array([self.min_samples]))
        self.sampler.extend(tally, self.min_samples)
        return tally

    def _first_levels(self, steps: int) -> list[Tally]:
        return [self._pilot(steps, coupled=False), self._pilot(2 * steps, coupled=True)]

    def _too_coarse(self, base: Tally, above: Tally) -> bool:
        """Whether to drop the first of these two levels, and start with twice the steps.

        That must cost less, and not lead to more steps than the bias calls for.
        """
        coarse, gap, fine = (
            x.variance[: self.values].max()
            for x in (base.samples, above.samples, above.payoffs)
        )
        alone = self.sampler.tally(above.steps, coupled=False)
        both = math.sqrt(coarse * base.cost) + math.sqrt(gap * above.cost)
        if both <= math.sqrt(fine * alone.cost):
            return False
        if gap > min(coarse, fine) / 2:  # The two paths have little in common.
            return True
        least = float(coarse) / self.rmse / self.rmse
        self.sampler.expect([base], np.array([least]))
        while not self._correction_matters(above):
            if above.count >= _PILOT_SHARE * least:
                return False
            self.sampler.extend(above, min(4 * above.count, _PILOT_SHARE * least))
        return True

    def _correction_matters(self, tally: Tally) -> bool:
        noise = np.sqrt(tally.samples.variance / tally.count)
        least_size = np.abs(tally.samples.mean) - 3 * noise
        return bool(np.any(least_size[: self.values] > self.rmse))

    def _refine(self, tallies: list[Tally]) -> list[Tally]:
        while True:
            tallies.append(self._pilot(2 * tallies[-1].steps, coupled=True))
            if len(tallies) < self.min_levels:
                continue
            self._reduce_variance(tallies)
            self._check_precision(tallies)
            if len(tallies) == self.max_levels:
                return tallies
            if self.converged(tallies) and not self._aliased(tallies):
                return tallies

    def _aliased(self, tallies: list[Tally]) -> bool:
        """Whether a few long steps agree only by missing a seasonal or brief force."""
        if tallies[-1].steps > _PROBE_STEPS:
            return False
        probe = self._pilot(_PROBE_STEPS, coupled=False).payoffs
        variance = np.maximum(probe.variance, tallies[-1].payoffs.variance)
        gap = np.abs(probe.mean - sum(x.samples.mean for x in tallies))
        allowed = 5 * (np.sqrt(variance / probe.count) + self.rmse)
        return bool(np.any((gap > allowed)[: self.values]))

    def _check_precision(self, tallies: list[Tally]) -> None:
        dtype = self.sampler.batch.sde.time_dtype
        size = np.abs(tallies[-1].payoffs.mean[: self.values]).max()
        if self.rmse < float(np.finfo(dtype).eps) * size:
            raise ValueError(
                f"rmse={self.rmse:g} is below the rounding error of a {dtype} payoff of "
                f"size {size:.2g}; raise rmse, or use float64."
            )

    def _reduce_variance(self, tallies: list[Tally]) -> None:
        """Sample until the variance is met, with counts in proportion to √(V/cost)."""
        costs = np.array([[x.cost] for x in tallies], float)
        while True:
            with np.errstate(over="ignore"):
                spreads = np.sqrt([x.samples.variance[: self.values] for x in tallies])
                spreads = spreads / self.rmse
                # A rare event may not have occurred yet on a level with few samples.
                for level in range(2, len(tallies)):
                    spreads[level] = np.maximum(spreads[level], spreads[level - 1] / 4)
                scale = np.sum(spreads * np.sqrt(costs), axis=0) / (1 - _BIAS_SHARE)
                wanted = np.max(spreads / np.sqrt(costs) * scale, axis=1)
            if all(x.count >= n for x, n in zip(tallies, wanted, strict=True)):
                return
            self.sampler.bar.total = self.sampler.expect(tallies, wanted)
            for tally, count in zip(tallies, wanted, strict=True):
                if tally.count < count:
                    # The margin saves rounds that would each add a batch or two.
                    limit = _MOST_GROWTH * tally.count
                    self.sampler.extend(tally, min(1.005 * count, limit))
