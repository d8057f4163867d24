"""Choosing the particles that go on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._numerics import like
from ..engine import flat_states

MOST_PARTICLES = 2**24


def taken(tree: PyTree[Array], picks: Int[Array, " count"]) -> PyTree[Array]:
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda x: x.at[picks].get(**options), tree)


def ancestors(
    weights: Float[Array, " count"], word: UInt32[Array, ""], order: Array | None = None
) -> Int[Array, " count"]:
    """Systematic resampling by one random word, in this order. The weights add up to 1."""
    if order is not None:
        return taken(order, ancestors(taken(weights, order), word))
    count, weights = len(weights), lax.stop_gradient(weights)
    # Whole numbers add up exactly, so rounding cannot give a weight of 0 a child.
    whole = _whole_type(weights)
    sums = jnp.cumsum(
        jnp.round(weights * 2.0 ** (8 * whole.itemsize - 2)).astype(whole)
    )
    places = like(sums, weights) * (count / like(sums[-1], weights))
    ends = (places + like(word >> 8, weights) * 2.0**-24).astype(np.int32)
    ends = jnp.where(sums < sums[-1], jnp.minimum(ends, count), count)
    return jnp.cumsum(
        jnp.zeros(count + 1, np.int32).at[ends].add(1, mode="promise_in_bounds")[:-1]
    )


def spatial_order(y: PyTree, mean: PyTree, variance: PyTree) -> Int[Array, " count"]:
    """Along a Z-order curve, so that neighbours in the list are mostly near in space."""
    standard = lambda x, mean, v: (x - mean[None]) / like(jnp.sqrt(v), x)[None]
    z = lax.stop_gradient(flat_states(jax.tree.map(standard, y, mean, variance), 1))
    (count, size), whole = z.shape, _whole_type(z)
    index_bits = (count - 1).bit_length()
    bits = min(index_bits + 2, 8 * whole.itemsize - 1 - index_bits)
    # A squashing like the normal distribution function fills the cells evenly.
    shares = 0.5 + 0.5 * jnp.nan_to_num(z * lax.rsqrt(1 + z * z))
    cells = (shares[:, :bits] * (2**bits - 1)).astype(whole)
    code = jnp.zeros(count, whole)
    for k in range(bits):
        code = code << 1 | (cells[:, k % size] >> (bits - 1 - k // size)) & 1
    # XLA sorts one array of integers several times sooner than it sorts by a key.
    packed = jnp.sort(code << index_bits | jnp.arange(count, dtype=whole))
    return (packed & (2**index_bits - 1)).astype(np.int32)


def _whole_type(x: Array) -> np.dtype:
    return np.dtype(f"i{x.itemsize}")
