"""Moments of a stream of samples: batches on the device, pooled in float64."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import safe_divide

# The independent scrambles whose spread gives the error of Sobol points. More would steady
# that figure, but each would have fewer points, and the error itself would grow.
SCRAMBLES = 16
_DEGREE = 4
SUMMARY_ROWS = 2 + _DEGREE + SCRAMBLES
_POWERS = range(_DEGREE + 1)
_BINOMIALS = np.array(
    [
        [math.comb(k, i) * (i + j == k) for i in _POWERS for j in _POWERS]
        for k in _POWERS
    ],
    float,
)


def summarise(samples: Float[Array, "outputs lanes"]) -> Float[Array, "rows outputs"]:
    """A centre, a scale, the standardised samples' moments, and their mean by scramble.

    Centring avoids cancellation, and scaling keeps fourth powers within float32.
    """
    centre = samples.mean(axis=1)
    deviations = samples - centre[:, None]
    scale = jnp.abs(deviations).mean(axis=1)
    x = (deviations * safe_divide(1, scale)[:, None]).reshape(
        len(samples), SCRAMBLES, -1
    )
    powers = jnp.stack([x**k for k in range(1, _DEGREE + 1)]).mean(axis=3)
    return jnp.vstack([centre, scale, powers.mean(axis=2), powers[0].T])


@dataclasses.dataclass(frozen=True)
class Moments:
    """Sums of the samples' distances from a centre, which is the first batch's mean.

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
        central = _shifted(self.powers[:, None], -self.powers[1:2] / self.count)
        square = central[2] ** 2
        return self.count * central[4] / np.where(square > 0, square, np.inf)

    @functools.cached_property
    def sobol_variance(self) -> np.ndarray:
        """Of the mean, from the spread of the scrambles."""
        # A jump lies in one stratum, on whose outcome all scrambles may agree by chance.
        spread = np.maximum(self.scrambles.var(axis=0, ddof=1), self.variance / 4)
        return spread * SCRAMBLES / self.count**2

    def extended(
        self, summaries: Float[np.ndarray, "batches rows outputs"], lanes: int
    ) -> "Moments":
        """With more batches, each of `lanes` samples."""
        rows = summaries.astype(np.float64).swapaxes(0, 1)
        centre = self.centre if self.count else rows[0, 0]
        shifts, scales = rows[0] - centre, rows[1]
        powers = rows[1 : 2 + _DEGREE] * _powers(scales)
        powers[0] = 1
        scrambles = (shifts + scales * rows[2 + _DEGREE :]).sum(axis=1)
        return Moments(
            self.count + lanes * len(summaries),
            centre,
            self.powers + lanes * _shifted(powers, shifts),
            self.scrambles + lanes / SCRAMBLES * scrambles,
        )


def _powers(x: np.ndarray) -> np.ndarray:
    square = x * x
    return np.array([np.ones_like(x), x, square, square * x, square * square])


def _shifted(
    powers: Float[np.ndarray, "5 batches outputs"],
    shifts: Float[np.ndarray, "batches outputs"],
) -> Float[np.ndarray, "5 outputs"]:
    """The powers of x + shift from those of x, summed over the batches."""
    products = np.einsum("ibo,jbo->ijo", powers, _powers(shifts))
    # Those of too high a degree are not wanted, and may have overflowed.
    wanted = _BINOMIALS.any(axis=0)
    return _BINOMIALS[:, wanted] @ products.reshape(-1, products.shape[-1])[wanted]
