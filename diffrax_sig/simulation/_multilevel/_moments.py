"""Moments of a stream of samples: batches on the device, pooled in float64."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import safe_divide

_DEGREE = 4


def summarise(samples: Float[Array, "outputs lanes"]) -> Float[Array, "6 outputs"]:
    """A centre, a scale, and the means of the standardised samples' powers.

    Centring avoids cancellation, and scaling keeps fourth powers within float32.
    """
    centre = samples.mean(axis=1)
    deviations = samples - centre[:, None]
    scale = jnp.abs(deviations).mean(axis=1)
    scaled = deviations * safe_divide(1, scale)[:, None]
    powers = [(scaled**k).mean(axis=1) for k in range(1, _DEGREE + 1)]
    return jnp.stack([centre, scale, *powers])


class Moments(NamedTuple):
    """`central[k]` is the mean k-th power of the samples' distance from `mean`."""

    count: int
    mean: Float[np.ndarray, " outputs"]
    central: Float[np.ndarray, "5 outputs"]

    @staticmethod
    def empty(outputs: int) -> "Moments":
        return Moments(0, np.zeros(outputs), np.zeros((_DEGREE + 1, outputs)))

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(self.central[2], 0) * self.count / (self.count - 1)

    @property
    def kurtosis(self) -> np.ndarray:
        """Zero for a constant."""
        square = self.central[2] ** 2
        return self.central[4] / np.where(square > 0, square, np.inf)

    def extended(
        self, summaries: Float[np.ndarray, "batches 6 outputs"], lanes: int
    ) -> "Moments":
        """With more batches, each of `lanes` samples."""
        centres, scales, *powers = summaries.astype(np.float64).swapaxes(0, 1)
        about = [x * scales**k for k, x in enumerate([np.ones_like(scales), *powers])]
        # The samples so far are one more batch, of their own size.
        centres = np.vstack([self.mean, centres])
        about = [np.vstack(pair) for pair in zip(self.central, about, strict=True)]
        count = self.count + lanes * len(summaries)
        weights = np.array([self.count, *[lanes] * len(summaries)]) / count
        mean = centres[-1] + weights @ (centres - centres[-1] + about[1])
        shifts = [np.ones_like(centres)]
        for _ in range(_DEGREE):
            shifts.append(shifts[-1] * (centres - mean))
        central = [
            weights
            @ sum(math.comb(k, j) * about[j] * shifts[k - j] for j in range(k + 1))
            for k in range(_DEGREE + 1)
        ]
        return Moments(count, mean, np.stack(central))
