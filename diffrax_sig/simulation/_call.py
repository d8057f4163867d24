"""Checking and planning a call of `simulate`, or reusing the plan of one just like it.

For a few short paths, that work would take several times as long as the paths.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._checks import warnings_given
from ..backend import MOST_BYTES, Recent, by_value, is_transforming
from ..brownian import Stream
from ..engine import read_inputs
from ..equations import AbstractSDE
from ._counters import Counters
from ._plan import Plan, Problem, StepControl
from ._state import SimulationState, noise_of, resumed

_plans = Recent(16)


class Call(NamedTuple):
    """Arguments of `simulate`, as they were given."""

    sde: AbstractSDE
    solver: Any
    control: StepControl
    paths: Any
    ts: Any
    batch_size: Any
    mesh: Mesh | None
    throw: bool
    max_bytes: Any


def planned(
    call: Call, key: Any, per_path: Any, observe: PyTree, start: SimulationState | None
) -> tuple[Problem, Plan]:
    # An observer's function is read afresh, since the globals that it uses may change.
    is_plain = per_path is None and observe is None and start is None
    name = by_value(call) if is_plain and not is_transforming() else None
    if name is not None and (known := _plans.get(name)):
        return known[0], known[1].with_stream(Stream.from_key(key))
    warned = warnings_given[0]
    if name is not None:  # The caller may go on to change these arrays in place.
        call = jax.tree.map(lambda x: x.copy() if type(x) is np.ndarray else x, call)
    problem, plan = _planned(call, key, per_path, observe, start)
    if name is not None and warned == warnings_given[0] and plan.steps <= MOST_BYTES:
        _plans.put(name, (problem, plan))
    return problem, plan


def _planned(
    call: Call, key: Any, per_path: Any, observe: PyTree, start: SimulationState | None
) -> tuple[Problem, Plan]:
    sde, solver, control, paths, ts, batch_size, mesh, throw, max_bytes = call
    if start is not None:
        sde, paths = resumed(sde, start, key, paths, per_path)
    sde, inputs, paths = read_inputs(
        sde, per_path, paths, "start" if start else "paths"
    )
    control.check()
    problem = Problem.of(sde, solver, control, ts, observe, inputs, paths, start)
    problem.check_output(max_bytes)
    noise = Counters(*noise_of(start)) if start else Counters(Stream.from_key(key))
    return problem, Plan.of(problem, control, noise, batch_size, mesh, throw)
