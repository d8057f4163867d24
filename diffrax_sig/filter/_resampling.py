"""Choosing the particles that go on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._numerics import like
from ..backend import Backend, stable_order
from ..engine import flat_states

MOST_PARTICLES = 2**24
_ENOUGH_FOR_A_SCALE = 128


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
    units = jnp.round(weights * 2.0 ** (8 * whole.itemsize - 2))
    sums = jnp.cumsum(units.astype(whole))
    places = like(sums, weights) * (count / like(sums[-1], weights))
    ends = (places + like(word >> 8, weights) * 2.0**-24).astype(np.int32)
    ends = jnp.where(sums < sums[-1], jnp.minimum(ends, count), count)
    passed = jnp.zeros(count + 1, np.int32).at[ends].add(1, mode="promise_in_bounds")
    return jnp.cumsum(passed[:-1])


def spatial_order(y: PyTree, backend: Backend | None) -> Int[Array, " count"]:
    """Along a Z-order curve, so that neighbours in the list are mostly near in space."""
    x = lax.stop_gradient(flat_states(y, 1))
    (count, size), whole = x.shape, _whole_type(x)
    few = x[:: 1 + count // _ENOUGH_FOR_A_SCALE]
    z = (x - jnp.nanmean(few, 0, keepdims=True)) / jnp.nanstd(few, 0, keepdims=True)
    bits = min(index_bits := (count - 1).bit_length(), 8 * x.itemsize - 1 - index_bits)
    # A squashing like the normal distribution function fills the cells evenly.
    shares = 0.5 + 0.5 * jnp.nan_to_num(z * lax.rsqrt(1 + z * z))
    cells = jnp.clip((shares[:, :bits] * 2**bits).astype(whole), 0, 2**bits - 1)
    code = jnp.zeros(count, whole)
    for k in range(bits):
        code = code << 1 | (cells[:, k % size] >> (bits - 1 - k // size)) & 1
    return stable_order(code, bits, backend)


def _whole_type(x: Array) -> np.dtype:
    return np.dtype(f"i{x.itemsize}")
