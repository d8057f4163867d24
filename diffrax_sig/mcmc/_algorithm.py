"""The sampler as a pair of pure functions, in the style of BlackJAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._checks import as_count
from ..brownian import Stream
from ._audit import warn_after_warm_up
from ._host import to_device, to_host
from ._options import Options
from ._run import next_draw
from ._state import Info, State, map_chains
from ._target import LogDensity, Target, as_position
from ._warmup import warmed_up


class SamplingAlgorithm(NamedTuple):
    init: Callable[..., State]
    step: Callable[[PRNGKeyArray, State], tuple[State, Info]]


def langevin(
    logdensity_fn: LogDensity, *, thinning: int = 1, **options: Any
) -> SamplingAlgorithm:
    """The sampler of `sample` for one chain, as BlackJAX's `(init, step)`.

    `init(position, rng_key)` runs the warm-up and returns a `State`. `step(rng_key,
    state)` moves to the next draw and returns a `State` and an `Info`. Both work under
    jit and vmap, and neither needs BlackJAX. Outside jit, `init` warns as `sample` does of
    an unsettled warm-up, a jump, a wrong gradient or a log-density too large for the
    Metropolis test. Read `Info` for divergences.

    Args:
        logdensity_fn: Maps a position to its log-density, up to a constant.
        thinning: How many intervals one step crosses.
        **options: `num_warmup`, `adjusted`, `tolerance`, `dense_mass`,
            `inverse_mass_matrix`, `friction`, `interval`, `step_size` and `adaptive`, as
            in `sample`.
    """
    settings, thinning = Options(**options), as_count("thinning", thinning)

    targets: dict[Any, Target] = {}

    def target_for(position: PyTree[Array]) -> Target:
        """Made once for each layout, since it traces the log-density for its globals."""
        leaves, structure = jax.tree.flatten(position)
        layout = structure, *((x.shape, x.dtype) for x in leaves)
        if layout not in targets:
            targets[layout] = Target.of(logdensity_fn, position, batched=False)
        return targets[layout]

    def init(position: PyTree[ArrayLike], rng_key: PRNGKeyArray | int = 0) -> State:
        targets.clear()
        position = to_host(as_position(position))
        positions = jax.tree.map(lambda x: x[None], position)
        stream = Stream.from_key(rng_key)
        target = Target.of(logdensity_fn, positions, backend=settings.warm_up_backend)
        target, state, _ = warmed_up(target, positions, settings, stream)
        if settings.num_warmup:
            warn_after_warm_up(target, state, stream)
        return to_device(map_chains(lambda x: x[0], state))

    def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        target = target_for(state.position)
        if state.tuning.adjusted:
            state = _refreshed(target, state)
        elif settings.adjusted:
            raise ValueError(
                "adjusted=True needs a state that was tuned for it, but got an "
                "unadjusted one; make a new one with init(state.position, key)."
            )
        return next_draw(target, state, Stream.from_key(rng_key), thinning)

    return SamplingAlgorithm(init, step)


@eqx.filter_jit
def _refreshed(target: Target, state: State) -> State:
    """A state made for another density could fail every Metropolis test of this one."""
    flat = target.flatten(jax.tree.map(lambda x: x[None], state.position))[0]
    logdensity = target(flat)
    gradient = jax.lax.cond(
        jnp.isclose(logdensity, state.logdensity, rtol=1e-6, atol=1e-6),
        lambda: state.gradient,
        lambda: jax.grad(target)(flat),
    )
    return state._replace(logdensity=logdensity, gradient=gradient)
