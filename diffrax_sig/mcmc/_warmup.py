"""Starting the chains, and learning the mass matrix, the friction and the step.

Warm-up is a series of windows with equally many draws. The first ones are brief and
heavily damped: they find the scales and shed the energy of a distant start. The later
ones run at the learnt friction, ever more thinned. The last measures the step alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from .._checks import is_traced, require
from .._numerics import like, select
from ..brownian._stream import Stream
from ._metric import learn_scale, slowest_spread
from ._options import Options
from ._run import Draws, run
from ._state import State, Tuning
from ._target import Target

# The interval of each early window. The very first assumes nothing of the scales.
_EARLY_INTERVALS = (2.0**-20, 1.0, 0.25, 0.25, 0.5, 0.5, 1.0)
# Bounds on the later ones, which keep a chain that is still falling from being costly.
_LATE_INTERVALS = (2.0, 8.0, 32.0, 128.0, 128.0)
_LATE_THINNINGS = (1, 1, 2, 5, 1)
_EARLY_REACH, _LATE_REACH = 32.0, 2.0
# The interval between draws, in units of the slowest mode's spread s. The friction is
# 1/s, at which that mode's square mixes fastest.
_CROSSINGS = 1.2
# The children of a run's stream. Those from _FIRST_WINDOW on drive warm-up.
SAMPLING, _FIRST_WINDOW = 0, 1


class _Plan(NamedTuple):
    """One window, and how to tune the next one from it."""

    index: Any
    thinning: Any
    next_is_early: Any
    next_interval: Any
    is_last: Any


def start(
    target: Target, positions: PyTree[Array], tuning: Tuning, stream: Stream
) -> State:
    """Chains at the positions, with velocities from their stationary law."""
    state, finite = _start(target, positions, tuning, stream)
    return require(
        state,
        finite,
        "The log-density and its gradient must be finite at the initial position (start "
        "inside the support, and away from points such as 0 in a norm or a square root)",
        **({} if is_traced(finite) else {"logdensity": np.min(state.logdensity)}),
    )


@eqx.filter_jit
def _start(
    target: Target, positions: PyTree[Array], tuning: Tuning, stream: Stream
) -> tuple[State, Array]:
    logdensity, gradient = jax.vmap(jax.value_and_grad(target))(
        target.flatten(positions)
    )
    steps = jnp.full_like(logdensity, tuning.step_size)
    velocity, jerk = _velocities(stream, gradient), jnp.zeros_like(gradient)
    finite = jnp.isfinite(logdensity).all() & jnp.isfinite(gradient).all()
    counter = jnp.zeros(len(steps), jnp.uint32)
    point = positions, logdensity, gradient, velocity, jerk
    return State(*point, steps, counter, tuning), finite


def _velocities(stream: Stream, template: Array) -> Array:
    chains = jnp.arange(len(template), dtype=jnp.int32)
    shape = template.shape[1:]
    return jax.vmap(lambda i: stream.normals(i, 1, shape, template.dtype)[0])(chains)


def resumed(target: Target, old: State, tuning: Tuning, stream: Stream) -> State:
    """The gradients are taken afresh, since the log-density may have changed."""
    new = start(target, old.position, tuning, stream)
    return _retuned(
        old._replace(logdensity=new.logdensity, gradient=new.gradient), tuning
    )


def warmed_up(
    target: Target,
    positions: PyTree[Array],
    options: Options,
    stream: Stream,
    *,
    mesh: Mesh | None = None,
    report: Callable[[float], Any] = lambda draws: None,
) -> tuple[State, Any]:
    """Chains that are ready to sample, and the gradients that each window took."""
    dtype = jax.tree.leaves(positions)[0].dtype
    tuning = options.with_mass(target, options.first_tuning(target, dtype))
    state = start(target, positions, options.impose(tuning, "tolerance"), stream)
    cost = np.zeros(0, np.int32)
    if options.num_warmup:
        state, cost = _warm_up(target, state, options, stream, mesh, report)
    return _retuned(state, options.finish(state.tuning)), cost


def _retuned(state: State, tuning: Tuning) -> State:
    step = jnp.where(tuning.adaptive, state.next_step, tuning.step_size)
    return state._replace(next_step=step, tuning=tuning)


def _warm_up(
    target: Target,
    state: State,
    options: Options,
    stream: Stream,
    mesh: Mesh | None,
    report: Callable[[float], Any],
) -> tuple[State, Any]:
    draws, plans = _schedule(options.num_warmup)
    share = options.num_warmup / (draws * plans.thinning.sum())

    def window(state: State, plan: _Plan) -> tuple[State, Array]:
        child = _child(stream, plan.index)
        state, kept = run(
            target,
            state,
            child,
            draws,
            plan.thinning,
            keep_gradients=True,
            mesh=mesh,
            report=lambda new: report(new * share * plan.thinning),
        )
        return _learn(options, state, kept, plan, child)

    interval = like(_EARLY_INTERVALS[0], state.logdensity)
    tuning = state.tuning._replace(interval=interval, friction=1 / interval)
    state = state._replace(
        tuning=tuning, next_step=jnp.full_like(state.next_step, interval)
    )
    if is_traced(state):
        return jax.lax.scan(window, state, plans)
    costs = []
    for plan in zip(*plans, strict=True):
        state, cost = window(state, _Plan(*map(np.asarray, plan)))
        costs.append(cost)
    return state, np.stack(costs)


_child = jax.jit(Stream.child)


def warm_up_memory(options: Options) -> int:
    """How many vectors a chain stores for a window: positions and gradients."""
    return 2 * _schedule(options.num_warmup)[0] if options.num_warmup else 0


def _schedule(num_warmup: int) -> tuple[int, _Plan]:
    """The draws in a window, and the windows' plans along the first axis."""
    early = len(_EARLY_INTERVALS)
    draws = int(np.clip(num_warmup // (early + sum(_LATE_THINNINGS)), 8, 128))
    stretch = (num_warmup / draws - early) / sum(_LATE_THINNINGS)
    late = np.maximum(1, np.round(stretch * np.asarray(_LATE_THINNINGS)))
    index = np.arange(early + len(late), dtype=np.int32)
    return draws, _Plan(
        index + _FIRST_WINDOW,
        np.asarray([1] * early + list(late), np.int32),
        index + 1 < early,
        np.asarray([*_EARLY_INTERVALS[1:], *_LATE_INTERVALS, np.inf], np.float32),
        index == index[-1],
    )


@eqx.filter_jit
def _learn(
    options: Options, state: State, kept: Draws, plan: _Plan, stream: Stream
) -> tuple[State, Array]:
    old = state.tuning
    reach = like(jnp.where(plan.next_is_early, _EARLY_REACH, _LATE_REACH), old.scale)
    scale = old.scale
    if options.inverse_mass_matrix is None:
        scale = learn_scale(scale, kept.position, kept.gradient, reach)
    spread = slowest_spread(scale, kept.position)
    spread = jnp.where(spread > 0, spread, old.interval)
    interval = jnp.where(plan.next_is_early, reach, _CROSSINGS) * spread
    interval = jnp.minimum(interval, like(plan.next_interval, interval))
    new = old._replace(scale=scale, interval=interval, friction=_CROSSINGS / interval)
    new = select(plan.next_is_early, new, options.impose(new, "friction", "interval"))

    steps = like(kept.info.accepted_steps, interval).mean()
    mean_step = old.interval * like(plan.thinning, interval) / jnp.maximum(steps, 1)
    tuning = select(plan.is_last, old._replace(step_size=mean_step), new)
    # New velocities drop whatever energy the chains have gained by falling.
    state = state._replace(
        velocity=_velocities(stream, state.velocity),
        jerk=jnp.zeros_like(state.jerk),
        next_step=jnp.where(plan.is_last, state.next_step, tuning.interval / 4),
        tuning=tuning,
    )
    return state, kept.info.num_grad_evals.sum(axis=1, dtype=jnp.int32)
