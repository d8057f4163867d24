"""The bootstrap particle filter."""

import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._checks import as_count, as_float, describe, require
from .._numerics import like
from ..backend import Backend, Mapped, compiled, is_transforming
from ..brownian import Slot
from ..engine import flat_states
from ..equations import AbstractSDE, as_field, check_sde, explained
from ..events import has_scores, with_scores, zero_if_scores_hold
from ..observe import warning_in_derivatives
from ..tracing import TracedFunction, may_jump, read_field
from ._data import as_data, as_inexact, as_times, blank_row
from ._plan import Observation, Plan, Run, Time, Turn, Update, Y, with_nan_observed
from ._report import report
from ._resampling import MOST_PARTICLES, ancestors, spatial_order, taken
from ._result import Filtered

_NAME = "log_likelihood"
_LEAST_LOG = -1e30
# In more coordinates, sorting and Sobol points save about what they cost.
_MOST_FOR_QUASI = 8
_INDEXING = (
    "Data with gaps are floats, so index with datum.astype(int). A data frame's row is an "
    "array; to read its columns by name, pass dict(frame)."
)
_JUMPS = (
    "This derivative is biased: log_likelihood may jump with the state, and a derivative "
    "along a particle misses that; smooth the edge, or fit without derivatives."
)


def particle(
    sde: AbstractSDE,
    ts: ArrayLike,
    data: PyTree,
    log_likelihood: Callable[[Any, Y, Any, PyTree], ArrayLike],
    solver: diffrax.AbstractSolver | None = None,
    *,
    key: PRNGKeyArray | int,
    particles: int,
    dt: float,
    initial: Callable[[PRNGKeyArray, PyTree], Y] | None = None,
    quasi: bool | None = None,
    discount: float = 1.0,
    throw: bool = True,
    backend: Backend | None = None,
) -> Filtered:
    """The bootstrap particle filter: an unbiased likelihood, for any law of the data.

    Particles follow the equation from each time to the next, are weighted by the density
    of the datum, and are resampled systematically. The product of the mean weights is
    unbiased for the likelihood of the solver's chain of steps. Its logarithm has a
    variance that grows as times / particles, and is low by half of that variance.

    The cost is that of simulating the particles, with a few more steps for each datum.
    The gradient converges to the score as the particles grow. It is noisy, and the value
    jumps with the parameters, so for gradient-based MCMC choose `ensemble_kalman`.

    Source: Gordon, Salmond and Smith (1993); Gerber and Chopin, "Sequential quasi-Monte
    Carlo"; Ścibior and Wood, "Differentiable particle filtering without modifying the
    forward pass"; Tan, Hooker and Ionides, "Accelerated inference for partially observed
    Markov processes using automatic differentiation".

    Args:
        sde: The equation of the hidden state. It may have events.
        ts: The times of the data, sorted, between t0 and t1. They may be traced.
        data: An array, a list or a pandas column with a row for each time, or a pytree of
            those. A row that is all NaN is missing.
        log_likelihood: log_likelihood(t, y, datum, args) is the log-density of one row.
        solver: Ours or Diffrax's. None chooses one from the structure of the noise.
        key: One JAX key, or an integer seed.
        particles: The number of simulated states, at most 2²⁴.
        dt: The longest step. Each gap between times takes the fewest equal steps.
        initial: initial(key, args) draws one state at t0. None starts all at y0.
        quasi: Sort the particles, resample them at every time, and move them by Sobol
            points. That keeps the likelihood unbiased, and cuts its variance, the more so
            the fewer the coordinates. None does so in up to eight. False resamples only
            when the effective size is under half, as does a solver that samples inside
            its steps.
        discount: Under 1, each datum shrinks the derivatives that the particles carry by
            this factor. That trades the gradient's noise for a bias, and changes no value.
        throw: Raise if `log_likelihood` is NaN. If False, that particle counts as failed.
        backend: As in `simulate`.
    """
    check_sde(sde)
    sde = with_scores(sde.up_to_date()) if is_transforming() else sde.up_to_date()
    count, ts = as_count("particles", particles, most=MOST_PARTICLES), as_times(sde, ts)
    law, data = _traced(log_likelihood, sde, as_data(data, len(ts)))
    quasi = sde.size <= _MOST_FOR_QUASI if quasi is None else bool(quasi)
    plan = Plan.of(sde, ts, solver, key, count, dt, initial, backend, quasi=quasi)
    rate = as_float("discount", discount)
    require(rate, 0 <= rate <= 1, "discount must be from 0 to 1", discount=discount)
    run = compiled(_filtered, plan, law, data, None if rate == 1 else np.float32(rate))
    if is_transforming():
        run = _with_derivative_checks(run, sde, law, data)
    return report(sde, ts, data, plan, run, throw)


def _traced(function: Any, sde: AbstractSDE, data: PyTree) -> tuple[Any, PyTree]:
    """Whole numbers become floats, unless the function needs them as they are."""

    def traced(data: PyTree) -> tuple[TracedFunction, PyTree]:
        arguments = np.zeros((), sde.time_dtype), sde.y0, blank_row(data), sde.args
        return TracedFunction.of(_NAME, function, *arguments, call=_value), data

    as_field(_NAME, function, "t, y, datum, args")
    floats = as_inexact(data, sde.time_dtype)
    try:
        return traced(floats)
    except (TypeError, IndexError) as error:
        if all(x.dtype.kind in "fc" for x in jax.tree.leaves(data)):
            if "index" in str(error).lower():
                error.add_note(_INDEXING)
            raise
    whole = lambda x, y: y if x.dtype.kind in "fc" else jnp.asarray(x)
    return traced(jax.tree.map(whole, data, floats))


def _value(function: Any, t: Time, *arguments: Any) -> Float[Array, ""]:
    value = explained(_NAME, function, t, *arguments)
    if not eqx.is_array_like(value) or np.size(value) != 1 or jnp.iscomplexobj(value):
        raise TypeError(
            f"{_NAME} must return one real number, but gave {describe(value)}; add up "
            "the terms of a datum with .sum()."
        )
    return like(value, t).reshape(())


def _with_derivative_checks(run: Run, sde: AbstractSDE, law: Any, data: PyTree) -> Run:
    terms = run.updates.log_likelihood
    if has_scores(sde):
        terms = terms + like(zero_if_scores_hold(sde), terms)
    run = run._replace(updates=run.updates._replace(log_likelihood=terms))
    value = lambda t, y, rest: rest[0](t, y, *rest[1:])
    point = np.zeros((), sde.time_dtype), sde.y0, (law, blank_row(data), sde.args)
    if may_jump(read_field(value, *point).in_state):
        return run._replace(updates=warning_in_derivatives(run.updates, _JUMPS))
    return run


def _filtered(plan: Plan, law: TracedFunction, data: PyTree, discount: Any) -> Run:
    """The state is the particles and the logarithms of their weights, which add up to 1."""
    count, sde = plan.count, plan.stepper.sde
    equal = jnp.full(count, -math.log(count), sde.time_dtype)

    def update(turn: Turn, state: tuple[Y, Array]) -> tuple[Any, Update, Mapped]:
        gaps = jnp.isnan(flat_states(as_inexact(turn.datum, sde.time_dtype)))
        is_observed = turn.has_row & ~gaps.all()
        weigh = Observation(law, turn.t, (turn.datum, sde.args), is_observed)
        y, terms, moved = _moved(turn, state[0], weigh)
        # Some of JAX's laws give −inf for a datum of NaN.
        is_read = ~gaps.any() | (terms > -np.inf).any()
        status = with_nan_observed(moved.each.status, (terms < np.inf) & is_read)
        before = jnp.where(status == 0, state[1], -np.inf)
        after = before + jnp.where(status == 0, terms, 0)
        # A datum that none can explain is passed over, so that the filter goes on.
        is_explained = after.max() > -np.inf
        logs = jnp.where(is_explained, after, jnp.maximum(before, _LEAST_LOG))
        top = lax.stop_gradient(logs.max())
        total = (weights := jnp.exp(logs - top)).sum()
        weights = weights / total
        ess = jnp.where(is_explained, 1 / (weights**2).sum(), 0)
        state = y, logs - top - jnp.log(total)
        term = jnp.where(is_explained, top + jnp.log(total), -np.inf)
        found = Update.of(term, y, weights, status, ess)

        def resampled() -> tuple[Y, Array]:
            order = spatial_order(y, plan.backend) if plan.quasi else None
            word = turn.transition.stream.words(0, Slot.WINDOW)[0]
            chosen, logs = taken(state, ancestors(weights, word, order))
            return chosen, equal + _tangent_only(logs)

        is_due = (ess < count / 2) | (found.failed > 0)
        new = resampled() if plan.quasi else lax.cond(is_due, resampled, lambda: state)
        if discount is not None:
            new = jax.tree.map(functools.partial(_discounted, discount), new)
        return new, found, moved

    (y, logs), run = plan.run((plan.first_states(), equal), data, update)
    word = plan.stream.words(0, Slot.CELL)[0]
    return run._replace(y=taken(y, ancestors(jnp.exp(logs), word)))


def _moved(turn: Turn, y: Y, weigh: Observation) -> tuple[Y, Array, Mapped]:
    """The states and their log-likelihoods, with derivatives that 0 · NaN cannot spoil.

    Those come from a second run, in which each particle of weight 0 repeats a sound one.
    A program that takes no derivative drops it.
    """
    numbers = jnp.arange(turn.plan.count, dtype=np.int32)
    moved = turn.moved(y, weigh, numbers, has_derivative=False)
    first = lax.stop_gradient(moved.each)
    is_sound = (first.status == 0) & jnp.isfinite(first.observed)
    stand_in = jnp.where(is_sound, numbers, 0).max()

    def sound(x: Array) -> Array:
        flags = jnp.expand_dims(is_sound, range(1, x.ndim))
        return jnp.where(flags, x, lax.stop_gradient(x[stand_in][None]))

    second = turn.moved(jax.tree.map(sound, y), weigh, sound(numbers)).each
    terms = second.observed
    if second.log_likelihood is not None:  # The score of the times of its jumps.
        terms = terms + second.log_likelihood
    add = lambda value, x: value + _tangent_only(x)
    return jax.tree.map(add, first.ys, second.ys), add(first.observed, terms), moved


def _discounted(factor: Array, x: Array) -> Array:
    return lax.stop_gradient(x) + like(factor, x) * _tangent_only(x)


@jax.custom_jvp
def _tangent_only(x: Array) -> Array:
    """x − stop_gradient(x), without reading x."""
    return jnp.zeros_like(x)


_tangent_only.defjvp(lambda xs, tangents: (_tangent_only(*xs), tangents[0]))
