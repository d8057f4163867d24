"""The path of a quantity that no noise drives directly, between the ends of a step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._numerics import safe_divide, select
from ._line_search import Number


class Cubic(NamedTuple):
    """d₀ + r c + b c² + a c³ in the fraction c of the step."""

    d0: Number
    r: Number
    b: Number
    a: Number

    @staticmethod
    def hermite(d0: Any, d1: Any, r0: Any, r1: Any) -> "Cubic":
        rise = d1 - d0
        return Cubic(d0, r0, 3 * rise - 2 * r0 - r1, r0 + r1 - 2 * rise)

    def __call__(self, c: Number) -> Number:
        return self.d0 + c * (self.r + c * (self.b + c * self.a))

    def trough(self) -> Number:
        """Where its local minimum is, if that is inside the step."""
        _, r, b, a = jax.lax.stop_gradient(self)
        root = jnp.sqrt(jnp.maximum(b * b - 3 * a * r, 0))
        c = safe_divide(*select(b > 0, (-r, b + root), (root - b, 3 * a)))
        return jnp.clip(c, 0, 1)
