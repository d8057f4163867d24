"""The sampler as a pair of pure functions, in the style of BlackJAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._checks import as_count
from ..brownian._stream import Stream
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
    jit and vmap, and neither needs BlackJAX. Read `Info` for divergences: no warning is
    raised here.

    Args:
        logdensity_fn: Maps a position to its log-density, up to a constant.
        thinning: How many intervals one step crosses.
        **options: `num_warmup`, `tolerance`, `dense_mass`, `inverse_mass_matrix`,
            `friction`, `interval`, `step_size` and `adaptive`, as in `sample`.
    """
    settings, thinning = Options(**options), as_count("thinning", thinning)

    def init(position: PyTree[ArrayLike], rng_key: PRNGKeyArray | int = 0) -> State:
        positions = jax.tree.map(lambda x: x[None], as_position(position))
        target = Target.of(logdensity_fn, positions)
        state, _ = warmed_up(target, positions, settings, Stream.from_key(rng_key))
        return map_chains(lambda x: x[0], state)

    def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        return next_draw(logdensity_fn, state, Stream.from_key(rng_key), thinning)

    return SamplingAlgorithm(init, step)
