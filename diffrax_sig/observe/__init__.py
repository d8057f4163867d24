"""Quantities of a whole path, for `observe=`. Every `fn` is fn(t, y, args)."""

from ._base import (
    AbstractFunctionObserver,
    AbstractObserver,
    as_stages,
    is_built_in,
    read_observer,
    with_trace,
)
from ._crossing import not_short, on_barrier, passage_fraction
from ._derivatives import (
    influence,
    survival_flaw,
    warning_in_derivatives,
    with_warnings,
)
from ._entries import by_entry, entry_of, only_reads
from ._extremes import Maximum, Minimum
from ._integral import Integral, compensated_sum
from ._level import Level, kinds
from ._mean_time import MeanPassageTime
from ._passage import FirstPassage, Passage, undated
from ._saved import At, Events, Noise
from ._scale import heading
from ._stage import AbstractStage, Saved, Stop, clock_order
from ._stretch import Between, Reflection, Stretch

__all__ = [
    "AbstractFunctionObserver",
    "AbstractObserver",
    "AbstractStage",
    "At",
    "Between",
    "Events",
    "FirstPassage",
    "Integral",
    "Level",
    "Maximum",
    "MeanPassageTime",
    "Minimum",
    "Noise",
    "Passage",
    "Reflection",
    "Saved",
    "Stop",
    "Stretch",
    "as_stages",
    "by_entry",
    "clock_order",
    "compensated_sum",
    "entry_of",
    "heading",
    "influence",
    "is_built_in",
    "kinds",
    "not_short",
    "on_barrier",
    "only_reads",
    "passage_fraction",
    "read_observer",
    "survival_flaw",
    "undated",
    "warning_in_derivatives",
    "with_trace",
    "with_warnings",
]
