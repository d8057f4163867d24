"""What one path hands on from the end of a run to the start of the next."""

import functools
import operator
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics import from_arrays, select, to_arrays
from ..brownian import OneStep
from ..equations import AbstractSDE
from ..stepping import needs_own_state

Time = Float[Array, ""]
# The leaves of a solver's state, and the fields where the path ended.
SolverState = tuple[list[Array], list[Array]] | None

# In units of the last place: two compiled programs may round one field differently.
_ROUNDING = 256


class End(NamedTuple):
    """A path at t1.

    Attributes:
        y: The state, as if saved at t1 alone. None if that is just what the run saves.
        memories: The leaves of the memory of each stage and event, by its name.
    """

    y: PyTree[Array]
    memories: dict[str, list[Array]]
    solver_state: SolverState


class Earlier(NamedTuple):
    """An earlier `End`, but for y. It has a memory, or None, for each stage of this run,
    and for each of `EventGroup.names`.
    """

    memories: tuple[list[Array] | None, ...]
    solver_state: SolverState
    events: tuple[list[Array] | None, ...] = ()


def kept_solver_state(
    sde: AbstractSDE, solver: diffrax.AbstractSolver, t: Time, y: PyTree, state: Any
) -> SolverState:
    if not (jax.tree.leaves(state) and needs_own_state(solver)):
        return None
    return to_arrays(state), _fields_at(sde, solver, t, y)


def resumed_solver_state(
    sde: AbstractSDE,
    solver: diffrax.AbstractSolver,
    t: Time,
    new: Any,
    old: SolverState,
) -> Any:
    """The old state if the fields at the start are what they were, or else the new."""
    if old is None or not needs_own_state(solver):
        return new
    now = _fields_at(sde, solver, t, sde.y0)
    if (state := from_arrays(new, old[0])) is None:
        return new
    same = (
        (abs(a - b) <= _ROUNDING * float(np.finfo(a.dtype).eps) * abs(a)).all()
        for a, b in zip(now, old[1], strict=True)
    )
    return select(functools.reduce(operator.and_, same), state, new)


def _fields_at(
    sde: AbstractSDE, solver: diffrax.AbstractSolver, t: Time, y: PyTree
) -> list[Array]:
    """The drift, and the diffusion times a vector with no pattern that could cancel."""
    t = sde.direction * t
    drift, noise = sde.terms(OneStep(t, t, None), solver).terms
    random = np.random.RandomState(0)
    w = jax.tree.map(
        lambda x: jnp.asarray(random.uniform(1, 2, x.shape), x.dtype), sde.noise_shape
    )
    values = drift.vf(t, y, sde.args), noise.vf_prod(t, y, sde.args, w)
    return jax.lax.stop_gradient(jax.tree.leaves(values))
