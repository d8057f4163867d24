"""Checking and planning a call of `simulate`, or reusing the plan of one just like it.

For a few short paths, that work would take several times as long as the paths.
"""

import functools
from typing import Any, NamedTuple

from jax.sharding import Mesh
from jaxtyping import PyTree

from ..backend import Plans, is_transforming
from ..brownian import Stream
from ..engine import count_times, least_result_bytes, read_inputs
from ..equations import AbstractSDE
from ._counters import Counters
from ._plan import Plan, Problem, StepControl, check_output
from ._state import SimulationState, noise_of, resumed

_plans = Plans(lambda both: both[1].steps)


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
    make = lambda call: _planned(call, key, per_path, observe, start)
    if not is_plain or is_transforming():
        return make(call)
    problem, plan = _plans.of(call, make)
    return problem, plan.with_stream(Stream.from_key(key))


def _planned(
    call: Call, key: Any, per_path: Any, observe: PyTree, start: SimulationState | None
) -> tuple[Problem, Plan]:
    sde, solver, control, paths, ts, batch_size, mesh, throw, max_bytes = call
    sde = sde.up_to_date()
    if start is not None:
        sde, paths = resumed(sde, start, key, paths, per_path)
    sde, inputs, paths = read_inputs(
        sde, per_path, paths, "start" if start else "paths"
    )
    control.check()
    # First from the number of times alone, since very many take long even to read.
    check = functools.partial(check_output, sde, paths, count_times(ts))
    check(least_result_bytes(observe, sde), max_bytes)
    problem = Problem.of(sde, solver, control, ts, observe, inputs, paths, start)
    check(problem.observed_bytes, max_bytes)
    noise = Counters(*noise_of(start)) if start else Counters(Stream.from_key(key))
    return problem, Plan.of(problem, control, noise, batch_size, mesh, throw)
