"""Identities that tell a back end something about a value."""

from typing import TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name

T = TypeVar("T")

WELL_SCALED, IN_MEMORY = "diffrax_sig.well_scaled", "diffrax_sig.in_memory"


def well_scaled(tree: T) -> T:
    """Vouch that values are far from overflow and underflow, as a step's noise is.

    Products with them may then be regrouped in float32 too.
    """
    return jax.tree.map(lambda x: checkpoint_name(x, WELL_SCALED), tree)


def in_memory(tree: T) -> T:
    """Mark arrays that a loop fills a row at a time, so that they never become scalars."""
    return jax.tree.map(lambda x: checkpoint_name(x, IN_MEMORY), tree)
