"""Running many chains together, each at its own pace.

Every pass of the loop makes one attempt in every chain, wherever that chain is between
its draws. A chain that needs many small steps therefore holds up no other.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int

from .._checks import is_traced
from .._numerics import like
from ..brownian._stream import Stream
from ..simulation._devices import device_count, sharded
from ._chain import Chain, advance, chains_of, state_of
from ._state import Info, State, Tuning, map_chains
from ._target import LogDensity, Target

# An eager run hands its draws to the host after at most this many for one chain. So one
# compiled loop serves warm-up and any number of draws.
_MOST_HELD = 128
_NUMBERS_HELD = 2**22
_SECONDS_PER_ROUND = 0.5
_FIRST_PASSES = 32


class Draws(NamedTuple):
    position: Float[Array, "chains draws d"]
    gradient: Any
    logdensity: Float[Array, "chains draws"]
    info: Info


def run(
    target: Target,
    state: State,
    stream: Stream,
    draws: int,
    thinning: ArrayLike = 1,
    *,
    keep_gradients: bool = False,
    mesh: Mesh | None = None,
    report: Callable[[float], Any] = lambda draws: None,
) -> tuple[State, Draws]:
    """Take draws from every chain. `report` hears of new draws, as a mean over chains."""
    chains, tuning = _chains_of(target, state, stream), state.tuning
    shared = target, tuning, jnp.asarray(thinning, jnp.int32)
    if is_traced(chains, shared):
        wanted = jnp.full(len(chains.step), draws, jnp.int32)
        chains, kept, _ = _fill(
            shared, chains, wanted, None, draws, keep_gradients, mesh
        )
    else:
        chains, kept = _in_rounds(shared, chains, draws, keep_gradients, mesh, report)
    return _state_of(target, chains, tuning), kept


_chains_of, _state_of = eqx.filter_jit(chains_of), eqx.filter_jit(state_of)


@eqx.filter_jit
def next_draw(
    logdensity_fn: LogDensity,
    state: State,
    stream: Stream,
    thinning: int = 1,
    moves: Any = True,
) -> tuple[State, Info]:
    """One draw of one chain, or the same state again unless it `moves`."""
    state = map_chains(lambda x: x[None], state)
    target = Target.of(logdensity_fn, state.position)
    shared = target, state.tuning, jnp.int32(thinning), None
    rows = chains_of(target, state, stream), jnp.asarray(moves, jnp.int32)[None]
    chains, kept, _ = _loop(shared, rows, room=1, keep_gradients=False)
    state = map_chains(lambda x: x[0], state_of(target, chains, state.tuning))
    return state, jax.tree.map(lambda x: x[0, 0], kept.info)


def _in_rounds(
    shared: Any,
    chains: Chain,
    draws: int,
    keep_gradients: bool,
    mesh: Mesh | None,
    report: Callable[[float], Any],
) -> tuple[Chain, Draws]:
    """Return to Python often, to move the progress bar and to notice Ctrl-C."""
    count = len(chains.step)
    room = int(np.clip(_NUMBERS_HELD // chains.point.position.size, 1, _MOST_HELD))
    done, kept, passes = np.zeros(count, np.int32), None, _FIRST_PASSES
    while (done < draws).any():
        start = time.perf_counter()
        # Host arrays are the same to every process, and to the compiled loop each round.
        chains = chains if mesh is None else jax.device_get(chains)
        limit = np.asarray(passes, np.int32)
        chains, new, filled = _fill(
            shared, chains, draws - done, limit, room, True, mesh
        )
        new = new if keep_gradients else new._replace(gradient=None)
        new, filled = jax.tree.map(np.asarray, (new, filled))
        if kept is None:
            allocate = lambda x: np.empty((count, draws, *x.shape[2:]), x.dtype)
            kept = jax.tree.map(allocate, new)
        rows, slots = np.nonzero(np.arange(room) < filled[:, None])
        for whole, part in zip(*map(jax.tree.leaves, (kept, new)), strict=True):
            whole[rows, done[rows] + slots] = part[rows, slots]
        done = done + filled
        report(filled.mean())
        if jax.process_count() == 1:  # Processes must agree, and their clocks do not.
            growth = _SECONDS_PER_ROUND / (time.perf_counter() - start)
            passes = int(np.clip(passes * min(growth, 16), 1, 2**16))
        else:
            passes = min(2 * passes, 1024)
    assert kept is not None
    return chains if mesh is None else jax.device_get(chains), kept


@eqx.filter_jit
def _fill(
    shared: Any,
    chains: Chain,
    wanted: Int[ArrayLike, " chains"],
    passes: Int[ArrayLike, ""] | None,
    room: int,
    keep_gradients: bool,
    mesh: Mesh | None,
) -> tuple[Chain, Draws, Int[Array, " chains"]]:
    """Advance until all have their draws, one has no room, or the passes are used up."""
    count = len(chains.step)
    loop = functools.partial(_loop, room=room, keep_gradients=keep_gradients)
    # Spare lanes repeat the last chain.
    spare = -count % device_count(mesh)
    pad = lambda x: jnp.concatenate([x, *[x[-1:]] * spare])
    result = sharded(loop, (*shared, passes), jax.tree.map(pad, (chains, wanted)), mesh)
    return jax.tree.map(lambda x: x[:count], result)


def _loop(
    shared: tuple[Target, Tuning, Array, Array | None],
    rows: tuple[Chain, Array],
    *,
    room: int,
    keep_gradients: bool,
) -> tuple[Chain, Draws, Array]:
    (target, tuning, thinning, passes), (chains, wanted) = shared, rows

    def draw_of(chain: Chain, info: Info) -> tuple:
        position, logdensity, gradient, *_ = chain.point
        gradient = gradient if keep_gradients else None
        return position, gradient, logdensity, jnp.stack(info)

    def one(chain: Chain, held: tuple, filled: Array, wanted: Array) -> tuple:
        chain, drawn, info = advance(target, tuning, thinning, chain, filled < wanted)
        # The next slot is written at every attempt, and left behind once it holds a draw.
        write = lambda slots, x: slots.at[filled].set(x, mode="drop")
        held = jax.tree.map(write, held, draw_of(chain, info))
        return chain, held, filled + like(drawn, filled)

    def goes_on(carry: tuple) -> Array:
        used, (_, _, filled) = carry
        active = filled < wanted
        if passes is None:
            return active.any()
        return active.any() & ~(active & (filled == room)).any() & (used < passes)

    empty = lambda x: jnp.zeros((len(x), room, *x.shape[1:]), x.dtype)
    held = jax.tree.map(empty, jax.vmap(draw_of)(chains, chains.info))
    _, (chains, (*values, counts), filled) = jax.lax.while_loop(
        goes_on,
        lambda carry: (carry[0] + 1, jax.vmap(one)(*carry[1], wanted)),
        (jnp.int32(0), (chains, held, jnp.zeros_like(wanted))),
    )
    position, gradient, logdensity = values
    info = Info(*jnp.moveaxis(counts, -1, 0))
    return chains, Draws(position, gradient, logdensity, info), filled
