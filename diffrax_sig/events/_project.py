"""A map of the state after each step."""

import functools
from typing import ClassVar

import equinox as eqx

from .._numerics import replaced
from ..equations import AbstractSDE, as_field
from ..tracing import TracedFunction
from ._base import (
    AbstractRecordedEvent,
    Function,
    as_record,
    has_trace,
    new_state,
    point_of,
)

_NAME = "Project's fn"


class Project(AbstractRecordedEvent):
    """y = fn(t, y, args) after each step and each other event: a period, or a sphere.

    If the equation itself keeps to the set that fn maps onto, the map moves the state by no
    more than the step's own error, and a solver keeps its order. It is no wall: to clip
    with it has an error of order √h, where `Reflect` has order 2.

    Source: Hairer, Lubich and Wanner, "Geometric numerical integration", section IV.4.

    Args:
        fn: Returns the new state, such as y % (2π) or y / |y|.
        record: How many times to keep, of those at which it changed the state.
    """

    fn: Function
    record: int = eqx.field(static=True)
    keeps_survival_smooth: ClassVar[bool] = True

    def __init__(self, fn: Function, record: int = 0):
        self.fn, self.record = as_field(_NAME, fn), as_record(record)

    def traced(self, sde: AbstractSDE) -> "Project":
        call = functools.partial(new_state, _NAME)
        fn = TracedFunction.of(_NAME, self.fn, *point_of(sde), call=call)
        return replaced(self, fn=fn)

    def fits(self, sde: AbstractSDE) -> bool:
        return has_trace(self.fn, *point_of(sde))
