"""The noise of a coarse step, for a solver that also reads its two halves."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..signature import Increment, join


class TwoSteps(diffrax.AbstractBrownianPath):
    """Answers for [t0, t1] and for either half. `second` may be an empty increment."""

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    first: Any
    second: Any

    def __init__(self, t0: Array, t1: Array, first: Increment, second: Increment):
        self.t0, self.t1, self.first, self.second = t0, t1, first, second

    @property
    def levy_area(self) -> type[Increment]:
        return type(self.first)

    def evaluate(
        self,
        t0: ArrayLike,
        t1: ArrayLike | None = None,
        left: bool = True,
        use_levy: bool = False,
    ) -> Any:
        del left
        t0, t1 = (self.t0, t0) if t1 is None else (t0, t1)
        quarter = (self.t1 - self.t0) / 4
        only_if = lambda holds, half: jax.tree.map(
            lambda x: jnp.where(holds, x, 0), half
        )
        increment = join(
            only_if(t0 < self.t0 + quarter, self.first),
            only_if(t1 > self.t1 - quarter, self.second),
        )
        return increment if use_levy else increment.W
