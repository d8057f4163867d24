"""What changes a path's state, for `SDE(..., events=)`: jumps, resets and walls."""

from ._base import Fault, Occurrences, cuts_steps, is_occurrences, new_state, point_of
from ._checks import (
    check_events,
    check_solver_for_events,
    count_cuts,
    warn_of_full_records,
)
from ._derivatives import (
    has_scores,
    missed_derivative,
    missed_parameters,
    misses_args,
    with_event_warnings,
    with_scores,
    zero_if_scores_hold,
)
from ._group import EventGroup, EventMemories
from ._jumps import Jumps, count_sobol_words
from ._project import Project
from ._reflect import Reflect
from ._reset import Reset
from ._scheduled import Scheduled

__all__ = [
    "EventGroup",
    "EventMemories",
    "Fault",
    "Jumps",
    "Occurrences",
    "Project",
    "Reflect",
    "Reset",
    "Scheduled",
    "check_events",
    "check_solver_for_events",
    "count_cuts",
    "count_sobol_words",
    "cuts_steps",
    "has_scores",
    "is_occurrences",
    "missed_derivative",
    "missed_parameters",
    "misses_args",
    "new_state",
    "point_of",
    "warn_of_full_records",
    "with_event_warnings",
    "with_scores",
    "zero_if_scores_hold",
]
