"""A few paths, from which the lengths of differences are chosen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import is_traced
from .._numerics import like, replaced
from ..backend import Backend, Job, Lanes, default_batch_size, map_paths
from ..engine import FixedSteps, Inputs, flat_states
from ..events import Fault


class Pilot(NamedTuple):
    """Each has the axes [scenario, path] first.

    Attributes:
        ends: All that a payoff is given, at each save time.
        values: The payoff there, which is NaN if the path failed.
        state: The last one that is saved.
        status: How the path ended.
    """

    ends: Float[Array, "... times coordinates"]
    values: Float[Array, "... times values"] | None
    state: Float[Array, "... n"]
    status: Int[Array, "..."]


def is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def coordinates(end: PyTree[Array]) -> Float[Array, " coordinates"]:
    parts = [x.ravel() for x in jax.tree.leaves(end) if is_real(x)]
    return jnp.concatenate([like(x, parts[0]) for x in parts] or [jnp.zeros(1)])


class _Path(NamedTuple):
    """Every scenario takes the same `paths`."""

    fixed: FixedSteps
    payoff: Callable[..., Array] | None
    paths: int

    def __call__(
        self, indices: Int[Array, "*paths"], own: Inputs | None = None
    ) -> tuple[Pilot, None]:
        fixed = self.fixed._replace(inputs=own and replaced(own, is_picked=True))
        outcome, _ = fixed(jax.lax.rem(indices, like(self.paths, indices)))

        def kept(ys: PyTree, observed: PyTree, status: Array) -> Pilot:
            seen, values = () if fixed.stepper.stages is None else (observed,), None
            if (payoff := self.payoff) is not None:
                values = jax.vmap(lambda y: payoff((y, *seen), None))(ys)
                values = jnp.where(status == 0, values, np.nan)
            ends = jax.vmap(lambda y: coordinates((y, *seen)))(ys)
            return Pilot(ends, values, flat_states(ys, 1)[-1], status)

        found = Lanes.of(indices).map(kept)(
            outcome.ys, outcome.observed, outcome.status
        )
        return jax.lax.stop_gradient(found), None


def run_pilot(
    fixed: FixedSteps,
    payoff: Callable[..., Array] | None,
    scenarios: int,
    paths: int,
    backend: Backend | None,
) -> Pilot:
    size, steps = fixed.stepper.sde.size, int(fixed.steps.value)
    xp: Any = jnp if is_traced(fixed.inputs) else np
    job = Job(
        _Path(fixed._replace(inputs=None), payoff, paths),
        paths=scenarios * paths,
        steps=steps,
        width=size,
        outputs=size,
        batch_size=min(default_batch_size(size, steps), paths),
        rows=jax.tree.map(lambda x: xp.asarray(x).repeat(paths, 0), fixed.inputs),
        has_derivative=False,
    )
    by_scenario = lambda x: x.reshape(scenarios, paths, *x.shape[1:])
    return jax.tree.map(by_scenario, map_paths(job, backend).each)


def event_fault(fixed: FixedSteps, scenarios: int) -> int:
    """A `Fault` that one of a few paths has, or 0."""
    worst = int(run_pilot(fixed, None, scenarios, 256, None).status.max())
    return worst * (worst >= min(Fault))
