"""Quantities of a whole path, for `observe=`. Every `fn` is fn(t, y, args)."""

from ._base import AbstractFunctionObserver, AbstractObserver, as_stages, read_observer
from ._extremes import Maximum, Minimum
from ._integral import Integral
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
    "Minimum",
    "Noise",
    "Passage",
    "Saved",
    "Stop",
    "Stretch",
    "as_stages",
    "clock_order",
    "read_observer",
    "undated",
]
