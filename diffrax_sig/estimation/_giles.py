"""Giles's algorithm: which levels to use, and how many samples on each."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ._allocation import Need, allocate
from ._bias import Bias, Rates, remaining_bias
from ._grid import steps_before
from ._levels import NotFinite, Plan, Sampler, Tally
from ._resolution import Resolution

LEAST_LEVELS = 3
# In units of rmse.
_BIAS, _STD_ERROR = 0.5, math.sqrt(0.75)
_MOST_BASE_STEPS = 1024
# The first samples of a level, and those of one whose samples are mostly alike.
_PILOT, _RARE_PILOT, _RARE_KURTOSIS = 1024, 4096, 100
# A level grows by at most this factor before its variance is estimated again.
_MOST_GROWTH = 8
# A correction that is clearly this many times the one before it is growing.
_GROWING = 1.25
# No sound level has this many times the variance of the payoff on another.
_WILD = 100
# The relative error of our normals.
_NORMAL_ERROR = 1e-7


@dataclasses.dataclass
class Giles:
    """Chooses and samples the levels.

    Attributes:
        values: How many leading outputs have their error controlled.
        base_steps: None lets the coarsest level move up.
        levels: Those that the estimate sums, from the coarsest.
        coupled: Every level of corrections. Those that the coarsest level has passed
            still tell of the bias.
    """

    sampler: Sampler
    rmse: float
    values: int
    rates: Rates
    resolution: Resolution
    base_steps: int | None
    min_samples: int | None
    min_levels: int | None
    max_levels: int
    levels: list[Tally] = dataclasses.field(default_factory=list)
    coupled: list[Tally] = dataclasses.field(default_factory=list)

    @property
    def bias(self) -> Bias:
        return remaining_bias(self.coupled, self.rates)

    @property
    def converged(self) -> bool:
        return self._has_small_bias() and not self._is_too_coarse()

    def run(self) -> None:
        knots = np.asarray(self.sampler.batch.knots)
        before = steps_before(knots, self.base_steps or knots.size - 1)
        least = min(self.resolution.stable >> (LEAST_LEVELS - 1), _MOST_BASE_STEPS)
        while self.base_steps is None and before[-1] < least:
            before = 2 * before
        while True:
            self.levels, self.coupled = [self.sampler.tally(before, coupled=False)], []
            try:
                return self._refine()
            except NotFinite:  # Long steps may just be unstable.
                if not self._may_move(self.levels[0]):
                    raise
            before = 2 * self.levels[0].before

    def warnings(self) -> Iterator[str]:
        """Reasons why the error may be above `rmse`."""
        levels = self.levels
        if self._is_too_coarse():
            yield (
                f"mlmc did not converge: with max_levels={self.max_levels} "
                f"({levels[-1].steps} steps) the steps are still unstable or miss a fast "
                "motion, so .bias is too small; raise base_steps or max_levels."
            )
        elif not self._has_small_bias():
            yield (
                f"mlmc did not converge: with max_levels={self.max_levels} "
                f"({levels[-1].steps} steps) the bias is still above half of "
                f"rmse={self.rmse:g}; read .bias, and raise max_levels or rmse."
            )
        spread = sum(x.payoffs.variance[: self.values] for x in levels)
        if not np.all(spread):
            yield (
                f"Value {np.argmin(spread)} of the payoff was the same on all "
                f"{sum(x.count for x in levels)} paths, so its standard error reads 0; "
                "if it depends on a rare event, raise min_samples."
            )

    def _refine(self) -> None:
        self._add_levels((self.min_levels or LEAST_LEVELS) - 1)
        while self._may_move(self.levels[0]) and self._is_unstable(*self.levels[:2]):
            self._drop_coarsest()
        while True:
            while self._may_move(self.levels[0]) and self._has_wild_paths():
                self._drop_coarsest()
            plan = self._cheapest()
            self.sampler.expect(plan, is_wild=self._has_wild_paths())
            self._check_precision()
            size, noise = (x[: self.values] / self.rmse for x in self.bias)
            is_full = len(self.levels) >= self.max_levels
            is_biased = np.any(size - 2 * noise > _BIAS)
            if (is_biased or self._is_too_coarse()) and not is_full:
                self._add_levels(1)
            elif vague := self._vague():
                self.sampler.run([(x, 2 * x.count) for x in vague])
            elif any(x.count < n for x, n in plan):
                self.sampler.run([(x, min(n, _MOST_GROWTH * x.count)) for x, n in plan])
            elif np.any((size > _BIAS) & (noise > _BIAS / 2)):
                # Noise may be all that makes the bias look large.
                self._sharpen()
            elif is_full or (np.all(size <= _BIAS) and not self._is_aliased()):
                return
            else:
                self._add_levels(1)

    def _drop_coarsest(self) -> None:
        self._add_levels(1)
        self.levels = _moved_up(self.levels)
        self.coupled = [x for x in self.coupled if x.steps > self.levels[0].steps]

    def _has_small_bias(self) -> bool:
        return bool(np.all(self.bias.size[: self.values] <= _BIAS * self.rmse))

    def _is_too_coarse(self) -> bool:
        """Whether the corrections, however small, say nothing yet of the bias."""
        if not self.resolution.damps:
            return self.levels[-1].steps < self.resolution.stable
        # A motion that the steps have damped comes back as corrections that grow.
        (before, slack), (last, error) = (
            (np.abs(x.samples.mean), np.sqrt(x.variance_of_mean))
            for x in self.coupled[-2:]
        )
        rounding = 16 * np.finfo(self.sampler.sde.time_dtype).eps
        least = _GROWING * before + 3 * np.hypot(error, _GROWING * slack)
        least += rounding * np.abs(self.levels[-1].payoffs.mean)
        return bool(np.any((last > least)[: self.values]))

    def _may_move(self, base: Tally) -> bool:
        return self.base_steps is None and base.steps < _MOST_BASE_STEPS

    def _add_levels(self, count: int) -> None:
        for _ in range(count):
            finer = self.sampler.tally(2 * self.levels[-1].before, coupled=True)
            self.levels.append(finer)
            self.coupled.append(finer)
        self._pilot([x for x in self.levels if not x.count])

    def _pilot(self, tallies: list[Tally]) -> None:
        self.sampler.run([(x, self.min_samples or _PILOT) for x in tallies])
        kurtoses = [(x, x.samples.kurtosis[: self.values]) for x in tallies]
        rare = [x for x, k in kurtoses if np.any((k == 0) | (k > _RARE_KURTOSIS))]
        self.sampler.run([(x, self.min_samples or _RARE_PILOT) for x in rare])

    def _is_unstable(self, base: Tally, above: Tally) -> bool:
        """Whether two levels differ so much that a step must be unstable."""
        coarse, gap, fine = (
            x.variance[: self.values].max()
            for x in (base.samples, above.samples, above.payoffs)
        )
        return gap > 4 * min(coarse, fine) > 0 and math.sqrt(gap) > self.rmse

    def _has_wild_paths(self) -> bool:
        """Whether a few paths on some level went so far astray that they set the cost.

        No number of samples would tame those, but shorter steps do.
        """
        spreads = np.array([x.payoffs.variance[: self.values] for x in self.levels])
        gaps = np.array([x.samples.variance[: self.values] for x in self.levels])
        least, most = spreads.min(axis=0), np.maximum(spreads, gaps).max(axis=0)
        return bool(
            np.any((most > _WILD * least) & (least > 0) & (most > self.rmse**2))
        )

    def _allocated(self, levels: list[Tally]) -> tuple[np.ndarray, float]:
        quasi = levels[0].quasi
        allowed = self.rmse * _STD_ERROR / math.sqrt(levels[0].margin)
        pairs = zip(levels, [None, *levels], strict=False)
        return allocate([Need.of(*pair, self.values, allowed) for pair in pairs], quasi)

    def _cheapest(self) -> Plan:
        """The counts that are needed, after moving the coarsest level up if that pays."""
        counts, cost = self._allocated(levels := self.levels)
        top = self.coupled[-1]
        gap, whole = (
            x.variance[: self.values].max() for x in (top.samples, top.payoffs)
        )
        # Corrections that vary almost as much as the payoff serve only to show the bias.
        fewest = self.min_levels or (1 if gap > whole / 8 else LEAST_LEVELS)
        while cost and len(levels) > fewest and self._may_move(levels[0]):
            moved = self._allocated(levels := _moved_up(levels))
            if moved[1] <= cost:
                self.levels, (counts, cost) = levels, moved
        return list(zip(self.levels, counts, strict=True))

    def _vague(self) -> list[Tally]:
        """Those of the last corrections that are not yet known to within `rmse`."""
        error = lambda x: math.sqrt(x.variance_of_mean[: self.values].max())
        return [x for x in self.coupled[-2:] if error(x) > self.rmse]

    def _sharpen(self) -> None:
        """Double the samples of the last corrections, evening out their work."""
        last = self.coupled[-3:]
        least = min(x.count * x.cost for x in last)
        self.sampler.run(
            [(x, 2 * x.count) for x in last if x.count * x.cost < 1.5 * least]
        )

    def _is_aliased(self) -> bool:
        """Whether a few long steps agree only by missing a brief force or a fast cycle."""
        levels = self.levels
        if levels[-1].steps > self.resolution.probe:
            return False
        before = steps_before(
            np.asarray(self.sampler.batch.knots), self.resolution.probe
        )
        probe = self.sampler.tally(before, coupled=False)
        self._pilot([probe])
        top = levels[-1].payoffs
        # The probe has few samples, and may have missed a rare event.
        unseen = np.maximum(top.variance - 2 * probe.payoffs.variance, 0) / probe.count
        gap = np.abs(probe.payoffs.mean - sum(x.samples.mean for x in levels))
        allowed = 5 * (np.sqrt(probe.variance_of_mean + unseen) + self.rmse)
        return bool(np.any((gap > allowed)[: self.values]))

    def _check_precision(self) -> None:
        dtype, top = self.sampler.sde.time_dtype, self.levels[-1].payoffs
        size = np.abs(top.mean[: self.values]).max()
        if self.rmse < float(np.finfo(dtype).eps) * size:
            raise ValueError(
                f"rmse={self.rmse:g} is below the rounding error of a {dtype} payoff of "
                f"size {size:.2g}; raise rmse, or use float64."
            )
        spread = math.sqrt(top.variance[: self.values].max())
        if self.rmse < _NORMAL_ERROR * spread:
            raise ValueError(
                f"rmse={self.rmse:g} is below the rounding error of normals with 7 digits, "
                f"for a payoff whose spread is {spread:.2g}; raise rmse."
            )


def _moved_up(levels: list[Tally]) -> list[Tally]:
    return [levels[1].alone(), *levels[2:]]
