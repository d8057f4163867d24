"""A stream's random numbers, in the form that a sampler of the area asks for."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ._stream import Slot, Stream, Word, to_normal


@dataclasses.dataclass
class StreamRandomness:
    """Hands out the coordinates of one slot in turn, while tracing."""

    stream: Stream
    index: ArrayLike
    dtype: Any
    used: int = 0

    def _words(self, count: int, shape: tuple[int, ...]) -> list[Word]:
        words: list[Word] = []
        while len(words) < count:
            words += self.stream.words(self.index, Slot.AREA, shape, self.used)
            self.used += math.prod(shape)
        return words[:count]

    def normals(self, count: int, shape: tuple[int, ...]) -> list[Array]:
        return [to_normal(x).astype(self.dtype) for x in self._words(count, shape)]

    def uniforms(self, count: int, shape: tuple[int, ...]) -> list[Array]:
        # Made in float32, like the normals, so that every precision has one path.
        scale = lambda word: (word.astype(jnp.float32) + 0.5) * 2.0**-32
        return [scale(x).astype(self.dtype) for x in self._words(count, shape)]

    def branch(self, index: ArrayLike) -> "StreamRandomness":
        return StreamRandomness(Stream(*self._words(2, ())), index, self.dtype)
