"""A quick sketch of a call, by which `vmap` remembers what it has left to XLA."""

import functools
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

# Wrappers and closures are followed this far.
_DEEPEST = 4


def outline(x: Any, depth: int = _DEEPEST) -> Hashable:
    """The code and the shapes in a call. It is quick, and blind to values and globals."""
    kind = type(x)
    if kind is types.FunctionType:
        if not x.__closure__ or not depth:
            return x.__code__
        return x.__code__, *(outline(_held(cell), depth - 1) for cell in x.__closure__)
    if isinstance(x, jax.Array | np.ndarray):
        return x.shape
    if kind is int or not depth:  # It may be the length of a loop.
        return x if kind is int else kind
    if kind is functools.partial:
        parts = x.func, *x.args, *x.keywords.values()
    elif kind is types.MethodType:
        parts = x.__func__, x.__self__
    elif hasattr(x, "__wrapped__"):
        parts = (x.__wrapped__,)
    else:
        parts = x if kind is tuple else [y for y in jax.tree.leaves(x) if y is not x]
    return kind, *(outline(y, depth - 1) for y in parts)


def _held(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The name is not bound yet.
        return None
