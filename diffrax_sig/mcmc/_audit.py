"""Noticing a jump or a wrong gradient, which an unadjusted chain would pass over.

Along a line the log-density must change by the integral of its gradient. Chords between
draws are bisected towards the half where Simpson's rule misses by more. For a smooth
density the miss vanishes at once, and at a kink it shrinks and stays in one half. At a
jump it stays as it is, and a wrong gradient spreads it evenly over both halves.
"""

import numpy as np

from .._checks import is_traced, warn
from ..brownian import Stream
from ._chain import Pace
from ._extent import audit_extent
from ._result import UNSETTLED
from ._run import Draws, run
from ._state import State
from ._target import Target
from ._warmup import SAMPLING

_CHORDS, _DRAWS_PER_CHORD, _LEVELS = 16, 8, 16
# The least jump that counts, and the least miss for the length of a whole chord.
_LEAST_JUMP, _LEAST_SLOPE = 0.02, 0.02
# The levels in a row that must show a jump, and a wrong gradient.
_JUMP_LEVELS, _SLOPE_LEVELS = 6, 3
# The rounding error of the log-density that a Metropolis test bears. Draws show no bias
# at 0.2, are 5% too wide at 3, and collapse at 13.
_MOST_ROUNDING = 0.25
_BRIEF = Pace(thinning=1, allowance=8)

_ADVICE = (
    "Only gradients steer an unadjusted chain, so the draws are probably wrong; pass "
    "adjusted=True, which is exact for any density."
)


def warn_after_warm_up(target: Target, state: State, stream: Stream) -> None:
    """For front ends that never see their own draws. It audits a few that it discards."""
    if is_traced(state):
        return
    messages = [] if state.tuning.settled else [UNSETTLED]
    if state.tuning.adjusted:
        position = np.asarray(target.flatten(state.position))[:, None]
        messages.append(audit_extent(target, position)[1] or audit_rounding(state))
    else:
        draws = -(-_CHORDS * _DRAWS_PER_CHORD // len(state.counter)) + 1
        _, kept, _ = run(target, state, stream, SAMPLING, draws, _BRIEF)
        flaw = audit_extent(target, np.asarray(kept.position))[1]
        messages.append(flaw or audit(target, kept))
    for message in filter(None, messages):
        warn(message)


def audit_rounding(state: State) -> str:
    """A warning, or nothing. Chains that rounding traps still pass every diagnostic."""
    sizes = np.abs(np.asarray(state.logdensity))
    error = np.finfo(sizes.dtype).eps * sizes.max()
    if not error > _MOST_ROUNDING:
        return ""
    return (
        f"The log-density has size {sizes.max():.2g}, so in {sizes.dtype} its rounding "
        f"error of {error:.2g} spoils the Metropolis test, and the draws may be wrong. "
        "Use float64, subtract a constant from each term before they are summed, or "
        "leave out adjusted=True."
    )


def audit(target: Target, draws: Draws) -> str:
    """A warning, or nothing. It takes from 50 to 560 gradients."""
    count, length, _ = draws.position.shape
    suspicion = np.abs(draws.tally.mismatch[:, 1:]).ravel()
    chords = min(_CHORDS, len(suspicion) // _DRAWS_PER_CHORD)
    if not chords:
        return ""
    # The worst may all lie where the density is merely far from Gaussian.
    ranks = np.geomspace(1, len(suspicion) / 2, chords).astype(int) - 1
    ranks = np.maximum(ranks, np.arange(chords))
    chain, draw = np.divmod(np.argsort(-suspicion)[ranks], length - 1)
    position = np.asarray(draws.position)
    with np.errstate(all="ignore"):
        return _bisect(target, position[chain, draw], position[chain, draw + 1], count)


def _bisect(target: Target, start: np.ndarray, end: np.ndarray, width: int) -> str:
    chord, eps = end - start, np.finfo(start.dtype).eps

    def look(rows: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """[chord, point, (fraction, log-density, slope, rounding error)]."""
        steps = fractions[..., None].astype(start.dtype) * chord[rows, None]
        points = start[rows, None] + steps
        values, gradients = target.evaluate(points.reshape(-1, target.size), width)
        values, gradients = (
            values.reshape(fractions.shape),
            gradients.reshape(steps.shape),
        )
        slopes = (gradients * chord[rows, None]).sum(axis=-1)
        rounding = eps * (np.abs(values) + np.abs(gradients * points).sum(axis=-1))
        return np.stack([fractions, values, slopes, rounding], axis=-1)

    rows = np.arange(len(start))
    nodes = look(rows, np.tile([0, 0.5, 1], (len(rows), 1)))
    steady, even = np.zeros((2, len(rows)), int)
    for level in range(_LEVELS):
        miss, length = _miss(nodes), 0.5**level
        real = np.abs(miss) > np.maximum(
            8 * nodes[..., 3].max(axis=1), _LEAST_SLOPE * length
        )
        rows, nodes, miss, steady, even = (
            x[real] for x in (rows, nodes, miss, steady, even)
        )
        if not len(rows):
            return ""
        quarters = look(rows, (nodes[:, :2, 0] + nodes[:, 1:, 0]) / 2)
        five = np.insert(nodes, [1, 2], quarters, axis=1)
        left, right = _miss(five[:, :3]) / miss, _miss(five[:, 2:]) / miss
        goes_left = np.abs(left) > np.abs(right)
        nodes = np.where(goes_left[:, None, None], five[:, :3], five[:, 2:])
        is_even = (np.abs(left + right - 1) < 0.05) & (np.abs(left - right) < 0.3)
        is_steady = np.abs(np.where(goes_left, left, right) - 1) < 0.05
        even = np.where(is_even, even + 1, 0)
        steady = np.where(is_steady & (np.abs(miss) > _LEAST_JUMP), steady + 1, 0)
        if (even >= _SLOPE_LEVELS).any():
            return (
                "The gradient of the log-density does not match its values, as happens "
                f"with a stop_gradient or a wrong custom derivative. {_ADVICE}"
            )
    jumps = np.abs(_miss(nodes))[steady >= _JUMP_LEVELS]
    if not len(jumps):
        return ""
    return (
        f"The log-density jumps by {jumps.max():.3g} between nearby points. {_ADVICE}"
    )


def _miss(nodes: np.ndarray) -> np.ndarray:
    fractions, values, slopes, _ = np.moveaxis(nodes, -1, 0)
    rise = (fractions[:, 2] - fractions[:, 0]) * (slopes @ [1, 4, 1]) / 6
    return values[:, 2] - values[:, 0] - rise
