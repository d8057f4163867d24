"""Running paths that take different numbers of steps.

Under a plain vmap every path would wait for the slowest. Here a lane that finishes its
path takes the next one from a queue.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ...brownian import Stream
from ._driver import AbstractDriver, Lanes, Progress, by_lane, rows_of, with_rows

# Refilling costs about an iteration, and a finished lane waits for half of these.
_ITERATIONS_PER_REFILL = 8


class Batch(eqx.Module):
    """A batch of paths to run.

    Attributes:
        starts: Each path's first carry.
        own: Each path's own leaves of the stepper.
        count: How many paths are real. The others are left as they start.
        rows: How many saved states a path has on its way. The last carry gives the rest.
        stop_on_failure: Give up as soon as a path fails.
        idle: Paths that have ended before they start, if any can have.
    """

    driver: AbstractDriver
    starts: Any
    own: Any
    streams: Stream
    count: Int[Array, ""]
    lanes: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    stop_on_failure: bool = eqx.field(static=True)
    idle: Bool[Array, " paths"] | None = None

    @property
    def paths(self) -> int:
        return len(self.streams.key0)

    def load(self, paths: Int[Array, " lanes"]) -> Lanes:
        """Lanes at the start of these paths. Those past `count` are not running."""
        carry, own, streams = rows_of((self.starts, self.own, self.streams), paths)
        control = jax.vmap(self.driver.begin)(streams, carry, own)
        running = paths < self.count
        if self.idle is not None:
            running = running & ~rows_of(self.idle, paths)
        progress = control.progress._replace(running=running)
        return Lanes(carry, own, control._replace(progress=progress))

    def saved_row(self, paths: Array, before: Progress, after: Progress) -> Array:
        """The row of `Run.saved` that an iteration fills, or one past the end."""
        row = jax.vmap(self.driver.stops.filled_row)(before.segment, after.segment)
        fills = (row >= 0) & (row < self.rows)
        return jnp.where(fills, paths * self.rows + row, self.paths * self.rows)


class Run(NamedTuple):
    """For each path its last carry and progress, and its `rows` of saved states in turn."""

    carry: Any
    saved: PyTree[Array]
    progress: Progress


def run_queue(batch: Batch) -> Run:
    def iterate(_: Any, state: tuple) -> tuple:
        before, scratch, paths, saved = state
        after, scratch, _, _ = batch.driver.iterate(before, scratch)
        if batch.rows:
            row = batch.saved_row(
                paths, before.control.progress, after.control.progress
            )
            saved = with_rows(saved, row, after.carry.saved)
        return after, scratch, paths, saved

    def serve(state: tuple) -> tuple:
        lanes, scratch, paths, waiting, _, run = state
        free = ~lanes.control.progress.running
        turns = jnp.cumsum(free, dtype=paths.dtype)
        paths = jnp.where(free, jnp.minimum(waiting + turns - 1, batch.paths), paths)
        state = by_lane(free, batch.load(paths), lanes), scratch, paths, run.saved
        lanes, scratch, _, saved = jax.lax.fori_loop(
            0, _ITERATIONS_PER_REFILL, iterate, state
        )
        progress = lanes.control.progress
        carry, written = with_rows(
            (run.carry, run.progress), paths, (lanes.carry, progress)
        )
        waiting = jnp.minimum(waiting + turns[-1], batch.paths)
        more = progress.running.any() | (waiting < batch.count)
        if batch.stop_on_failure:
            more = more & ~progress.status.any()
        return lanes, scratch, paths, waiting, more, Run(carry, saved, written)

    idle = jnp.full(batch.lanes, batch.paths, jnp.int32)
    lanes = batch.load(idle)
    blank = lambda count: lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype)
    saved = jax.tree.map(blank(batch.paths * batch.rows), batch.starts.saved)
    run = Run(
        batch.starts, saved, jax.tree.map(blank(batch.paths), lanes.control.progress)
    )
    state = (
        lanes,
        batch.driver.scratch(batch.lanes),
        idle,
        jnp.int32(0),
        jnp.asarray(True),
        run,
    )
    return jax.lax.while_loop(lambda state: state[4], serve, state)[-1]
