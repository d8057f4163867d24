"""Euler's method as a user would write it with Numba. Each returns first coordinates."""

import numba
import numpy as np

compiled = numba.njit(fastmath=True)


@compiled
def oscillator(random, paths, steps):
    h, ends = 1 / steps, np.empty(paths)
    for path in range(paths):
        y = 1.0
        for _ in range(steps):
            y += h * np.sin(y) + np.sqrt(h) * random.standard_normal()
        ends[path] = y
    return ends


@compiled
def lorenz(random, paths, steps):
    h, ends = 1 / steps, np.empty(paths)
    noise = 3 * np.sqrt(h)
    for path in range(paths):
        x = y = z = 1.0
        for _ in range(steps):
            x, y, z = (
                x + h * 10 * (y - x) + noise * random.standard_normal(),
                y + h * (x * (28 - z) - y) + noise * random.standard_normal(),
                z + h * (x * y - 8 / 3 * z) + noise * random.standard_normal(),
            )
        ends[path] = x
    return ends


@compiled
def basket(random, paths, steps):
    h, ends, prices = 1 / steps, np.empty(paths), np.empty(5)
    scales = 0.2 * np.sqrt(h / np.arange(1, 6))
    for path in range(paths):
        prices[:] = 100
        for _ in range(steps):
            total = 0.0
            for i in range(5):
                total += random.standard_normal()
                prices[i] *= 1 + 0.05 * h + scales[i] * total
        ends[path] = prices[0]
    return ends
