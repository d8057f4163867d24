"""Random numbers for many paths at once, in one loop of the CPU.

XLA would run Threefry once for each of its two words, and one hash at a time, which
leaves the processor waiting on a long chain of operations. A loop whose output has a
short last axis computes all of that axis together, so several hashes overlap.
XLA no longer vectorises such a loop where `BARRIERS_LAST`, and there each has its own.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from .._random import COORDINATE_BITS, Request, threefry, to_normal
from ._storing import BARRIERS_LAST, store

Word = UInt32[Array, "..."]

# More would not fit in the vector registers.
_MOST_TOGETHER = 4

_threefry, _to_normal = jax.jit(threefry), jax.jit(to_normal)


def draws_by_xla(*inputs: Word, request: Request, cpu: bool) -> list[Array]:
    """The inputs are the two words of the key and the index, each a scalar or a vector."""
    count, size, slot, normal = request
    if count > _MOST_TOGETHER:
        first = request._replace(count=_MOST_TOGETHER)
        rest = Request(count - _MOST_TOGETHER, size, slot + _MOST_TOGETHER // 2, normal)
        return [
            x for y in (first, rest) for x in draws_by_xla(*inputs, request=y, cpu=cpu)
        ]
    kept = store if cpu and BARRIERS_LAST else lambda x: x

    def draw(coordinate: Word, *inputs: Word) -> list[Array]:
        slots = range(slot, slot + (count + 1) // 2)
        addresses = (np.uint32(k << COORDINATE_BITS) + coordinate for k in slots)
        words = [word for x in addresses for word in _threefry(*inputs, x)]
        words = list(map(kept, words[:count]))
        return [kept(_to_normal(word)) for word in words] if normal else words

    lanes = max(x.ndim for x in inputs)
    if cpu and lanes and not BARRIERS_LAST:
        return _in_one_loop(draw, count, size, *inputs)
    coordinates = jnp.arange(size, dtype=jnp.uint32).reshape(size, *[1] * lanes)
    return draw(coordinates, *(x[None] if x.ndim else x for x in inputs))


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
    if size == 1:
        # A zero that XLA cannot see. It would move the broadcasts past one operation in
        # each pass, and log an error after 50 passes.
        coordinate = place >> np.uint32(_MOST_TOGETHER)
    values = [x for column in columns for x in draw(coordinate, *column)]
    block = values[-1]
    for k, value in enumerate(values[:-1]):
        block = jnp.where(place == np.uint32(k), value, block)
    block = store(block).reshape(size, lanes, count)
    return [block[..., k] for k in range(count)]
