"""The drift and the noise at a few states of a run, from which its verdict follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

States = Float[Array, "paths states n"]

# A displacement, as a share of a coordinate's size. A shorter one would be rounded.
_NUDGE = 2e-3


class Sample(NamedTuple):
    """Each path's first state is its start. `xp` is NumPy, or JAX's.

    Attributes:
        drift: Times the step, as is the noise.
        drift_at: The same at other states.
        h: The step: a number, or one for each pool.
        steps: How many lead up to the end, in the same form.
        pools: How many equations there are. Paths with args of their own are not pooled.
    """

    xp: Any
    states: States
    drift: States
    noise: States
    drift_at: Callable[[States], States] | None
    h: Any
    steps: Any
    pools: int
    is_adaptive: bool = False

    def pooled(self, values: Array, first: int = 0) -> Float[Array, "pools samples k"]:
        """Values at each path's states from the `first` on."""
        return values[:, first:].reshape(self.pools, -1, *values.shape[2:])

    def of_pools(self, value: Any, axes: int) -> Array:
        """`h` or `steps`, with so many axes after that of the pools."""
        return self.xp.asarray(value, self.states.dtype).reshape(-1, *[1] * axes)

    def response(self, shift: States) -> States:
        assert self.drift_at is not None
        return self.drift_at(self.states + shift) - self.drift

    def powers(self, coordinates: Int[Array, " states"]) -> "Powers":
        xp, states = self.xp, self.states
        high, low = (f(axis=(0, 1), keepdims=True) for f in (states.max, states.min))
        unit = (high - low) / 4 + 0.05 * abs(high)
        unit = xp.where(unit > 0, unit, 1)
        own = (
            coordinates[None, :, None]
            == np.arange(unit.size, dtype=np.int32)[None, None]
        )
        own = xp.broadcast_to(own.astype(states.dtype), states.shape)
        # Both signs, so that the error of a one-sided difference averages out.
        nudge = _NUDGE * signs(*states.shape[:2], 1, dtype=states.dtype)

        def turn(column: States, _: None) -> tuple[States, States]:
            scale = nudge / ((abs(column) / unit).max(axis=-1, keepdims=True) + 1e-30)
            return (column := self.response(scale * column) / scale), column

        if xp is np:
            first = turn(own, None)[0]
            columns = np.stack(
                [first, second := turn(first, None)[0], turn(second, None)[0]]
            )
        else:
            columns = jax.lax.scan(turn, own, length=3)[1]
        return Powers((columns * own[None]).sum(axis=-1), columns, unit[0, 0])  # pyright: ignore


class Powers(NamedTuple):
    """The first three of the Jacobian times the step, for one coordinate at each state.

    Attributes:
        entries: Those on the diagonal, which no change of units alters.
        unit: A typical size of each coordinate.
    """

    entries: Float[Array, "3 paths states"]
    columns: Float[Array, "3 paths states n"]
    unit: Float[Array, " n"]


def signs(*shape: int, dtype: Any, seed: int = 0) -> np.ndarray:
    return (2 * np.random.default_rng(seed).integers(2, size=shape) - 1).astype(dtype)


def means_and_errors(
    xp: Any, *values: Float[Array, "pools samples k"]
) -> tuple[Any, Any]:
    """Of each, over the samples. One value among zeros has an error equal to its mean."""
    count, stacked = values[0].shape[1], xp.stack(values)
    # One sum for all, since XLA compiles a loop for each.
    mean, square = xp.stack([stacked, stacked * stacked]).mean(axis=3)
    return mean, xp.sqrt(xp.maximum(square - mean * mean, 0) / max(count - 1, 1))
