"""The steps of a level: equal ones between the times on which every level must land."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..brownian import rounding_error
from ..equations import AbstractSDE


class Grid(NamedTuple):
    """`knots` run from t0 to t1 on the solver's clock, and `before` counts the steps."""

    knots: Float[Array, " knots"]
    before: Int[Array, " knots"]

    def time(self, k: Int[Array, ""]) -> Float[Array, ""]:
        knots, before = self
        k = jnp.asarray(k).astype(before.dtype)
        i = 0 if knots.size == 2 else jnp.sum(k >= before[1:-1])
        done, steps = k - before[i], before[i + 1] - before[i]
        share = done.astype(knots.dtype) / steps.astype(knots.dtype)
        return (1 - share) * knots[i] + share * knots[i + 1]

    def next_knot(self, k: Int[Array, ""]) -> Int[Array, ""]:
        """The first knot that is not before the start of step k."""
        return jnp.sum(self.before < k, dtype=np.int32)

    def nearest_knots(self, times: Float[Array, " times"]) -> Int[Array, " times"]:
        return jnp.searchsorted((self.knots[1:] + self.knots[:-1]) / 2, times)


def knots_of(
    sde: AbstractSDE, *times: Array | np.ndarray
) -> Float[np.ndarray, " knots"]:
    """The ends and the given times, without those that only rounding sets apart."""
    start, end = sde.direction * np.array([sde.t0, sde.t1], sde.time_dtype)
    inner = np.sort(sde.direction * np.concatenate(times).astype(sde.time_dtype))
    slack = 2 * rounding_error(start, end)
    is_apart = (np.diff(inner, prepend=start) > slack) & (inner < end - slack)
    return np.array([start, *inner[is_apart], end], sde.time_dtype)


def steps_before(knots: np.ndarray, steps: int) -> Int[np.ndarray, " knots"]:
    """For each knot, if no step is longer than the span over `steps`."""
    lengths = np.diff(knots.astype(np.float64))
    counts = np.ceil(steps * (lengths / lengths.sum()) - 1e-3)
    return np.append(0, np.cumsum(np.maximum(counts, 1))).astype(np.int64)
