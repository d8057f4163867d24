"""Reusing the plan of an eager call. For a simple price, planning outlasts the paths."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._checks import warnings_given
from ..backend import MOST_BYTES, Recent, by_value, is_transforming
from ._payoff import version_of

T = TypeVar("T")

_plans = Recent(16)


def planned(make: Callable[..., T], *call: Any) -> T:
    """`make(*call)`, which has a `payoff`, a `stepper` and perhaps a number of `steps`.

    The payoff and the observers are looked at afresh, since their globals may have changed.
    """
    if is_transforming() or (name := by_value((make, call))) is None:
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
