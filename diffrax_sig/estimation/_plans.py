"""Reusing the plan of an eager call. For a simple price, planning outlasts the paths."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .._checks import warnings_given
from ..backend import Recent, is_transforming
from ._payoff import version_of
from ._reads import MOST_BYTES, contents

T = TypeVar("T")

_plans = Recent(16)


def planned(make: Callable[..., T], *call: Any) -> T:
    """`make(*call)`, which has a `payoff`, a `stepper` and perhaps a number of `steps`.

    The payoff and the observers are looked at afresh, since their globals may have changed.
    """
    if is_transforming() or (name := _name((make, call))) is None:
        return make(*call)
    if known := _plans.get(name):
        plan, version, was = known
        if version() == was:
            return plan
    # The caller may go on to change these arrays in place.
    call = jax.tree.map(lambda x: x.copy() if type(x) is np.ndarray else x, call)
    warned = warnings_given[0]
    plan: Any = make(*call)
    if warned == warnings_given[0] and getattr(plan, "steps", 0) <= MOST_BYTES:
        version = version_of(plan.payoff, plan.stepper)
        _plans.put(name, (plan, version, version()))
    return plan


def _name(call: Any) -> Hashable | None:
    """Equal only for calls with equal values. None if that is not quick to tell."""
    leaves, structure = jax.tree.flatten(call)
    is_array = lambda x: isinstance(x, np.ndarray | jax.Array)
    parts = [contents(x) if is_array(x) else (type(x), x) for x in leaves]
    try:
        hash(name := (structure, jax.dtypes.canonicalize_dtype(float), *parts))
    except TypeError:
        return None
    return name if all(parts) else None
