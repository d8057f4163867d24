"""Small arrays held as separate scalars."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

# The largest array that is ever split.
MOST_CELLS = 512


class Cells(eqx.Module):
    """An array's entries in order. Under vmap each is a contiguous vector."""

    entries: tuple[Array, ...]
    shape: tuple[int, ...] = eqx.field(static=True)


def splits(x: Any) -> bool:
    """Whether an array, or its abstract value, can be held as scalars."""
    return _is_number(x.dtype) and 0 < x.size <= MOST_CELLS


@functools.cache
def _is_number(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.number, jnp.bool_))


def to_cells(tree: PyTree[Array], lanes: int = 0) -> PyTree:
    """Split the small arrays of a pytree, but not along their first `lanes` axes."""

    def split(x: Array) -> Any:
        shape = jnp.shape(x)[lanes:]
        if not shape or not splits(jax.ShapeDtypeStruct(shape, x.dtype)):
            return x
        return Cells(jnp.unstack(x.reshape(*x.shape[:lanes], -1), axis=-1), shape)

    return jax.tree.map(split, tree)


def from_cells(tree: PyTree) -> PyTree[Array]:
    """The inverse of `to_cells`. Axes that the entries have come first."""

    def join(x: Any) -> Array:
        if not isinstance(x, Cells):
            return x
        stacked = jnp.stack(jnp.broadcast_arrays(*x.entries), axis=-1)
        return stacked.reshape(*stacked.shape[:-1], *x.shape)

    return jax.tree.map(join, tree, is_leaf=lambda x: isinstance(x, Cells))
