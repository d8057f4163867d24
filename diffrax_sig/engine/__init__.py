"""The plan of a run, the step of a path, and the loops that repeat it."""

from ._adaptive import DEFAULT_MAX_STEPS, AdaptiveSteps, needs_tree, queue_length
from ._carry import Carry
from ._fixed import FixedSteps
from ._inputs import Inputs, read_inputs
from ._loop import Loop, Tape
from ._outcome import Outcome, Status, has_nan, status_of, with_fault
from ._paths import finest_step, grid_for, richest_levy_area, tree_for
from ._probed import PROBED_STATES, Probed, flat_states
from ._resume import Earlier
from ._scan import checkpointed_scan
from ._schedule import (
    Schedule,
    break_times,
    check_steps,
    count_steps,
    count_times,
    make_schedule,
    save_times,
)
from ._segments import MOST_EVENTS_IN_A_STEP
from ._stages import Stages, least_result_bytes
from ._stepper import Stepper
from ._transition import Transition

__all__ = [
    "DEFAULT_MAX_STEPS",
    "MOST_EVENTS_IN_A_STEP",
    "PROBED_STATES",
    "AdaptiveSteps",
    "Carry",
    "Earlier",
    "FixedSteps",
    "Inputs",
    "Loop",
    "Outcome",
    "Probed",
    "Schedule",
    "Stages",
    "Status",
    "Stepper",
    "Tape",
    "Transition",
    "break_times",
    "check_steps",
    "checkpointed_scan",
    "count_steps",
    "count_times",
    "finest_step",
    "flat_states",
    "grid_for",
    "has_nan",
    "least_result_bytes",
    "make_schedule",
    "needs_tree",
    "queue_length",
    "read_inputs",
    "richest_levy_area",
    "save_times",
    "status_of",
    "tree_for",
    "with_fault",
]
