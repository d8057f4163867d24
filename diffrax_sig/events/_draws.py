"""The random numbers of one event along one path, by the number of its occurrence."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._numerics import like
from ..brownian import Stream
from ..tracing import with_words

Count = Int[Array, ""]

# The slots of its stream.
_CLOCK, _MARK = range(2)


class Draws(NamedTuple):
    """From a stream of its own, but for those that a Sobol point gives.

    Attributes:
        sobol: For each of the first jumps, the word of its clock and those of its mark.
    """

    stream: Stream
    sobol: UInt32[Array, "jumps words"] | None = None

    def exponential(self, number: Count, t: Array) -> Float[Array, ""]:
        """In the precision of t. Small values keep all 32 bits, for rare jumps."""
        word = self.stream.words(number, _CLOCK)[0]
        if self.sobol is not None:
            word = _row(self.sobol[:, 0], number, word)
        uniform = (like(word, t) + 0.5) * 2.0**-32
        return -jnp.log1p(-jnp.minimum(uniform, 1 - 2.0**-24))

    def marked(self, number: Count, jump: Callable[[Array], PyTree]) -> PyTree:
        """The result of a function of the two words of a key."""
        key = jnp.stack(self.stream.words(number, _MARK))
        if self.sobol is None or self.sobol.shape[1] == 1:
            return jump(key)
        marks = self.sobol[:, 1:]
        is_early = number < np.int32(len(marks))
        return with_words(lambda: jump(key), _row(marks, number, marks[0]), is_early)


def _row(rows: Array, number: Count, otherwise: Array) -> Array:
    """By selections, which are sooner than a gather for so few."""
    for k, row in enumerate(rows):
        otherwise = jnp.where(number == k, row, otherwise)
    return otherwise
