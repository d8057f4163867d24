"""Quantities of a whole path, for `observe=`. Every `fn` is fn(t, y, args)."""

from ._base import AbstractFunctionObserver, AbstractObserver, read_observer
from ._extremes import Maximum, Minimum
from ._integral import Integral
from ._passage import FirstPassage, Passage
from ._saved import At, Noise
from ._stretch import Between, Stretch

__all__ = [
    "AbstractFunctionObserver",
    "AbstractObserver",
    "At",
    "Between",
    "FirstPassage",
    "Integral",
    "Maximum",
    "Minimum",
    "Noise",
    "Passage",
    "Stretch",
    "read_observer",
]
