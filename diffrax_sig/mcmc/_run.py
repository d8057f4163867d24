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
from ..backend import device_count, sharded
from ..brownian import Stream
from . import _adjusted, _chain
from ._chain import Pace, Tally
from ._host import namespace
from ._kernel import Point
from ._mass import folded
from ._state import Info, State, Tuning
from ._target import Target

Chain = Any  # Of either kind: a _chain.Chain or an _adjusted.Chain.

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
    tally: Tally


def chains_of(target: Target, state: State, stream: Stream) -> Chain:
    """Chains along the first axis. Chain i takes its noise from child i."""
    new = _kind(state.tuning).Chain.of
    one = lambda index, *rest: new(state.tuning, stream.child(index), *rest)
    points = Point(target.flatten(state.position), *state[1:5])
    indices = jnp.arange(len(state.counter), dtype=jnp.int32)
    return jax.vmap(one)(indices, points, state.next_step, state.counter)


def _state_of(target: Target, chains: Chain, tuning: Tuning) -> State:
    point = chains.point._replace(position=target.unflatten(chains.point.position))
    return State(*point, next_step=chains.step, counter=chains.counter, tuning=tuning)


def run(
    target: Target,
    state: State,
    stream: Stream,
    part: Any,
    draws: int,
    pace: Pace,
    *,
    keep_gradients: bool = False,
    mesh: Mesh | None = None,
    report: Callable[[float], Any] = lambda draws: None,
) -> tuple[State, Draws]:
    """Take draws from every chain, with the noise of the stream's child `part`.

    `report` hears of new draws, as a mean over chains.
    """
    part = namespace(part).asarray(part, np.int32)
    chains, tuning = _chains_of(target, state, stream, part), state.tuning
    shared = target, tuning, Pace(*(namespace(x).asarray(x, np.int32) for x in pace))
    if is_traced(chains, shared):
        wanted = jnp.full(len(chains.step), draws, jnp.int32)
        chains, kept, _ = _fill(
            shared, chains, wanted, None, draws, keep_gradients, mesh
        )
    else:
        chains, kept = _in_rounds(shared, chains, draws, keep_gradients, mesh, report)
    return _state_of(target, chains, tuning), kept


@eqx.filter_jit
def _chains_of(target: Target, state: State, stream: Stream, part: Any) -> Chain:
    return chains_of(target, state, stream.child(part))


@eqx.filter_jit
def next_draw(
    target: Target, state: State, stream: Stream, thinning: int = 1
) -> tuple[State, Info]:
    """One draw of one chain."""
    position = target.flatten(jax.tree.map(lambda x: x[None], state.position))[0]
    point = Point(position, *state[1:5])
    chain = _kind(state.tuning).Chain.of(
        state.tuning, stream, point, state.next_step, state.counter
    )
    advance = _advance(target, state.tuning, Pace(thinning))
    chain, _, tally = jax.lax.while_loop(
        lambda carry: ~carry[1],
        lambda carry: advance(carry[0], jnp.asarray(True)),
        (chain, jnp.asarray(False), chain.tally),
    )
    return _state_of(target, chain, state.tuning), tally.info


def _advance(target: Target, tuning: Tuning, pace: Pace) -> Callable[..., Any]:
    return functools.partial(_kind(tuning).advance, target, folded(tuning), pace)


def _kind(tuning: Tuning) -> Any:
    """The module whose `Chain` and `advance` move these chains."""
    return _adjusted if tuning.adjusted else _chain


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
    return jax.device_get(chains), kept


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
    shared: tuple[Target, Tuning, Pace, Array | None],
    rows: tuple[Chain, Array],
    *,
    room: int,
    keep_gradients: bool,
) -> tuple[Chain, Draws, Array]:
    (target, tuning, pace, passes), (chains, wanted) = shared, rows
    advance = _advance(target, tuning, pace)

    def draw_of(chain: Chain, tally: Tally) -> tuple:
        position, logdensity, gradient, *_ = chain.point
        numbers = jnp.stack([logdensity, tally.time, tally.mismatch])
        counts = jnp.stack([tally.intervals, *tally.info])
        return position, gradient if keep_gradients else None, numbers, counts

    def one(chain: Chain, held: tuple, filled: Array, wanted: Array) -> tuple:
        chain, drawn, tally = advance(chain, filled < wanted)
        # The next slot is written at every attempt, and left behind once it holds a draw.
        write = lambda slots, x: slots.at[filled].set(x, mode="drop")
        held = jax.tree.map(write, held, draw_of(chain, tally))
        return chain, held, filled + like(drawn, filled)

    def goes_on(carry: tuple) -> Array:
        used, (_, _, filled) = carry
        active = filled < wanted
        if passes is None:
            return active.any()
        return active.any() & ~(active & (filled == room)).any() & (used < passes)

    empty = lambda x: jnp.zeros((len(x), room, *x.shape[1:]), x.dtype)
    held = jax.tree.map(empty, jax.vmap(draw_of)(chains, chains.tally))
    _, (chains, (position, gradient, numbers, counts), filled) = jax.lax.while_loop(
        goes_on,
        lambda carry: (carry[0] + 1, jax.vmap(one)(*carry[1], wanted)),
        (jnp.int32(0), (chains, held, jnp.zeros_like(wanted))),
    )
    logdensity, *sums = jnp.moveaxis(numbers, -1, 0)
    intervals, *info = jnp.moveaxis(counts, -1, 0)
    tally = Tally(intervals, *sums, info=Info(*info))
    return chains, Draws(position, gradient, logdensity, tally), filled
