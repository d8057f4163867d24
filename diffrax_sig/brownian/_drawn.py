"""A cell's random numbers, drawn for all paths before any of them takes its step."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..signature import SpaceSpaceLevyArea
from ._cell import CellNoise
from ._stream import Stream, Word


@dataclasses.dataclass
class _Requests:
    """Stands in for a stream, and notes how much of it is read."""

    count: int = 0
    size: int = 0
    slots: dict[int, int] = dataclasses.field(default_factory=dict)

    def normals(
        self, _: Any, count: int, shape: Any, dtype: Any, *, offset: int = 0
    ) -> Any:
        self.count = max(self.count, count)
        self.size = max(self.size, offset + math.prod(shape))
        return [jnp.zeros(shape, dtype)] * count

    def words(self, _: Any, slot: int, shape: Any = (), offset: int = 0) -> Any:
        self.slots[slot] = max(self.slots.get(slot, 0), offset + math.prod(shape))
        return (jnp.zeros(shape, jnp.uint32),) * 2


class Drawn(eqx.Module):
    """Stands in for a stream at one index, with numbers that are already drawn."""

    gaussians: list[Array]
    bits: dict[int, list[Word]]

    @staticmethod
    def of(noise: CellNoise, stream: Stream, index: ArrayLike) -> "Drawn":
        """What the cell reads, with any axis over the paths last."""
        wanted: Any = _Requests(noise.fields, noise.coordinates)
        if noise.levy_area is SpaceSpaceLevyArea:
            jax.eval_shape(lambda: noise.draw(wanted, 0, jnp.float32(1)))
        words = lambda slot, size: stream.draws(index, 2, size, slot, normal=False)
        bits = {slot: words(slot, size) for slot, size in wanted.slots.items()}
        return Drawn(stream.draws(index, wanted.count, wanted.size), bits)

    def normals(
        self, _: Any, count: int, shape: tuple[int, ...], dtype: Any, *, offset: int = 0
    ) -> list[Array]:
        return [_part(z, shape, offset).astype(dtype) for z in self.gaussians[:count]]

    def words(
        self, _: Any, slot: int, shape: tuple[int, ...] = (), offset: int = 0
    ) -> list[Word]:
        return [_part(word, shape, offset) for word in self.bits[slot]]


def _part(x: Array, shape: tuple[int, ...], offset: int) -> Array:
    return x[offset : offset + math.prod(shape)].reshape(shape)
