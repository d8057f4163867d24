"""Running paths that take different numbers of steps.

Under a plain vmap every path would wait for the slowest. Here a lane that finishes its
path takes the next one from a queue. That loop cannot be reversed, so derivatives run
the same attempts side by side in a bounded loop.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics import select
from ..brownian._stream import Stream
from ._outcome import Outcome

# Fewer lanes waste less while the last, longest paths finish.
PATHS_PER_LANE = 128
_FEWEST_LANES = 16


def run_queue(
    start: Any,
    attempt: Callable[[Any, Stream], Any],
    streams: Stream,
    saves: int,
    max_steps: int,
    stop_on_failure: bool,
) -> Outcome:
    """Repeat `attempt(lane, stream)` from `start` for each stream, while it is running."""
    traced = jax.make_jaxpr(attempt)(start, _pick(streams, 0))
    attempt = _Attempt(traced.jaxpr, list(traced.consts))
    sizes = {"saves": saves, "max_steps": max_steps, "stop_on_failure": stop_on_failure}
    return _run(start, attempt, streams, **sizes)


class _Attempt(eqx.Module):
    """A custom derivative must be handed the parameters that the fields close over.

    Equinox's closure conversion would refuse lanes whose shardings differ from the start's.
    """

    jaxpr: Any = eqx.field(static=True)
    closed_over: list[Array]

    def __call__(self, lane: Any, stream: Stream) -> Any:
        inputs = jax.tree.leaves((lane, stream))
        outputs = jax.core.eval_jaxpr(self.jaxpr, self.closed_over, *inputs)
        return jax.tree.structure(lane).unflatten(outputs)


def _pick(streams: Stream, rows: Any) -> Stream:
    return Stream(streams.key0[rows], streams.key1[rows])


def _repeat(tree: PyTree[Array], count: int) -> PyTree[Array]:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _blank(start: Any, saves: int) -> Outcome:
    """Save times that a path never reaches stay NaN."""

    def fill(y: Array) -> Array:
        reached = (jnp.arange(saves, dtype=jnp.int32) < start.slot).reshape(
            -1, *[1] * y.ndim
        )
        return jnp.where(reached, y[None], jnp.nan)

    return Outcome(
        jax.tree.map(fill, start.y), start.status, start.accepted, start.rejected
    )


def _record(outcome: Outcome, row: Any, before: Any, after: Any) -> Outcome:
    """Write what an attempt achieved. A row past the end is dropped."""
    saves = jax.tree.leaves(outcome.ys)[0].shape[1]
    slot = jnp.where(after.slot > before.slot, before.slot, saves)
    write = lambda ys, y: ys.at[row, slot].set(y, mode="drop")
    counts = zip(
        outcome[1:], (after.status, after.accepted, after.rejected), strict=True
    )
    return Outcome(
        jax.tree.map(write, outcome.ys, after.y),
        *(column.at[row].set(value, mode="drop") for column, value in counts),
    )


@eqx.filter_custom_jvp
def _run(
    start: Any,
    attempt: Any,
    streams: Stream,
    *,
    saves: int,
    max_steps: int,
    stop_on_failure: bool,
) -> Outcome:
    paths = streams.key0.size
    lanes = min(paths, max(_FEWEST_LANES, paths // PATHS_PER_LANE))

    def unfinished(state: tuple) -> Array:
        _, rows, _, failed, _ = state
        return (rows < paths).any() & ~(failed & stop_on_failure)

    def iterate(state: tuple) -> tuple:
        before, rows, waiting, _, outcome = state
        after = jax.vmap(lambda *x: attempt(*x))(
            before, _pick(streams, jnp.minimum(rows, paths - 1))
        )
        outcome = _record(outcome, rows, before, after)
        failed = ((after.status != 0) & (rows < paths)).any()
        free = (~after.running).astype(jnp.int32)
        rows = jnp.where(
            after.running, rows, jnp.minimum(waiting + free.cumsum() - 1, paths)
        )
        waiting = jnp.minimum(waiting + free.sum(dtype=jnp.int32), paths)
        after = jax.vmap(lambda lane: select(lane.running, lane, start))(after)
        return after, rows, waiting, failed, outcome

    rows = jnp.arange(lanes, dtype=jnp.int32)
    blank = _repeat(_blank(start, saves), paths)
    state = _repeat(start, lanes), rows, jnp.int32(lanes), jnp.asarray(False), blank
    return jax.lax.while_loop(unfinished, iterate, state)[-1]


@_run.def_jvp
def _run_jvp(
    primals: Any, tangents: Any, *, saves: int, max_steps: int, **_: Any
) -> Any:
    def side_by_side(start: Any, attempt: Any, streams: Stream) -> Outcome:
        paths = streams.key0.size

        def iterate(state: tuple) -> tuple:
            before, outcome = state
            # A finished path repeats its first attempt, which is known to be sound.
            live = jax.vmap(lambda lane: select(lane.running, lane, start))(before)
            after = jax.vmap(lambda *x: attempt(*x))(live, streams)
            rows = jnp.where(before.running, jnp.arange(paths, dtype=jnp.int32), paths)
            outcome = _record(outcome, rows, before, after)
            return after._replace(running=after.running & before.running), outcome

        state = _repeat(start, paths), _repeat(_blank(start, saves), paths)
        running = lambda state: state[0].running.any()
        return eqxi.while_loop(
            running, iterate, state, max_steps=max_steps, kind="bounded"
        )[1]

    return eqx.filter_jvp(side_by_side, primals, tangents)
