"""The problems of filters.py. It imports nothing that a peer may lack."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    """dy = drift(*y) dt + sigma dW. Every `gap`, y[0] is seen with a normal error."""

    drift: Callable
    sigma: float
    start: tuple[
        float, ...
    ]  # The mean at t = 0, where each coordinate has this `spread`.
    spread: float
    gap: float
    error: float

    def step(self, scheme, y, normals, h):
        """Euler's or Heun's, on a list of coordinates."""
        kicks = [self.sigma * h**0.5 * z for z in normals]
        f = self.drift(*y)
        end = [x + h * a + w for x, a, w in zip(y, f, kicks, strict=True)]
        if scheme == "Euler":
            return end
        slopes = zip(end, f, self.drift(*end), strict=True)
        return [x + h / 2 * (b - a) for x, a, b in slopes]

    def log_density(self, datum, x):
        constant = math.log(self.error * math.sqrt(2 * math.pi))
        return -0.5 * ((datum - x) / self.error) ** 2 - constant

    def data(self, count):
        random, y, seen = np.random.default_rng(0), list(self.start), []
        for _ in range(count):
            seen.append(y[0] + self.error * random.normal())
            for normals in random.normal(size=(100, len(y))):
                y = self.step("Heun", y, normals, self.gap / 100)
        return np.array(seen)


def _lorenz(x, y, z):
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


PROBLEMS = {
    "double well": Problem(lambda y: [y - y * y * y], 0.7, (1.0,), 0.3, 0.5, 0.3),
    "Lorenz": Problem(_lorenz, 2.0, (1.5, -1.5, 25.0), 1.0, 0.1, 1.0),
}
