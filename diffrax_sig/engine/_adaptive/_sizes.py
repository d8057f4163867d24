"""How long a step should be, from the error estimates of those before it.

One estimate is a random number, and often near zero by chance. So a path remembers a
running mean of their squares, scaled to any length by the solver's order, and takes the
longest step that this predicts to be well within the tolerance.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Number = Float[Array, ""]

# The root mean square of the scaled error to stay under. Few steps are then rejected.
_AIM = 0.5
# The least weight of the latest estimate in the mean.
_LATEST = 0.3
# One estimate shortens the steps by at most about this many halvings.
_MOST_HALVINGS = 3
# Lengths are compared with a margin, since a segment's has been rounded.
_MARGIN = 1 + 1e-5


class Memory(NamedTuple):
    """`square` is the mean squared error of a step of `length`, from `count` estimates."""

    square: Number
    length: Number
    count: Number
    allowed: Number


class Sizes(eqx.Module):
    """The rule, for one run.

    Attributes:
        order: An error estimate falls like the step to this power.
        bold: Try every length. An implicit solver's estimate can fall as its step grows.
    """

    first: Number
    shortest: Number
    longest: Number
    order: float = eqx.field(static=True)
    bold: bool = eqx.field(static=True)

    def start(self) -> Memory:
        zero = jnp.zeros_like(self.first)
        return Memory(zero, self.first + zero, zero, self.first + zero)

    def is_shortest(self, h: Number) -> Bool[Array, ""]:
        return h <= _MARGIN * self.shortest

    def suits(self, memory: Memory, h: Number) -> Bool[Array, ""]:
        """Whether to try a step of this length, and not to halve it untried."""
        suits = h <= _MARGIN * jnp.minimum(memory.allowed, self.longest)
        if not self.bold:
            suits = suits & ~(self._predicted(memory, h) > _AIM**2)
        return suits | self.is_shortest(h)

    def after(
        self, memory: Memory, h: Number, square: Number, kept: Array, whole: Array
    ) -> Memory:
        """The memory after a step with this squared error, perhaps a `whole` segment."""
        most = _AIM**2 / _LATEST * 4 ** (self.order * _MOST_HALVINGS)
        weight = jnp.maximum(_LATEST, 1 / (memory.count + 1))
        mean = weight * jnp.where(square < most, square, most)
        mean = mean + (1 - weight) * jnp.minimum(self._predicted(memory, h), most)
        grown = math.inf if self.bold else jnp.maximum(memory.allowed, 2 * h)
        new = Memory(mean, h, memory.count + 1, jnp.where(kept, grown, h / 2))
        # The estimate of a sliver between two stops is mostly rounding error.
        sliver = kept & whole & (4 * h < memory.length)
        return Memory(
            *(jnp.where(sliver, *pair) for pair in zip(memory, new, strict=True))
        )

    def _predicted(self, memory: Memory, h: Number) -> Number:
        power = 2 * self.order
        ratio = jnp.minimum(h / memory.length, 2.0**12)
        return memory.square * ratio ** (int(power) if power % 1 == 0 else power)
