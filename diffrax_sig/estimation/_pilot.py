"""A few paths, from which the lengths of differences and the like are chosen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import is_traced
from .._numerics import like, replaced
from ..backend import Backend, Job, Lanes, default_batch_size, map_paths
from ..engine import FixedSteps, Inputs, Outcome, flat_states
from ..events import Fault, count_cuts

PILOT_PATHS = 256
# A bit of a key that neither a scramble nor a level of `mlmc` changes.
_APART = np.uint32(2**31)


class Pilot(NamedTuple):
    """Each has the axes [scenario, path] first.

    Attributes:
        ends: All that a payoff is given, at each save time.
        values: The payoff there, which is NaN if the path failed.
        state: The last one that is saved.
        status: How the path ended.
        cuts: How many events have cut its steps, if any can.
    """

    ends: Float[Array, "... times coordinates"]
    values: Float[Array, "... times values"] | None
    state: Float[Array, "... n"]
    status: Int[Array, "..."]
    cuts: Int[Array, "..."] | None


class Tuning(NamedTuple):
    """What a payoff's derivatives take from a pilot.

    Attributes:
        widths: The lengths of the differences, if it is differenced.
        centres: About its mean, if jumps are scored.
    """

    widths: Float[Array, "... coordinates"] | None = None
    centres: Float[Array, "... values"] | None = None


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

        def kept(outcome: Outcome) -> Pilot:
            ys, observed, status = outcome.ys, outcome.observed, outcome.status
            seen, values = () if fixed.stepper.stages is None else (observed,), None
            if (payoff := self.payoff) is not None:
                values = jax.vmap(lambda y: payoff((y, *seen), Tuning()))(ys)
                values = jnp.where(status == 0, values, np.nan)
            ends = jax.vmap(lambda y: coordinates((y, *seen)))(ys)
            cuts = count_cuts(fixed.stepper.sde, outcome.events)
            return Pilot(ends, values, flat_states(ys, 1)[-1], status, cuts)

        found = Lanes.of(indices).map(kept)(outcome._replace(end=None))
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


def centres_of(
    fixed: FixedSteps,
    payoff: Callable[..., Array],
    scenarios: int,
    backend: Backend | None,
) -> Float[Array, "scenarios times values"]:
    """On paths of their own, since a centre must not depend on those that it serves."""
    apart = fixed._replace(
        stream=fixed.stream._replace(key1=fixed.stream.key1 ^ _APART)
    )
    values: Any = run_pilot(apart, payoff, scenarios, PILOT_PATHS, backend).values
    xp: Any = jnp if is_traced(values) else np
    values = values if xp is np else jax.lax.stop_gradient(values)
    return xp.where(xp.isfinite(values), values, 0).mean(axis=1)


def event_fault(fixed: FixedSteps, scenarios: int) -> int:
    """A `Fault` that one of a few paths has, or 0."""
    if not fixed.stepper.sde.event_list:
        return 0
    worst = int(run_pilot(fixed, None, scenarios, PILOT_PATHS, None).status.max())
    return worst * (worst >= min(Fault))
