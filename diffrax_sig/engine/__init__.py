"""The plan of a run, the step of a path, and the loops that repeat it."""

from ._adaptive import DEFAULT_MAX_STEPS, AdaptiveSteps, needs_tree, queue_length
from ._ensemble import Count, default_batch_size, even_batch_size, map_paths
from ._feeds import AbstractFeed, CellFeed, PathFeed
from ._fixed import FixedSteps
from ._inputs import Inputs, read_inputs
from ._march import Tape, finish_paths, march
from ._outcome import Outcome, Status, has_nan, status_of
from ._paths import finest_step, grid_for, oriented, richest_levy_area, tree_for
from ._probed import PROBED_PATHS, PROBED_STATES, Probed, flat_state
from ._resume import Earlier
from ._schedule import (
    Schedule,
    break_times,
    check_steps,
    count_steps,
    make_schedule,
    save_times,
)
from ._stages import Stages
from ._stepper import Carry, Stepper, without_span

__all__ = [
    "DEFAULT_MAX_STEPS",
    "PROBED_PATHS",
    "PROBED_STATES",
    "AbstractFeed",
    "AdaptiveSteps",
    "Carry",
    "CellFeed",
    "Count",
    "Earlier",
    "FixedSteps",
    "Inputs",
    "Outcome",
    "PathFeed",
    "Probed",
    "Schedule",
    "Stages",
    "Status",
    "Stepper",
    "Tape",
    "break_times",
    "check_steps",
    "count_steps",
    "default_batch_size",
    "even_batch_size",
    "finest_step",
    "finish_paths",
    "flat_state",
    "grid_for",
    "has_nan",
    "make_schedule",
    "map_paths",
    "march",
    "needs_tree",
    "oriented",
    "queue_length",
    "read_inputs",
    "richest_levy_area",
    "save_times",
    "status_of",
    "tree_for",
    "without_span",
]
