"""Starting the chains, and learning the mass matrix, the friction and the step.

After a climb, warm-up is a series of windows with equally many draws and a bounded cost.
The first ones are brief and heavily damped: they find the scales and shed the energy of a
distant start. The later ones run at the learnt friction, ever more thinned. The last
measures the step, and sends the chains back if they have not settled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from .._checks import is_traced, require
from ..brownian import Stream
from ._chain import WHITENED_INTERVAL, Pace
from ._climb import climb, lanes_for
from ._host import choose, namespace, numpy_rules, repeat_while, to_host
from ._metric import imbalance, learn_mass, slowest_spread, stiffest_share
from ._noise import normal_rows
from ._options import Options, cautious_tolerance
from ._run import Draws, run, with_backend
from ._state import State, Tuning
from ._target import Target
from ._window import (
    by_time,
    drifts,
    evenly_timed,
    follow,
    guides,
    has_run_off,
    is_frozen,
    rewound,
)

# The interval of each early window. The very first assumes nothing of the scales.
_EARLY_INTERVALS = (2.0**-20, 1.0, 0.25, 0.25, 0.5, 0.5, 1.0)
# Bounds on the later ones, which keep a chain that is still falling from running away.
_LATE_INTERVALS = (2.0, 8.0, 32.0, 128.0, 128.0)
_LATE_THINNINGS = (1, 1, 2, 3, 2)
# The attempts that a chain may make for each interval, as a mean over the window.
_EARLY_ALLOWANCE, _LATE_ALLOWANCE = 4, 12
# A chain that runs out tends to stop where steps are short, as in a funnel's neck. So a
# window from which sampling is likely to start allows this many times more.
_LAST_BOOST = 8
_EARLY_REACH, _LATE_REACH = 32.0, 2.0
# The interval in units of the slowest mode's spread, and the friction times the interval.
# Successive draws of that mode are then anticorrelated. Where many modes are faster, they
# gain nothing from that, and the interval is up to half as long.
_CROSSINGS, _DAMPING, _EARLY_DAMPING = 2.15, 1.07, 1.2
_ADJUSTED_CROSSINGS, _ADJUSTED_DAMPING = 1.9, 0.57
# The tolerance for a Gaussian in d dimensions is the least of these times 1, √d and d.
_LOOSEST, _TOLERANCE_PER_ROOT, _TOLERANCE_PER_COORDINATE = 0.3, 0.04, 0.02
# The part of it that any one direction may take.
_TOLERANCE_IN_ONE = 0.04
# The variance of a Gaussian's log-density is d/2. This allows for the noise in a window.
_GAUSSIAN_VARIANCE = 0.6
# Chains that have not settled go back to this window, at most so many times.
_RETRY_FROM, _RETRIES = 4, 2
# The factors by which a scale may still be off, before a retry and before a warning.
_RETRY_IMBALANCE, _UNSETTLED_IMBALANCE = 5.0, 30.0
# The children of a run's stream. Those from _FIRST_WINDOW on drive warm-up.
SAMPLING, _FIRST_WINDOW = 0, 1


class _Plan(NamedTuple):
    """One window, and how to tune the next one from it."""

    pace: Pace
    next_is_early: Any
    next_interval: Any
    is_last: Any


class _Progress(NamedTuple):
    """Warm-up between two windows.

    Attributes:
        stage: The next window's place in the schedule.
        windows: How many have run.
        level: The mean log-density in the last of them.
        drifting: Whether that was still moving.
        costs: The gradients of the climb, and of each chain in each window.
    """

    state: State
    stage: Any
    windows: Any
    level: Any
    drifting: Any
    costs: Any


def start(
    target: Target, positions: PyTree[Array], tuning: Tuning, stream: Stream
) -> State:
    """Chains at the positions, with velocities from their stationary law."""
    flat = target.flatten(to_host(positions))
    logdensity, gradient = target.evaluate(flat, len(flat))
    velocity = normal_rows(stream, np.int32(0), gradient)
    flat, logdensity, gradient, velocity, tuning = to_host(
        (flat, logdensity, gradient, velocity, tuning)
    )
    xp = namespace(flat)
    point = target.unflatten(flat), logdensity, gradient, velocity, xp.zeros_like(flat)
    steps = xp.full_like(logdensity, tuning.step_size)
    return require(
        State(*point, steps, xp.zeros(len(steps), np.uint32), tuning),
        xp.isfinite(logdensity).all() & (tuning.adjusted | xp.isfinite(gradient).all()),
        "The log-density and its gradient must be finite at the initial position (start "
        "inside the support, and away from points such as 0 in a norm or a square root)",
        **({} if is_traced(logdensity) else {"logdensity": np.min(logdensity)}),
    )


def resumed(target: Target, old: State, tuning: Tuning, stream: Stream) -> State:
    """The gradients are taken afresh, since the log-density may have changed."""
    new = start(target, old.position, tuning, stream)
    state = old._replace(logdensity=new.logdensity, gradient=new.gradient)
    return _retuned(state, tuning)


def warmed_up(
    target: Target,
    positions: PyTree[Array],
    options: Options,
    stream: Stream,
    *,
    mesh: Mesh | None = None,
    report: Callable[[float], Any] = lambda draws: None,
) -> tuple[Target, State, Any]:
    """The target on its back end, chains ready to sample, and each part's gradients."""
    leaf = jax.tree.leaves(positions)[0]
    tuning = options.with_mass(target, options.first_tuning(target, leaf.dtype))
    target = with_backend(target, tuning, len(leaf), mesh)
    state = start(target, positions, options.impose(tuning, "tolerance"), stream)
    cost = np.zeros(0, np.int32)
    if options.num_warmup:
        state, options = to_host((state, options))
        state, cost = _warm_up(target, state, options, stream, mesh, report)
    return target, _retuned(state, options.finish(state.tuning)), cost


def _retuned(state: State, tuning: Tuning) -> State:
    state, tuning = to_host((state, tuning))
    step = namespace(state).where(tuning.adaptive, state.next_step, tuning.step_size)
    return state._replace(next_step=step, tuning=tuning)


def _warm_up(
    target: Target,
    state: State,
    options: Options,
    stream: Stream,
    mesh: Mesh | None,
    report: Callable[[float], Any],
) -> tuple[State, Any]:
    xp, count = namespace(state), len(state.logdensity)
    draws, plans = _schedule(options.num_warmup, target.size, state.logdensity.dtype)
    stages = len(plans.is_last)
    share = options.num_warmup / (draws * plans.pace.thinning.sum())
    most = stages + _RETRIES * (stages - _RETRY_FROM)
    normals = lambda batch: xp.asarray(normal_rows(stream, batch, state.gradient))

    def window(progress: _Progress) -> _Progress:
        plan = jax.tree.map(lambda x: xp.asarray(x)[progress.stage], plans)
        weight = lambda: share * plan.pace.thinning * (progress.windows < stages)
        boost = xp.where(plan.is_last & ~progress.drifting, _LAST_BOOST, 1)
        state, kept, _ = run(
            target,
            progress.state,
            stream,
            progress.windows + _FIRST_WINDOW,
            draws,
            Pace(plan.pace.thinning, boost * plan.pace.allowance),
            keep_gradients=True,
            mesh=mesh,
            report=lambda new: report(new * weight()),
        )
        windows = progress.windows + 1
        cost = kept.tally.info.num_grad_evals.sum(axis=1, dtype=np.int32)
        costs = xp.where(
            (xp.arange(most + 1, dtype=np.int32) == windows)[:, None],
            cost[None],
            progress.costs,
        )
        with numpy_rules():
            may_retry = windows < most
            state, level, drifting, retry = _learn(
                target, options, state, kept, plan, progress.level, may_retry
            )
        # New velocities drop whatever energy the chains have gained by falling.
        velocity = normals(windows + batches)
        state = state._replace(velocity=velocity, jerk=xp.zeros_like(velocity))
        stage = xp.where(retry, _RETRY_FROM, progress.stage + 1)
        return _Progress(state, stage, windows, level, drifting, costs)

    batches = lanes_for(count) // count
    probes = xp.concatenate([normals(np.int32(k + 1)) for k in range(batches)])
    spot, cost = climb(target, target.flatten(state.position), probes)
    moved = xp.isfinite(spot.logdensity)
    position, logdensity, gradient = choose(
        moved,
        tuple(spot[:3]),
        (target.flatten(state.position), state.logdensity, state.gradient),
    )
    interval = xp.asarray(_EARLY_INTERVALS[0], logdensity.dtype)
    state = state._replace(
        position=target.unflatten(position),
        logdensity=logdensity,
        gradient=gradient,
        next_step=xp.full_like(logdensity, interval),
        tuning=state.tuning._replace(interval=interval, friction=1 / interval),
    )
    first = np.arange((most + 1) * count).reshape(-1, count) == 0
    zero, costs = xp.zeros((), np.int32), xp.where(first, cost, 0).astype(np.int32)
    progress = repeat_while(
        lambda progress: progress.stage < stages,
        window,
        _Progress(state, zero, zero, logdensity[0], xp.asarray(True), costs),
    )
    return progress.state, progress.costs


def warm_up_memory(options: Options) -> int:
    """How many vectors a chain needs for a window: positions, gradients and copies."""
    return 8 * _draws_in_window(options.num_warmup) if options.num_warmup else 0


def _draws_in_window(num_warmup: int) -> int:
    intervals = len(_EARLY_INTERVALS) + sum(_LATE_THINNINGS)
    return int(np.clip(num_warmup // intervals, 8, 128))


def _schedule(num_warmup: int, size: int, dtype: Any) -> tuple[int, _Plan]:
    """The draws in a window, and the windows' plans along the first axis."""
    early, draws = len(_EARLY_INTERVALS), _draws_in_window(num_warmup)
    stretch = (num_warmup / draws - early) / sum(_LATE_THINNINGS)
    late = np.maximum(1, np.round(stretch * np.asarray(_LATE_THINNINGS)))
    index = np.arange(early + len(late))
    thinning = np.asarray([1] * early + list(late))
    # Steps shorten slowly as the dimension grows.
    allowance = np.where(index < early, _EARLY_ALLOWANCE, _LATE_ALLOWANCE) * thinning
    allowance = np.minimum(allowance * max(size / 16, 1) ** 0.2, 2**30 / _LAST_BOOST)
    return draws, _Plan(
        Pace(thinning.astype(np.int32), allowance.astype(np.int32)),
        index + 1 < early,
        np.asarray([*_EARLY_INTERVALS[1:], *_LATE_INTERVALS, 0.5], dtype),
        index == index[-1],
    )


def _learn(
    target: Target,
    options: Options,
    state: State,
    kept: Draws,
    plan: _Plan,
    earlier_level: Any,
    may_retry: Any,
) -> tuple[State, Any, Any, Any]:
    """The chains for the next window, this one's level and drift, and whether to retry."""
    xp, old = namespace(kept), state.tuning
    leaders = guides(kept)
    moved = (leaders != xp.arange(len(leaders))).any()
    kept = follow(kept if old.adjusted else evenly_timed(kept), leaders)
    state = State(*follow(state[:-2], leaders), counter=state.counter, tuning=old)
    if not old.adjusted:
        # Early on, a chain is slow because the mass does not suit it yet, and so it counts.
        late = rewound(target, state, kept), follow(kept, by_time(kept.tally.time))
        state, kept = choose(plan.next_is_early, (state, kept), late)

    learns_mass = options.inverse_mass_matrix is None
    off = imbalance(old, kept.position, kept.gradient) if learns_mass else 1
    drifting = drifts(kept, earlier_level) | is_frozen(kept)
    retry = plan.is_last & may_retry & (drifting | moved | (off > _RETRY_IMBALANCE))
    final = _measured(state, kept)._replace(
        settled=~(drifting | (off > _UNSETTLED_IMBALANCE) | has_run_off(kept))
    )
    new = _next_tuning(options, old, kept, plan.next_is_early | retry, plan)
    done = plan.is_last & ~retry
    step = xp.where(done, state.next_step, new.interval / 4)
    if old.adjusted:
        step = xp.where(
            done | plan.next_is_early, step, xp.minimum(new.interval, final.step_size)
        )
    state = state._replace(next_step=step, tuning=choose(done, final, new))
    return state, kept.logdensity.mean(), drifting, retry


def _measured(state: State, kept: Draws) -> Tuning:
    """The tuning of this window, with the step that the chains found."""
    xp, tuning, tally = namespace(kept), state.tuning, kept.tally
    mean_over = lambda counts: (
        tally.time.sum() / xp.maximum(counts.astype(tally.time.dtype).sum(), 1)
    )
    if tuning.adjusted:
        step = xp.exp(xp.log(state.next_step).mean())
        return tuning._replace(step_size=step, interval=mean_over(tally.intervals))
    step = mean_over(tally.info.accepted_steps)
    return tuning._replace(step_size=xp.where(step > 0, step, tuning.interval))


def _next_tuning(
    options: Options, old: Tuning, kept: Draws, is_early: Any, plan: _Plan
) -> Tuning:
    xp, dtype = namespace(kept), kept.position.dtype
    reach = xp.where(is_early, _EARLY_REACH, _LATE_REACH).astype(dtype)
    new = old
    if options.inverse_mass_matrix is None:
        new = learn_mass(old, kept.position, kept.gradient, reach)
    spread = slowest_spread(new, kept.position)
    spread = xp.where(spread > 0, spread, old.interval)
    interval = xp.minimum(reach * spread, plan.next_interval)
    early = new._replace(interval=interval, friction=_EARLY_DAMPING / interval)
    spread = xp.minimum(spread, plan.next_interval)
    if old.adjusted:
        interval, damping = _ADJUSTED_CROSSINGS * spread, _ADJUSTED_DAMPING
    else:
        interval, damping = _CROSSINGS * spread, _DAMPING
        interval = xp.minimum(interval, (interval + WHITENED_INTERVAL) / 2)
    late = new._replace(interval=interval, friction=damping / interval)
    if not old.adjusted:
        whitened = (
            options.inverse_mass_matrix is None and options.dense_mass is not False
        )
        size = kept.position.shape[-1]
        in_all = _tolerance(kept) if whitened else cautious_tolerance(size)
        in_one = _TOLERANCE_IN_ONE / stiffest_share(new, kept.gradient)
        late = late._replace(tolerance=xp.minimum(in_all, in_one))
    late = options.impose(late, "friction", "interval", "tolerance")
    return choose(is_early, early, late)


def _tolerance(kept: Draws) -> Any:
    """Loose for a Gaussian, and tighter as the log-density varies more than one's does.

    Steps that cool every direction by ε tilt the density by its power ε, which shifts a
    mean by at most ε times the standard deviation of log p. In a funnel that is large.
    """
    xp, size = namespace(kept), kept.position.shape[-1]
    loose = min(
        _LOOSEST, _TOLERANCE_PER_ROOT * size**0.5, _TOLERANCE_PER_COORDINATE * size
    )
    cautious = cautious_tolerance(size)
    tolerance = loose * xp.minimum(1, _GAUSSIAN_VARIANCE * size / kept.logdensity.var())
    return xp.where(tolerance > cautious, tolerance, cautious)
