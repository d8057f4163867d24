"""The ensemble Kalman filter."""

import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._checks import as_count, describe_shapes
from .._numerics import like, select, sign
from ..backend import Backend, Mapped, compiled
from ..engine import flat_states
from ..equations import AbstractSDE, as_field, check_sde, explained
from ..events import EventGroup, point_of
from ..observe import Stretch
from ..tracing import TracedFunction
from ._data import as_data, as_inexact, as_times, blank_row
from ._noise import as_noise, leaves_like
from ._plan import Observation, Plan, Run, Time, Turn, Update, Y, with_nan_observed
from ._report import report
from ._result import Filtered

Matrix = Float[Array, "m m"]

_dot = functools.partial(jnp.tensordot, precision="highest")


def ensemble_kalman(
    sde: AbstractSDE,
    ts: ArrayLike,
    data: PyTree,
    measure: Callable[[Any, Y, PyTree], PyTree],
    noise: PyTree[ArrayLike],
    solver: diffrax.AbstractSolver | None = None,
    *,
    key: PRNGKeyArray | int,
    members: int,
    dt: float,
    initial: Callable[[PRNGKeyArray, PyTree], Y] | None = None,
    throw: bool = True,
    backend: Backend | None = None,
) -> Filtered:
    """The ensemble Kalman filter: a likelihood that is smooth in the parameters for a key.

    A datum is measure(t, y, args) plus Gaussian noise of covariance R. Members follow the
    equation to its time, where their measures have a mean μ and a covariance C. The datum
    adds log N(datum; μ, C + R), and a linear map gives the members the mean and covariance
    of Kalman's update. It draws no noise of its own.

    As the members grow this is exact for a linear Gaussian model. For others it is an
    approximation, which `particle` can check. Choose it for optimisers and samplers that
    need derivatives, and for many coordinates; but events that depend on the state leave
    jumps in it. The cost is that of simulating the members, and members × m × (m +
    coordinates) operations for a datum of m numbers.

    Source: Whitaker and Hamill, "Ensemble data assimilation without perturbed
    observations"; Chen, Sanz-Alonso and Willett, "Autodifferentiable ensemble Kalman
    filters".

    Args:
        sde: The equation of the hidden state. It may have events.
        ts: The times of the data, sorted, between t0 and t1. They may be traced.
        data: An array, a list or a pandas column with a row for each time, or a pytree of
            those. Each entry that is NaN is missing.
        measure: measure(t, y, args) is the mean of one row.
        noise: A standard deviation: one number, one for each entry of a row, or one for
            each entry of the data. Or an m by m covariance of the flattened row.
        solver: Ours or Diffrax's. None chooses one from the structure of the noise.
        key: One JAX key, or an integer seed.
        members: The number of simulated states. Take far more than there are coordinates.
        dt: The longest step. Each gap between times takes the fewest equal steps.
        initial: initial(key, args) draws one state at t0. None starts all at y0.
        throw: Raise if `measure` is NaN. If False, that member counts as failed.
        backend: As in `simulate`.
    """
    check_sde(sde)
    sde = sde.up_to_date()
    count, ts = as_count("members", members, least=2), as_times(sde, ts)
    data = as_inexact(as_data(data, len(ts)), sde.time_dtype)
    if any(map(np.iscomplexobj, jax.tree.leaves(data))):
        raise TypeError(
            "data must be real, but is complex; pass its two parts in a dict."
        )
    as_field("measure", measure)
    call = functools.partial(_measured, blank_row(data))
    measure = TracedFunction.of("measure", measure, *point_of(sde), call=call)
    plan = Plan.of(sde, ts, solver, key, count, dt, initial, backend)
    run = compiled(
        _filtered, plan, measure, data, *as_noise(noise, data, sde.time_dtype)
    )
    return report(sde, ts, data, plan, run, throw)


def _measured(
    row: PyTree, measure: Any, t: Time, y: Y, args: PyTree
) -> Float[Array, " m"]:
    value = explained("measure", measure, t, y, args)
    if (leaves := leaves_like(row, value)) is None:
        raise ValueError(
            f"measure must return real numbers in the shape of a row of data, "
            f"{describe_shapes(row)}, but returned {describe_shapes(value)}."
        )
    return flat_states([like(x, t) for x in leaves])


def _filtered(
    plan: Plan, measure: TracedFunction, data: PyTree, deviations: Any, covariance: Any
) -> Run:
    count, sde = plan.count, plan.stepper.sde
    equal = jnp.full(count, 1 / count, sde.time_dtype)

    def update(turn: Turn, y: Y) -> tuple[Y, Update, Mapped]:
        datum, deviation = turn.datum
        seen = turn.has_row & ~jnp.isnan(datum)
        moved = turn.moved(y, Observation(measure, turn.t, (sde.args,), seen.any()))
        measures = jnp.where(seen[None], moved.each.observed, 0)
        status = with_nan_observed(moved.each.status, ~jnp.isnan(measures).any(1))
        # A missing entry is one that is 0 in every member, with noise of its own.
        if covariance is None:
            root = jnp.diag(abs(jnp.where(seen, deviation, 1)))
        else:
            unit = jnp.eye(len(seen), dtype=datum.dtype)
            root = jnp.linalg.cholesky(
                jnp.where(seen[None] & seen[:, None], covariance, unit)
            )
        y, term = _analysis(moved.each.ys, measures, jnp.where(seen, datum, 0), root)
        term -= like(seen.sum(), term) * math.log(2 * math.pi) / 2
        is_explained = jnp.isfinite(term) & (status == 0).all()
        y, term = select(is_explained, (y, term), (moved.each.ys, -np.inf))
        if sde.event_list:
            y = jax.vmap(functools.partial(_constrained, sde, turn.t))(y)
        found = Update.of(term, y, equal, status, None)
        unbiased = jax.tree.map(lambda x: x * (count / (count - 1)), found.variance)
        return y, found._replace(variance=unbiased), moved

    y, run = plan.run(plan.first_states(), (flat_states(data, 1), deviations), update)
    return run._replace(y=y)


def _analysis(
    y: Y, measures: Float[Array, "count m"], datum: Float[Array, " m"], root: Matrix
) -> tuple[Y, Float[Array, ""]]:
    """The members given the datum, and its log-density but for 2π. R is root rootᵀ.

    With L Lᵀ = C + R and G = cov(y, measure) L⁻ᵀ, a member moves by
    G (L⁻¹ (datum − μ) − (L + root)⁻¹ (its measure − μ)).
    """
    scale, mean = (len(measures) - 1) ** -0.5, measures.mean(0)
    spread = measures - mean[None]
    Q, L = _factors(scale * spread, root)
    z = _dot(_inverse(L), datum - mean, 1)
    shifts = z[None] - _dot(spread, _inverse(L + root), (1, 1))

    def shifted(x: Array) -> Array:
        gain = scale * _dot(like(Q, x), x - x.mean(0)[None], (0, 0))
        return x + _dot(like(shifts, x), gain, 1)

    return jax.tree.map(shifted, y), -(z**2).sum() / 2 - jnp.log(jnp.diag(L)).sum()


def _factors(X: Float[Array, "count m"], root: Matrix) -> tuple[Array, Matrix]:
    """X L⁻ᵀ and L, where L Lᵀ = Xᵀ X + R. To form that sum could round R away."""
    # For one number, a call of LAPACK would take longer than the rest of the update.
    if len(root) == 1:
        L = jnp.sqrt((X**2).sum() + root**2)
        return X / L, L
    Q, U = jnp.linalg.qr(jnp.concatenate([X, root.T]))
    signs = sign(jnp.diag(U))[None]
    return Q[: len(X)] * signs, U.T * signs


def _inverse(lower: Matrix) -> Matrix:
    unit = jnp.eye(len(lower), dtype=lower.dtype)
    return 1 / lower if len(lower) == 1 else solve_triangular(lower, unit, lower=True)


def _constrained(sde: AbstractSDE, t: Time, y: Y) -> Y:
    still = Stretch(t, t, y, y, sde.zero_noise(), None, None, sde)
    return EventGroup(still).constrained(t, y)
