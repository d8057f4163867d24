"""The checks of a run with adaptive steps, from its saved states and its mean step.

A tolerance bounds the error of each step, and not what many steps add up to.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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
from ._temperature import friction_of, least_friction, may_be_off
from ._verdict import Checks, checks_of


def check_adaptive_run(
    plan: AdaptiveSteps,
    outcome: Outcome,
    times: tuple[float, Float[Array, " saves"], float],
    backend: Backend | None,
    earlier: tuple[float, int],
) -> Checks:
    """`times` are t0, the save times and t1, and `earlier` is as in `check_run`."""
    stepper, (t0, saves, t1) = plan.stepper, times
    sde, stops = stepper.sde, stepper.stages is not None and stepper.stages.stops
    # The mean step of paths that may have stopped is not known.
    is_judged = sde.noise == "additive" and not stops
    heating = heating_of(stepper.solver) if is_judged else None
    spans = np.array([t0, abs(t1 - t0), earlier[0]], sde.time_dtype)
    run = stepper, plan.inputs, outcome.ys, outcome.accepted, saves, spans
    backend = None if backend == "native" else backend
    if not is_concrete(run, plan.rules):
        return compiled(_judge, *without_derivatives(run), backend, heating, None, jnp)
    with np.errstate(all="ignore"):
        tolerances = _tolerances(without_derivatives(plan.rules))
        return _judge(*without_derivatives(run), backend, heating, tolerances, np)


def _judge(
    stepper: Stepper,
    inputs: Inputs | None,
    ys: Any,
    accepted: Int[Array, " paths"],
    saves: Float[Array, " saves"],
    spans: Float[Array, " 3"],
    backend: Backend | None,
    heating: Heating | None,
    tolerances: tuple[float, float] | None,
    xp: Any,
) -> Checks:
    sde, (t0, span, before) = stepper.sde, spans
    is_own = bool(inputs and inputs.has_args)
    paths, columns = _picks(len(accepted), len(saves), is_own)
    states = _states(xp, stepper, inputs, ys, paths, columns)
    taken = (
        xp.asarray(accepted)[paths].astype(span.dtype).mean(axis=1 if is_own else None)
    )
    h, steps = span / taken, taken * (1 + before / span)
    heating = heating if states.shape[-1] > 1 else None
    checks = _of_friction(xp, stepper, h) if heating else checks_of(xp, span.dtype)
    if xp is np:
        if heating and not _may_be_off(stepper, heating, states, tolerances, h, steps):
            heating = None
        if not (heating or may_be_rounded(states, steps.max())):
            return checks

    clock = sde.direction * xp.concatenate([t0[None], xp.asarray(saves)[columns]])
    outline, n = xp.append(clock, h.max()), states.shape[-1]
    shares = (h / h.max()).reshape(-1, 1, 1)

    def fields_at(states: States) -> States:
        # The probe's last path is read at the last time alone.
        rows = np.append(np.arange(len(states)), -1)
        probed = Probed(paths[rows, 0].astype(np.int32), states[rows])
        probe = Probe(stepper, inputs, probed, outline, None, False)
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
    later = np.arange(columns, 2 * columns)
    return cells * paths // cells.size, np.minimum(
        (later + 1) * saves // (2 * columns), saves - 1
    )


def _states(
    xp: Any, stepper: Stepper, inputs: Inputs | None, ys: Any, paths: Any, columns: Any
) -> States:
    def leaf(y: Array, shared: Array, own: Array | None) -> Array:
        start = (
            xp.asarray(shared)[None] if own is None else xp.asarray(own)[paths[:, 0]]
        )
        start = xp.broadcast_to(start[:, None], (len(paths), 1, *y.shape[2:]))
        return xp.concatenate([start, xp.asarray(y)[paths, columns[None]]], axis=1)

    y0 = stepper.sde.y0
    own = inputs.y0 if inputs else jax.tree.map(lambda _: None, y0)
    return flat_states(jax.tree.map(leaf, ys, y0, own), 2, xp)


def _of_friction(xp: Any, stepper: Stepper, h: Array) -> Checks:
    sde, traits = stepper.sde, traits_of(stepper.solver)
    if not (traits.langevin and isinstance(sde, LangevinSDE)):
        return checks_of(xp, h.dtype)
    friction = friction_of(sde, xp).max()
    overdamped = friction * h.max() > MOST_DAMPING
    safe_dt = xp.where(overdamped, 1 / friction, np.inf)
    return checks_of(xp, h.dtype, overdamped=overdamped, safe_dt=safe_dt)


def _tolerances(rules: Any) -> tuple[float, float] | None:
    """Those that every step has met, if they are known."""
    if not hasattr(rules, "rtol") or rules.forced:
        return None
    return float(rules.rtol), float(rules.atol)


def _may_be_off(
    stepper: Stepper,
    heating: Heating,
    states: States,
    tolerances: tuple[float, float] | None,
    h: Array,
    steps: Array,
) -> bool:
    """From the highest frequency whose error estimate could have met the tolerances."""
    if tolerances is None:
        return True
    sde, (rtol, atol) = stepper.sde, tolerances
    later = states[:, 1:].reshape(-1, states.shape[-1])
    sizes = np.sqrt((later * later).mean(axis=0))
    share = math.sqrt(len(sizes)) * (rtol + atol / sizes[sizes > 0].min(initial=np.inf))
    # Euler's step is in error by z²/2, and the midpoint rule by z³/24.
    is_euler = isinstance(stepper.solver, ShiftedRalston)
    z = (2 * share) ** (1 / 2) if is_euler else (24 * share) ** (1 / 3)
    friction = least_friction(sde) * h.min() if isinstance(sde, LangevinSDE) else 0
    return may_be_off(heating, float(z), float(friction), float(steps.max()))
