"""A stream's random numbers for many paths at once, in one loop of the CPU.

XLA would run Threefry once for each of its two words, and one hash at a time, which
leaves the processor waiting on a long chain of operations. A loop whose output has a
short last axis computes all of that axis together, so several hashes overlap.
XLA no longer vectorises such a loop where `BARRIERS_LAST`, and there each has its own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend import BARRIERS_LAST, in_one_piece, store
from ._stream import Stream, Word, address_of, threefry, to_normal

# More would not fit in the vector registers.
_MOST_TOGETHER = 4


@functools.partial(jax.jit, static_argnames=("count", "size", "slot", "normal"))
def abreast(
    stream: Stream,
    index: ArrayLike,
    count: int,
    size: int,
    *,
    slot: int = 0,
    normal: bool = True,
) -> list[Array]:
    """`stream.normals(index, count, (size,), float32)` with a last axis over paths.

    The stream or the index has that axis. The slots start at `slot`, and without
    `normal` the result is their words.
    """
    if count > _MOST_TOGETHER:
        part = functools.partial(abreast, stream, index, size=size, normal=normal)
        rest = part(count - _MOST_TOGETHER, slot=slot + _MOST_TOGETHER // 2)
        return part(_MOST_TOGETHER, slot=slot) + rest
    inputs = (*stream, jnp.asarray(index).astype(jnp.uint32))

    cpu = jax.default_backend() == "cpu"
    kept = store if cpu and BARRIERS_LAST else lambda x: x

    def draw(coordinate: Word, key0: Word, key1: Word, index: Word) -> list[Array]:
        addresses = (address_of(slot + k) + coordinate for k in range((count + 1) // 2))
        words = [word for x in addresses for word in threefry(key0, key1, index, x)]
        words = list(map(kept, words[:count]))
        return [kept(to_normal(word)) for word in words] if normal else words

    def apart(*inputs: Word) -> list[Array]:
        coordinates = jnp.arange(size, dtype=jnp.uint32)[:, None]
        return draw(coordinates, *(x[None] if x.ndim else x for x in inputs))

    if not cpu:
        return apart(*inputs)
    together = functools.partial(_in_one_loop, draw, count, size)
    return in_one_piece(apart if BARRIERS_LAST else together, *inputs)


def _in_one_loop(
    draw: Callable[..., list[Array]], count: int, size: int, *inputs: Word
) -> list[Array]:
    (lanes,) = jnp.broadcast_shapes(*(x.shape for x in inputs))
    ways = math.gcd(lanes, _MOST_TOGETHER // count)
    shape = size, lanes // ways, ways * count
    spread = lambda x: jax.lax.broadcast_in_dim(x, shape, (1,))
    columns = [
        [spread(x[k::ways]) if x.ndim else x for x in inputs] for k in range(ways)
    ]
    ramps = [jax.lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 2)]
    # The barrier keeps XLA from moving any of the work out of the loop.
    columns, (coordinate, place) = jax.lax.optimization_barrier((columns, ramps))
    values = [x for column in columns for x in draw(coordinate, *column)]
    block = values[-1]
    for k, value in enumerate(values[:-1]):
        block = jnp.where(place == np.uint32(k), value, block)
    block = store(block).reshape(size, lanes, count)
    return [block[..., k] for k in range(count)]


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
    def of(
        reader: Callable[[Any], PyTree], stream: Stream, index: ArrayLike
    ) -> "Drawn":
        """What `reader(stream)` reads, with a last axis over the paths."""
        wanted = _Requests()
        jax.eval_shape(lambda: reader(wanted))
        words = lambda slot, size: abreast(
            stream, index, 2, size, slot=slot, normal=False
        )
        bits = {slot: words(slot, size) for slot, size in wanted.slots.items()}
        return Drawn(abreast(stream, index, wanted.count, wanted.size), bits)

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
