"""The bias beyond the last level, by extrapolating the corrections."""

from typing import NamedTuple

import numpy as np

from ._levels import Tally

# Corrections fall by 2^rate a level: 2 or 1 for smooth fields, 1/2 for a barrier that is
# read only at the steps, and less for some rough fields.
_RATES = np.array([0.25, 1 / 3, 0.4, 0.5, 0.6, 0.75, 1, 1.25, 1.5, 1.75, 2])
# The prior weight of a rate below 1 where theory rules that out, or below 1/2 anywhere.
_UNLIKELY = 0.1
# How far the last corrections, from the finest, may stray from a geometric sequence. A
# slow term may show only once a fast one has died away, so the coarser count for less.
_MISFITS = np.array([0.05, 0.05, 0.2, 0.3, 0.4, 0.5])


class Bias(NamedTuple):
    """For each output, its size and the standard error of that."""

    size: np.ndarray
    noise: np.ndarray


class Rates(NamedTuple):
    """The rate at which corrections are expected to fall, and the fastest to believe."""

    expected: float
    fastest: float


def remaining_bias(tallies: list[Tally], rates: Rates) -> Bias:
    last = tallies[::-1][: len(_MISFITS)]
    means = np.array([x.samples.mean for x in last])
    return extrapolate(means, np.sqrt([x.variance_of_mean for x in last]), rates)


def extrapolate(means: np.ndarray, errors: np.ndarray, rates: Rates) -> Bias:
    """The sum of the corrections to come, from the last ones with the finest first.

    A geometric sequence is fitted for each rate, and the rates are weighted by how well
    they fit, with half of the prior weight on the expected one. So corrections that are
    lost in their noise neither hide a slow fall nor call for ever more levels.
    """
    scale = np.maximum(np.abs(means), errors).max(axis=0)
    means, errors = (x / np.where(scale > 0, scale, 1) for x in (means, errors))
    is_clear = np.abs(means) > 3 * errors
    # Noise keeps its sign against the finest clear correction, so that it averages out.
    side = np.take_along_axis(np.sign(means), is_clear.argmax(axis=0)[None], 0)
    sizes = np.where(is_clear, np.abs(means), side * means)
    # A correction may be small by chance, as where the bias changes sign.
    least = (np.abs(means) - 2 * errors)[1:] / 2**rates.fastest
    sizes[:-1] = np.where(least > 0, np.maximum(sizes[:-1], least), sizes[:-1])
    weights = 1 / (errors**2 + (_MISFITS[: len(means), None] * sizes) ** 2 + 1e-60)

    tried = _RATES[rates.fastest >= _RATES, None]
    shapes = 2 ** (tried * np.arange(len(means)))
    precision = shapes**2 @ weights
    last = shapes @ (weights * sizes) / precision
    misfit = np.sum(weights * (sizes - shapes[:, :, None] * last[:, None]) ** 2, axis=1)
    prior = np.where(tried < min(1, rates.expected), _UNLIKELY, 1)
    prior = np.where(tried == rates.expected, len(tried), prior)
    belief = prior * np.exp((misfit.min(axis=0) - misfit) / 2)
    # Just past a change of sign, the slower of two terms has not yet shown its rate.
    has_turned = np.any(is_clear[1:3] & (side * means[1:3] < 0), axis=0)
    ratios = 2 ** np.where(has_turned, np.minimum(tried, 1), tried)
    tail = lambda x: scale * np.average(x / (ratios - 1), axis=0, weights=belief)
    noise = np.sqrt(shapes**2 @ (weights * errors) ** 2) / precision
    seen = scale * (np.abs(means[0]) - errors[0]) / (2**rates.fastest - 1)
    return Bias(np.maximum(tail(np.hypot(last, noise)), seen), tail(noise))
