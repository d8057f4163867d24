"""Telling calls apart by their values, so that a small one's plan can be used again."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .._checks import is_traced, warnings_given
from ._traces import Recent, is_transforming

T = TypeVar("T")

# A larger array takes too long to compare, and is not worth keeping alive.
_MOST_BYTES = 2**16
_MOST_STEPS, _MOST_PLANS = 2**16, 16


class Plans:
    """Those of the latest small eager calls, unless making one gave a warning.

    Args:
        steps_of: A plan's steps, for each of which it may hold a few numbers.
        version_of: Gives a function whose result changes when the plan is out of date.
    """

    def __init__(
        self,
        steps_of: Callable[[Any], int],
        version_of: Callable[[Any], Callable[[], Any]] = lambda plan: lambda: None,
    ):
        self._steps_of, self._version_of = steps_of, version_of
        self._recent = Recent(_MOST_PLANS)

    def of(self, call: Any, make: Callable[[Any], T]) -> T:
        """`make(call)`, or what that gave for an equal call."""
        if is_transforming() or (name := _by_value(call)) is None:
            return make(call)
        if known := self._recent.get(name):
            plan, version, was = known
            if version() == was:
                return plan
        # The caller may go on to change these arrays in place.
        call = jax.tree.map(lambda x: x.copy() if type(x) is np.ndarray else x, call)
        warned = warnings_given[0]
        plan = make(call)
        if warned == warnings_given[0] and self._steps_of(plan) <= _MOST_STEPS:
            version = self._version_of(plan)
            self._recent.put(name, (plan, version, version()))
        return plan


def contents(x: Any) -> Hashable | None:
    """Those of a small array."""
    if is_traced(x) or not isinstance(x.dtype, np.dtype) or x.dtype.hasobject:
        return None
    if x.nbytes > _MOST_BYTES or not getattr(x, "is_fully_addressable", True):
        return None
    return getattr(x, "aval", x.shape), x.dtype, np.asarray(x).tobytes()


def _by_value(call: Any) -> Hashable | None:
    """Equal only for pytrees with equal values. None if that is not quick to tell."""
    leaves, structure = jax.tree.flatten(call)
    is_array = lambda x: isinstance(x, np.ndarray | jax.Array)
    parts = [contents(x) if is_array(x) else (type(x), x) for x in leaves]
    try:
        hash(name := (structure, jax.dtypes.canonicalize_dtype(float), *parts))
    except TypeError:
        return None
    return name if all(parts) else None
