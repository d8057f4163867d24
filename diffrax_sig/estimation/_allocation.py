"""How many samples each level needs for a variance, at the least cost."""

import math
from typing import NamedTuple

import numpy as np

from ._levels import Tally
from ._moments import SCRAMBLES

# Sobol points gain more as they grow in number, and a plan that hopes for too much only
# takes another round.
_HOPE = 0.15
_OCTAVES = 48


class Need(NamedTuple):
    """A level's variance, as a share of that allowed, falls as count^−rate."""

    variance: float
    rate: float
    count: int
    cost: int

    @staticmethod
    def of(tally: Tally, below: Tally | None, values: int, allowed: float) -> "Need":
        """`allowed` is a standard error, and `below` the level before a correction."""
        each, count = tally.samples.variance[:values], tally.count
        variance = tally.variance_of_mean[:values]
        if below is not None:
            # A rare event may not have occurred yet on a level with few samples.
            unseen = np.where(each == 0, 4 * tally.payoffs.variance[:values] / count, 0)
            if below.paths > 1:
                unseen = np.maximum(unseen, below.samples.variance[:values] / 32 - each)
            variance = variance + unseen / count
        worst, rate = np.argmax(variance), 1.0
        if tally.quasi and variance[worst] > 0:
            gain = max(each[worst] / (count * variance[worst]), 1)
            rate = min(2, 1 + _HOPE + math.log(gain) / math.log(2 + count / SCRAMBLES))
        return Need(float(variance[worst]) / allowed / allowed, rate, count, tally.cost)


def allocate(needs: list[Need], quasi: bool) -> tuple[np.ndarray, float]:
    """The counts, and the cost of the samples that they add.

    Counts climb a ladder, of powers of two for Sobol points, and the rungs that remove
    the most variance for their cost come first (Giles and Waterhouse, "Multilevel
    quasi-Monte Carlo path simulation").
    """
    variance, rate, count, cost = np.array(needs, float).T[:, :, None]
    if variance.sum() <= 1:
        return count[:, 0], 0.0
    rungs = 1 if quasi else 16
    heights = np.floor(rungs * np.log2(count)) + np.arange(rungs * _OCTAVES + 1)
    ladder = np.maximum(2 ** (heights / rungs), count)
    left = variance * (ladder / count) ** -rate
    if not left[:, -1].sum() <= 1:
        return np.full(len(needs), np.inf), np.inf
    removed, price = -np.diff(left), cost * np.diff(ladder)
    order = np.argsort(-removed / np.maximum(price, 1), axis=None, kind="stable")
    after = left[:, -1].sum() + np.cumsum(removed.ravel()[order][::-1])[::-1]
    taken = np.bincount(order[after > 1] // removed.shape[1], minlength=len(needs))
    counts = ladder[np.arange(len(needs)), taken]
    return counts, float(cost[:, 0] @ (counts - count[:, 0]))
