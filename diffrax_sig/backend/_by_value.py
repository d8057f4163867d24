"""Telling calls apart by their values, so that a small one's plan can be used again."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from .._checks import is_traced

# A larger array takes too long to compare, and is not worth keeping alive.
MOST_BYTES = 2**16


def contents(x: Any) -> Hashable | None:
    """Those of a small array."""
    if is_traced(x) or not isinstance(x.dtype, np.dtype) or x.dtype.hasobject:
        return None
    if x.nbytes > MOST_BYTES or not getattr(x, "is_fully_addressable", True):
        return None
    return getattr(x, "aval", x.shape), x.dtype, np.asarray(x).tobytes()


def by_value(call: Any) -> Hashable | None:
    """Equal only for pytrees with equal values. None if that is not quick to tell."""
    leaves, structure = jax.tree.flatten(call)
    is_array = lambda x: isinstance(x, np.ndarray | jax.Array)
    parts = [contents(x) if is_array(x) else (type(x), x) for x in leaves]
    try:
        hash(name := (structure, jax.dtypes.canonicalize_dtype(float), *parts))
    except TypeError:
        return None
    return name if all(parts) else None
