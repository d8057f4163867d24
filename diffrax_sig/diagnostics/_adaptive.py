"""The checks of a run with adaptive steps, from its saved states and its mean step.

A tolerance bounds the error of each step, and not what many steps add up to.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks import is_traced
from ..backend import SAMPLED_PATHS, Backend, compiled
from ..engine import (
    PROBED_STATES,
    AdaptiveSteps,
    Inputs,
    Outcome,
    Probed,
    Stepper,
    flat_states,
)
from ..equations import LangevinSDE
from ..solvers import ShiftedRalston
from ..stepping import traits_of
from ._heating import Heating, heating_of
from ._probe import Probe, is_concrete, without_derivatives
from ._rounding import may_be_rounded
from ._sample import Sample, States
from ._slow_errors import with_slow_errors
from ._stability import MOST_DAMPING
from ._temperature import friction_of, may_be_off
from ._verdict import Checks, checks_of

# So many paths tell an eager run whether the drift needs to be measured at all.
_GLANCED = 32


def check_adaptive_run(
    plan: AdaptiveSteps,
    outcome: Outcome,
    times: tuple[float, Float[Array, " saves"], float],
    backend: Backend | None,
    earlier: tuple[float, int],
) -> Checks:
    """`times` are t0, the save times and t1, and `earlier` is as in `check_run`."""
    stepper, inputs, (t0, saves, t1) = plan.stepper, plan.inputs, times
    sde, stops = stepper.sde, stepper.stages is not None and stepper.stages.stops
    # The mean step of paths that may have stopped is not known.
    heating = (
        heating_of(stepper.solver) if sde.noise == "additive" and not stops else None
    )
    run = stepper, inputs, outcome.ys, outcome.accepted, saves, plan.rules
    stepper, inputs, ys, accepted, saves, rules = run = without_derivatives(run)
    spans = np.array([t0, span := abs(t1 - t0), earlier[0]], saves.dtype)
    backend = None if backend == "native" else backend
    arguments = stepper, inputs, ys, accepted, saves, spans, backend
    if not is_concrete(run):
        return compiled(_judge, *arguments, heating, jnp)

    with np.errstate(all="ignore"):
        sizes, ranges = _extent(stepper, inputs, ys)
        taken = max(*np.asarray(accepted)[:_GLANCED].tolist(), 1)
        steps, h = taken * (1 + earlier[0] / span), span / taken
        if heating and not _may_be_off(stepper, heating, rules, sizes, h, steps):
            heating = None
        if not (heating or may_be_rounded(sizes, ranges, steps)):
            return checks_of(np, sizes.dtype)
        return _judge(*arguments, heating, np)


def _judge(
    stepper: Stepper,
    inputs: Inputs | None,
    ys: Any,
    accepted: Int[Array, " paths"],
    saves: Float[Array, " saves"],
    spans: Any,
    backend: Backend | None,
    heating: Heating | None,
    xp: Any,
) -> Checks:
    """`spans` are t0, the length of this run, and that of the runs before it."""
    sde, (t0, span, before) = stepper.sde, spans
    is_own = bool(inputs and inputs.has_args)
    paths, columns = _picks(len(accepted), len(saves), is_own)
    states = _states(xp, _starts(stepper, inputs), ys, paths, columns)
    taken = xp.asarray(accepted)[paths].astype(span.dtype)
    taken = taken.mean(axis=1 if is_own else None)
    h, steps = span / taken, taken * (1 + before / span)
    heating = heating if states.shape[-1] > 1 else None
    checks = _of_friction(xp, stepper, h) if heating else checks_of(xp, span.dtype)
    clock = sde.direction * xp.concatenate([t0[None], xp.asarray(saves)[columns]])
    outline, n = xp.append(clock, h.max()), states.shape[-1]
    shares = (h / h.max()).reshape(-1, 1, 1)

    def fields_at(states: States) -> States:
        # The probe's last path is read at the last time alone.
        rows = np.append(np.arange(len(states)), -1)
        probed = Probed(paths[rows, 0].astype(np.int32), states[rows])
        probe = Probe(stepper, inputs, probed, outline, None, "fields")
        return xp.asarray(probe.run(1, backend))[:-1]

    found, pools = fields_at(states), len(paths) if is_own else 1
    fields = shares * found[..., :n], shares**0.5 * found[..., n:]
    drift_at = lambda states: shares * fields_at(states)[..., :n]
    sample = Sample(xp, states, *fields, drift_at, h, steps, pools, is_adaptive=True)
    return with_slow_errors(checks, sde, heating, sample)


def _picks(paths: int, saves: int, is_own: bool) -> tuple[np.ndarray, np.ndarray]:
    """The paths for a table of states, and each column's save time from the later half."""
    rows, columns = min(paths, SAMPLED_PATHS), PROBED_STATES - 1
    cells = np.arange(rows * columns).reshape(rows, columns)
    cells = cells - cells % columns if is_own else cells
    later = np.arange(columns + 1, 2 * columns + 1) * saves // (2 * columns)
    return cells * paths // cells.size, np.minimum(later, saves - 1)


def _starts(stepper: Stepper, inputs: Inputs | None) -> Any:
    """With a first axis over all paths, or of length one."""
    shared = jax.tree.map(
        lambda x: (x if is_traced(x) else np.asarray(x))[None], stepper.sde.y0
    )
    return eqx.combine(inputs.y0, shared) if inputs else shared


def _states(xp: Any, starts: Any, ys: Any, paths: Any, columns: Any) -> States:
    def leaf(start: Array, y: Array) -> Array:
        start = xp.asarray(start)[paths[:, :1] % len(start)]
        return xp.concatenate([start, xp.asarray(y)[paths, columns[None]]], axis=1)

    return flat_states(jax.tree.map(leaf, starts, ys), 2, xp)


def _extent(stepper: Stepper, inputs: Inputs | None, ys: Any) -> tuple[Any, Any]:
    """Each coordinate's largest size at the end of a few paths, and its range."""
    both = lambda x, y: np.concatenate(
        [np.asarray(x)[:1], np.asarray(y)[:_GLANCED, -1]]
    )
    states = flat_states(jax.tree.map(both, _starts(stepper, inputs), ys), 1, np)
    return abs(states[1:]).max(axis=0), states.max(axis=0) - states.min(axis=0)


def _of_friction(xp: Any, stepper: Stepper, h: Array) -> Checks:
    sde, traits = stepper.sde, traits_of(stepper.solver)
    if not (traits.langevin and isinstance(sde, LangevinSDE)):
        return checks_of(xp, h.dtype)
    friction = friction_of(sde, xp).max()
    overdamped = friction * h.max() > MOST_DAMPING
    safe_dt = xp.where(overdamped, 1 / friction, np.inf)
    return checks_of(xp, h.dtype, overdamped=overdamped, safe_dt=safe_dt)


def _may_be_off(
    stepper: Stepper, heating: Heating, rules: Any, sizes: Any, h: float, steps: float
) -> bool:
    """From the highest frequency whose error estimate could have met the tolerances."""
    sde, friction = stepper.sde, [0.0]
    if len(sizes) == 1:
        return False
    if isinstance(sde, LangevinSDE):
        leaves = map(np.asarray, jax.tree.leaves(sde.gamma))
        friction = [h * x for leaf in leaves for x in leaf.ravel().tolist()]
    # A controller's steps, or those kept at dtmin, may have any error.
    if not hasattr(rules, "rtol") or rules.forced or max(friction) > MOST_DAMPING / 2:
        return True
    usual = min(filter(None, sizes.tolist()), default=math.inf) / 2
    share = math.sqrt(len(sizes)) * (float(rules.rtol) + float(rules.atol) / usual)
    # Euler's step is in error by z²/2, and the midpoint rule by z³/24.
    is_euler = type(stepper.solver) is ShiftedRalston
    z = (2 * share) ** (1 / 2) if is_euler else (24 * share) ** (1 / 3)
    return may_be_off(heating, z, min(friction), steps)
