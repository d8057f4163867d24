"""Moments of a stream of samples: summed along strands, pooled in float64."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# The independent scrambles whose spread gives the error of Sobol points. More would steady
# that figure, but each would have fewer points, and the error itself would grow.
SCRAMBLES = 16
# A variance from so few is raised by this factor, with which two errors cover 95%.
MARGIN = 4 / 3
_FEWEST_EFFECTIVE = 16
_DEGREE = 4
SUMMARY_ROWS = 2 + _DEGREE
_POWERS = range(_DEGREE + 1)
_BINOMIALS = np.array(
    [
        [math.comb(k, i) * (i + j == k) for i in _POWERS for j in _POWERS]
        for k in _POWERS
    ],
    float,
)


def is_heavy_tailed(effective: Any, samples: Any, xp: Any = np) -> Any:
    """Whether a variance rests on too few samples to give an error.

    `effective` is (Σ x²)²/Σ x⁴ about the mean. That is a third of the samples for a
    Gaussian, and stays at a few, however many there are, if the variance is infinite.
    """
    return effective < xp.minimum(_FEWEST_EFFECTIVE, samples / 128 + 1)


def summarised(
    summary: Float[Array, "rows ..."],
    samples: Float[Array, "depth ..."],
    is_first: Bool[Array, ""],
) -> Float[Array, "rows ..."]:
    """With more samples: a centre, a scale, and sums of powers of the standardised ones.

    Centring avoids cancellation, and scaling keeps fourth powers within float32.
    """
    centre, before, *sums = summary
    centre = jax.lax.select(is_first, samples[0], centre)
    gaps = samples - centre[None]
    scale = jnp.maximum(before, abs(gaps).max(axis=0))
    unit = jnp.where(scale > 0, scale, 1)
    x, ratio = gaps / unit[None], before / unit
    sums = [old * ratio**k + (x**k).sum(axis=0) for k, old in enumerate(sums, 1)]
    return jnp.stack([centre, scale, *sums])


@dataclasses.dataclass(frozen=True)
class Moments:
    """Sums of the samples' distances from a centre, which is the first ones' mean.

    Attributes:
        powers: Of their powers from 0 to 4.
        scrambles: Of the distances themselves, by scramble.
    """

    count: int
    centre: Float[np.ndarray, " outputs"]
    powers: Float[np.ndarray, "5 outputs"]
    scrambles: Float[np.ndarray, "scrambles outputs"]

    @staticmethod
    def empty(outputs: int) -> "Moments":
        zeros = (np.zeros((rows, outputs)) for rows in (_DEGREE + 1, SCRAMBLES))
        return Moments(0, np.zeros(outputs), *zeros)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return self.centre + self.powers[1] / self.count

    @functools.cached_property
    def variance(self) -> np.ndarray:
        _, first, second, *_ = self.powers
        return np.maximum(second - first * first / self.count, 0) / (self.count - 1)

    @property
    def kurtosis(self) -> np.ndarray:
        """Zero for a constant."""
        central = _shifted(self.powers[..., None], -self.powers[1:2].T / self.count)
        square = central[2] ** 2
        return self.count * central[4] / np.where(square > 0, square, np.inf)

    @functools.cached_property
    def sobol_variance(self) -> np.ndarray:
        """Of the mean, from the spread of the scrambles."""
        # A jump lies in one stratum, on whose outcome all scrambles may agree by chance.
        spread = np.maximum(self.scrambles.var(axis=0, ddof=1), self.variance / 4)
        return spread * SCRAMBLES / self.count**2

    def extended(
        self,
        summaries: Float[np.ndarray, "bundles scrambles rows outputs"],
        lengths: Int[np.ndarray, " bundles"],
    ) -> "Moments":
        """With more strands, of so many samples each."""
        rows = np.array(summaries.transpose(2, 3, 0, 1), np.float64, order="C")
        centres, powers = rows[0], rows[1:] * _powers(rows[1])
        powers[0], count = lengths[:, None], SCRAMBLES * int(lengths.sum())
        centre = self.centre
        if not self.count:
            centre = (centres * powers[0] + powers[1]).sum(axis=(1, 2)) / count
        shifts = centres - centre[:, None, None]
        flat = lambda x: x.reshape(*x.shape[:-2], -1)
        return Moments(
            self.count + count,
            centre,
            self.powers + _shifted(flat(powers), flat(shifts)),
            self.scrambles + (shifts * powers[0] + powers[1]).sum(axis=1).T,
        )


def _powers(x: np.ndarray) -> np.ndarray:
    square = x * x
    return np.array([np.ones_like(x), x, square, square * x, square * square])


def _shifted(
    powers: Float[np.ndarray, "5 outputs strands"],
    shifts: Float[np.ndarray, "outputs strands"],
) -> Float[np.ndarray, "5 outputs"]:
    """The powers of x + shift from those of x, summed over the strands."""
    products = np.einsum("iob,job->ijo", powers, _powers(shifts))
    # Those of too high a degree are not wanted, and may have overflowed.
    wanted = _BINOMIALS.any(axis=0)
    return _BINOMIALS[:, wanted] @ products.reshape(-1, products.shape[-1])[wanted]
