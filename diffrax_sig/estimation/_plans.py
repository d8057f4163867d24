"""Reusing the plan of an eager call. For a simple price, planning outlasts the paths."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..backend import Plans
from ._payoff import version_of

T = TypeVar("T")

_plans = Plans(
    lambda plan: getattr(plan, "steps", 0),
    lambda plan: version_of(plan.payoff, plan.stepper),
)


def planned(make: Callable[..., T], *call: Any) -> T:
    """`make(*call)`, which has a `payoff`, a `stepper` and perhaps a number of `steps`.

    The payoff and the observers are looked at afresh, since their globals may have changed.
    """
    return _plans.of((make, call), lambda both: make(*both[1]))
