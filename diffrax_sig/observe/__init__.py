"""Quantities of a whole path, for `observe=`. Every `fn` is fn(t, y, args)."""

from ._base import (
    AbstractFunctionObserver,
    AbstractObserver,
    as_stages,
    is_built_in,
    read_observer,
    with_trace,
)
from ._derivatives import influence, with_warnings
from ._extremes import Maximum, Minimum
from ._integral import Integral
from ._mean_time import MeanPassageTime
from ._passage import FirstPassage, Passage, undated
from ._saved import At, Noise
from ._stage import AbstractStage, Saved, Stop, clock_order
from ._stretch import Between, Stretch

__all__ = [
    "AbstractFunctionObserver",
    "AbstractObserver",
    "AbstractStage",
    "At",
    "Between",
    "FirstPassage",
    "Integral",
    "Maximum",
    "MeanPassageTime",
    "Minimum",
    "Noise",
    "Passage",
    "Saved",
    "Stop",
    "Stretch",
    "as_stages",
    "clock_order",
    "influence",
    "is_built_in",
    "read_observer",
    "undated",
    "with_trace",
    "with_warnings",
]
