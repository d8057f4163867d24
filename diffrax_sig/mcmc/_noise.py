"""The sampler's random numbers, in the forms that leave least to compile."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import COORDINATE_BITS, threefry, to_normal
from ..brownian import Slot, Stream
from ._host import namespace, to_host

# The kernel reads one primitive, where it would write out Threefry for each coordinate.
# XLA takes rows that are longer than any of the kernel's as they are.
_MOST_BY_PRIMITIVE = 64


def step_normals(
    stream: Stream, counter: Array, count: int, size: int, dtype: Any
) -> list[Array]:
    """`stream.normals`, for one step of one chain."""
    if size > _MOST_BY_PRIMITIVE:
        return stream.normals(counter, count, (size,), dtype)
    return [x.astype(dtype) for x in stream.draws(counter, count, size)]


def streams_of(stream: Stream, part: Any, count: int) -> Stream:
    """`stream.child(part).child(i)` for each chain i. Eagerly it runs in NumPy."""
    stream, part = to_host((stream, part))
    indices = np.arange(count, dtype=np.uint32)
    if namespace(part) is jnp:
        return jax.vmap(stream.child(part).child)(indices)
    address = np.array([Slot.CHILD << COORDINATE_BITS], np.uint32)
    key0, key1, part = (x.reshape(1).astype(np.uint32) for x in (*stream, part))
    key0, key1 = threefry(key0, key1, part, address)
    return Stream(*threefry(key0, key1, indices, address))


def normal_rows(stream: Stream, batch: Any, template: Any) -> Any:
    """A row of `stream.normals` for each chain. Batches differ."""
    stream, batch = to_host((stream, batch))
    (count, size), dtype = template.shape, template.dtype
    rows = batch * count + np.arange(count, dtype=np.int32)
    if namespace(rows) is jnp:
        return jax.vmap(lambda i: stream.normals(i, 1, (size,), dtype)[0])(rows)
    key0, key1 = (x.reshape(1) for x in stream)
    coordinates = np.arange(size, dtype=np.uint32)
    words, _ = threefry(key0, key1, rows.astype(np.uint32)[:, None], coordinates)
    return to_normal(words).astype(dtype)
