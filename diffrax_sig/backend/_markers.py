"""Identities that tell a back end something about a value."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Int

T = TypeVar("T")

WELL_SCALED, IN_MEMORY = "diffrax_sig.well_scaled", "diffrax_sig.in_memory"
UNWRITTEN, BLOCK_MAX = "diffrax_sig.unwritten", "diffrax_sig.block_max"
IN_REGISTERS, SELDOM = "diffrax_sig.in_registers", "diffrax_sig.seldom"


def well_scaled(tree: T) -> T:
    """Vouch that values are far from overflow and underflow, as a step's noise is.

    Products with them may then be regrouped in float32 too.
    """
    return jax.tree.map(lambda x: checkpoint_name(x, WELL_SCALED), tree)


def in_memory(tree: T) -> T:
    """Mark arrays that a loop fills a row at a time, so that they never become scalars."""
    return jax.tree.map(lambda x: checkpoint_name(x, IN_MEMORY), tree)


def in_registers(tree: T) -> T:
    """Mark what was read from such rows, so that it is scalars again if it is small."""
    mark = lambda x: checkpoint_name(x, IN_REGISTERS) if x.ndim else x
    return jax.tree.map(mark, tree)


def unwritten(tree: T, rows: int) -> T:
    """So many rows like the tree, in memory, which hold anything until they are written."""
    blank = lambda x: jnp.zeros((rows, *x.shape), x.dtype)
    return jax.tree.map(lambda x: checkpoint_name(blank(x), UNWRITTEN), tree)


def block_max(count: Int[Array, ""]) -> Int[Array, ""]:
    """A count, which the kernel raises to the largest among the paths of a block.

    What follows from it is then worked out once for all lanes. It suits an upper bound,
    and a number that is equal throughout a `Job.group`.
    """
    return checkpoint_name(count, BLOCK_MAX)


def seldom(count: Int[Array, ""]) -> Int[Array, ""]:
    """Mark, before a loop, the count of some long work that few paths need at a time.

    XLA does that work for a whole batch, so the kernel is worth a far longer program.
    """
    return checkpoint_name(count, SELDOM)
