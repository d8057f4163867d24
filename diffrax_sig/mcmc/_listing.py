"""Printing a record's numbers briefly."""

import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._checks import is_traced

_MOST_SHOWN = 8


def has_numbers(tree: PyTree) -> bool:
    """Not if it is traced, or if `jax.tree.map` has put other things in its leaves."""
    leaves = jax.tree.leaves(tree)
    return (
        bool(leaves) and all(map(eqx.is_array_like, leaves)) and not is_traced(leaves)
    )


def _brief(x: Any) -> str:
    """A few numbers as they are, and many by their shape and range."""
    if hasattr(x, "_fields"):
        return listing(x)
    if not has_numbers(x):
        return eqx.tree_pformat(x)
    if not eqx.is_array_like(x):
        return repr(jax.tree.map(lambda leaf: _Text(_brief(leaf)), x))
    x = np.asarray(x)
    number = lambda x: f"{x:.4g}" if x.dtype.kind == "f" else str(x)
    if x.size > _MOST_SHOWN:
        return f"{x.dtype}{list(x.shape)} from {number(x.min())} to {number(x.max())}"
    return f"[{', '.join(map(_brief, x))}]" if x.ndim else number(x[()])


class _Text(str):
    __repr__ = str.__str__


def listing(record: Any) -> str:
    """A named tuple with a field on each line."""
    fields = record._asdict().items()
    lines = "".join(f"{name}={_brief(x)},\n" for name, x in fields if x is not None)
    return f"{type(record).__name__}(\n{textwrap.indent(lines, '  ')})"
