"""Running many chains together, each at its own pace.

Every pass of the loop makes one attempt in every chain, wherever that chain is between
its draws. A chain that needs many small steps therefore holds up no other.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from .._checks import is_traced
from .._numerics import like
from ..backend import (
    Backend,
    Job,
    Lanes,
    by_kernel,
    device_count,
    is_transforming,
    sharded,
    unwritten,
)
from ..brownian import Stream
from . import _adjusted, _chain
from ._chain import Pace, Tally
from ._host import namespace, to_host
from ._kernel import Point
from ._mass import folded
from ._noise import streams_of
from ._state import Info, State, Tuning
from ._target import Target

Chain = Any  # Of either kind: a _chain.Chain or an _adjusted.Chain.

# An eager run hands its draws to the host after at most this many for one chain. So one
# compiled loop serves warm-up and any number of draws.
_MOST_HELD = 128
_NUMBERS_HELD = 2**22
_SECONDS_PER_ROUND = 0.5
_FIRST_PASSES = 32
# The kernel's rounds go by a count and not by the clock, since they round differently.
_ATTEMPTS_PER_ROUND = 2**20


class Draws(NamedTuple):
    position: Float[Array, "chains draws d"]
    gradient: Any
    logdensity: Float[Array, "chains draws"]
    tally: Tally


class Start(NamedTuple):
    """All that a chain holds at a draw, if no allowance forced that."""

    stream: Stream
    point: Point
    step: Array
    counter: Array


def starts_of(target: Target, state: State, streams: Stream) -> Start:
    point = Point(target.flatten(state.position), *state[1:5])
    return Start(streams, point, state.next_step, state.counter)


@eqx.filter_jit
def chains_of(tuning: Tuning, starts: Start) -> Chain:
    """Chains along the first axis."""
    return jax.vmap(functools.partial(_kind(tuning).Chain.of, tuning))(*starts)


def _state_of(target: Target, chains: Chain | Start, tuning: Tuning) -> State:
    point = chains.point._replace(position=target.unflatten(chains.point.position))
    return State(*point, next_step=chains.step, counter=chains.counter, tuning=tuning)


def with_backend(
    target: Target, tuning: Tuning, count: int, mesh: Mesh | None
) -> Target:
    """The target for XLA alone, if the kernel refuses a round of no draws.

    So nothing is compiled for a kernel that would not run the chains.
    """
    if target.backend is not None or is_transforming():
        return target
    number = np.zeros(count, tuning.scale.dtype)
    vector, word = (
        np.zeros((count, target.size), number.dtype),
        np.zeros(count, np.uint32),
    )
    point = Point(vector, number, vector, vector, vector)  # pyright: ignore
    starts = Start(Stream(word, word), point, number, word)  # pyright: ignore
    shared = target, folded(to_host(tuning)), Pace(np.int32(1), np.int32(0))
    if _round(shared, starts, 0, _room(point), True, mesh):
        return target
    return dataclasses.replace(target, backend="xla")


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
) -> tuple[State, Draws, Backend]:
    """Take draws from every chain. Chain i has child i of the stream's child `part`.

    `report` hears of new draws, as a mean over chains.
    """
    count = len(state.counter)
    pace = Pace(*(namespace(x).asarray(x, np.int32) for x in pace))
    state, streams, pace = to_host((state, streams_of(stream, part, count), pace))
    starts, tuning = starts_of(target, state, streams), state.tuning
    request = draws, keep_gradients, mesh
    if target.backend != "xla":
        shared = target, folded(tuning), pace
        if found := _by_kernel(shared, starts, *request, report):
            return _state_of(target, found[0], tuning), found[1], "native"
    shared, chains = (target, tuning, pace), chains_of(tuning, starts)
    if is_traced(chains, shared):
        wanted = jnp.full(count, draws, jnp.int32)
        chains, kept, _ = _fill(shared, chains, wanted, None, *request)
    else:
        chains, kept = _in_rounds(shared, chains, *request, report)
    return _state_of(target, chains, tuning), kept, "xla"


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
    chain, _, tally = lax.while_loop(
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


def _room(points: Point) -> int:
    return int(np.clip(_NUMBERS_HELD // points.position.size, 1, _MOST_HELD))


def _by_kernel(
    shared: tuple[Target, Tuning, Pace],
    starts: Start,
    draws: int,
    keep_gradients: bool,
    mesh: Mesh | None,
    report: Callable[[float], Any],
) -> tuple[Start, Draws] | None:
    """None if XLA is to run. Ctrl-C stops the kernel itself, so rounds end at draws."""
    pace, count = shared[2], len(starts.step)

    if is_transforming():
        return to_host(_round(shared, starts, draws, draws, keep_gradients, mesh))
    # A window of warm-up is one round, because its draws may come in mid-interval.
    room = max(_room(starts.point), min(draws, _MOST_HELD) if pace.allowance else 1)
    done, kept, cost = 0, None, count * int(pace.thinning)
    while done < draws:
        most = room if pace.allowance else _ATTEMPTS_PER_ROUND // cost + 1
        wanted = min(most, room, draws - done)
        if (found := _round(shared, starts, wanted, room, True, mesh)) is None:
            return None
        starts, new = found
        new = new if keep_gradients else new._replace(gradient=None)
        kept = kept or _allocated(new, draws)
        for whole, part in zip(*map(jax.tree.leaves, (kept, new)), strict=True):
            whole[:, done : done + wanted] = part[:, :wanted]
        gradients = new.tally.info.num_grad_evals[:, :wanted].sum(dtype=np.int64)
        done, cost = done + wanted, max(int(gradients) // (2 * wanted), 1)
        report(wanted)
    assert kept is not None
    return starts, kept


def _round(
    shared: tuple[Target, Tuning, Pace],
    starts: Start,
    wanted: int,
    room: int,
    keep_gradients: bool,
    mesh: Mesh | None,
) -> tuple[Start, Draws] | None:
    target, count = shared[0], len(starts.step)
    program = Partial(_whole_draws, shared, np.int32(wanted), room, keep_gradients)
    # A draw may take any number of attempts, so Ctrl-C must be ready for a long round.
    steps, share = _ATTEMPTS_PER_ROUND, -(-count // device_count(mesh))
    sizes = count, steps, target.size, room * target.size, share
    mapped = by_kernel(Job(program, *sizes, mesh, rows=starts), target.backend)
    return mapped.each if mapped else None


def _whole_draws(
    shared: tuple[Target, Tuning, Pace],
    wanted: Array,
    room: int,
    keep_gradients: bool,
    indices: Array,
    starts: Start,
) -> tuple[tuple[Start, Draws], None]:
    new = functools.partial(_kind(shared[1]).Chain.of, shared[1])
    chains = Lanes.of(indices).map(new)(*starts)
    chains, kept, _ = _loop(
        (*shared, None),
        (chains, jnp.broadcast_to(wanted, indices.shape)),
        room=room,
        keep_gradients=keep_gradients,
    )
    return (Start(starts.stream, chains.point, chains.step, chains.counter), kept), None


def _allocated(some: Draws, draws: int) -> Draws:
    return jax.tree.map(
        lambda x: np.empty((len(x), draws, *x.shape[2:]), x.dtype), some
    )


def _in_rounds(
    shared: Any,
    chains: Chain,
    draws: int,
    keep_gradients: bool,
    mesh: Mesh | None,
    report: Callable[[float], Any],
) -> tuple[Chain, Draws]:
    """Return to Python often, to move the progress bar and to notice Ctrl-C."""
    count, room = len(chains.step), _room(chains.point)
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
        kept = kept or _allocated(new, draws)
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
    """The rows are a batch of chains for XLA, or one chain for the kernel."""
    (target, tuning, pace, passes), (chains, wanted) = shared, rows
    advance, lanes = _advance(target, tuning, pace), Lanes.of(wanted)

    def draw_of(chain: Chain, tally: Tally) -> tuple:
        position, logdensity, gradient, *_ = chain.point
        numbers = jnp.stack([logdensity, tally.time, tally.mismatch])
        counts = jnp.stack([tally.intervals, *tally.info])
        return position, gradient if keep_gradients else None, numbers, counts

    def one(chain: Chain, held: tuple, filled: Array, wanted: Array) -> tuple:
        # The next slot is written at every attempt, and left behind once it holds a draw.
        if lanes.count is None:  # The kernel masks a chain that has finished.
            active = jnp.asarray(True)
            write = lambda slots, x: lax.dynamic_update_index_in_dim(
                slots, x, filled, 0
            )
        else:
            active = filled < wanted
            write = lambda slots, x: slots.at[filled].set(x, mode="drop")
        chain, drawn, tally = advance(chain, active)
        held = jax.tree.map(write, held, draw_of(chain, tally))
        return chain, held, filled + like(drawn, filled)

    def goes_on(carry: tuple) -> Array:
        used, (_, _, filled) = carry
        active = filled < wanted
        if passes is None:
            return active.any()
        return active.any() & ~(active & (filled == room)).any() & (used < passes)

    held = lanes.map(lambda chain: unwritten(draw_of(chain, chain.tally), room))(chains)
    _, (chains, (position, gradient, numbers, counts), filled) = lax.while_loop(
        goes_on,
        lambda carry: (carry[0] + 1, lanes.map(one)(*carry[1], wanted)),
        (jnp.int32(0), (chains, held, jnp.zeros_like(wanted))),
    )
    logdensity, *sums = jnp.moveaxis(numbers, -1, 0)
    intervals, *info = jnp.moveaxis(counts, -1, 0)
    tally = Tally(intervals, *sums, info=Info(*info))
    return chains, Draws(position, gradient, logdensity, tally), filled
