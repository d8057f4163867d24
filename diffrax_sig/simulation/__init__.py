"""Running an ensemble: fixed steps, adaptive steps, batches and devices."""

from ._adaptive import DEFAULT_MAX_STEPS, AdaptiveSteps, needs_tree, queue_length
from ._devices import device_count, device_mesh, sharded
from ._ensemble import Count, default_batch_size, even_batch_size, map_paths
from ._feeds import AbstractFeed, CellFeed, PathFeed
from ._fixed import FixedSteps
from ._inputs import Inputs, read_inputs
from ._lanes import LaneStep
from ._march import Tape, finish_paths, march
from ._outcome import Outcome, Status, has_nan, status_of
from ._paths import (
    finest_step,
    grid_for,
    oriented,
    richest_levy_area,
    tree_for,
)
from ._probe import Probed, evidence_at_start
from ._progress import progress_bar
from ._schedule import (
    Schedule,
    break_times,
    check_steps,
    count_steps,
    make_schedule,
    save_times,
)
from ._simulate import Simulation, simulate
from ._soundness import Checks
from ._stepper import Carry, Stepper, without_span
from ._watch import Watch

__all__ = [
    "DEFAULT_MAX_STEPS",
    "AbstractFeed",
    "AdaptiveSteps",
    "Carry",
    "CellFeed",
    "Checks",
    "Count",
    "FixedSteps",
    "Inputs",
    "LaneStep",
    "Outcome",
    "PathFeed",
    "Probed",
    "Schedule",
    "Simulation",
    "Status",
    "Stepper",
    "Tape",
    "Watch",
    "break_times",
    "check_steps",
    "count_steps",
    "default_batch_size",
    "device_count",
    "device_mesh",
    "even_batch_size",
    "evidence_at_start",
    "finest_step",
    "finish_paths",
    "grid_for",
    "has_nan",
    "make_schedule",
    "map_paths",
    "march",
    "needs_tree",
    "oriented",
    "progress_bar",
    "queue_length",
    "read_inputs",
    "richest_levy_area",
    "save_times",
    "sharded",
    "simulate",
    "status_of",
    "tree_for",
    "without_span",
]
