"""The compiled part of `mlmc`: batches of samples, reduced to their moments.

A batch's level, and which of a sample's paths is being run, are traced. So the solver's
step is compiled once.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from .._numerics import all_finite, like
from ..backend import device_count, sharded
from ..brownian import IndependentNoise, SobolNoise, Stream
from ..engine import Stepper, Tape, finish_paths, march
from ..stepping import for_step
from ._couplings import FINE, Cells, Count, CoupledFeed, Coupling
from ._grid import Grid
from ._lanes import points_of
from ._moments import SCRAMBLES, SUMMARY_ROWS, summarise
from ._payoff import End, FlatPayoff, inputs_of, with_inputs

_UNDEFINED, _FAILED = 1, 2


class Job(NamedTuple):
    """A batch to draw: its level, its number there, and the paths of each sample."""

    before: Int[Array, " knots"]
    number: Count
    paths: Count


class Batch(eqx.Module):
    """Draws `lanes` samples of a level."""

    stepper: Stepper
    payoff: FlatPayoff
    knots: Any  # In NumPy, so that an eager call places nothing on a device.
    stream: Stream
    coupling: Coupling = eqx.field(static=True)
    quasi: bool = eqx.field(static=True)
    lanes: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    sensitivities: bool = eqx.field(static=True)

    def __call__(
        self, job: Job, cells: Cells, most_steps: int
    ) -> tuple[Float[Array, "2 rows outputs"], Cells]:
        """The summaries of fine minus coarse, and of the first fine payoff alone.

        A path that failed makes them infinite, and a payoff that is NaN makes them NaN.
        """
        shares = np.stack([self.coupling.shares, np.arange(4) == FINE], axis=1)
        grid, source = Grid(self.knots, job.before), self.source(job, most_steps)

        def add_path(role: Count, state: tuple) -> tuple:
            samples, worst, cells = state
            feed = CoupledFeed(grid, source, cells, role, self.coupling)
            outputs, trouble, cells = self._outputs(feed)
            share = like(shares, outputs)[role, :, None, None]
            return samples + share * outputs[None], jnp.maximum(worst, trouble), cells

        samples = jnp.zeros((2, self.outputs, self.lanes), self.knots.dtype)
        start = samples, jnp.zeros(self.lanes, np.int32), cells
        samples, trouble, cells = jax.lax.fori_loop(
            jnp.int32(0), job.paths, add_path, start
        )
        summaries = summarise(samples.reshape(-1, self.lanes))
        summaries = summaries.reshape(-1, 2, self.outputs).swapaxes(0, 1)
        trouble = trouble.max()
        summaries = jnp.where(
            jnp.isfinite(summaries) & (trouble == 0), summaries, jnp.inf
        )
        return jnp.where(trouble == _UNDEFINED, jnp.nan, summaries), cells

    def source(self, job: Job, most_steps: int) -> IndependentNoise:
        """A level's steps mark its key, in bits that its scrambles leave alone."""
        (key0, key1), steps = self.stream, job.before[-1]
        stream = Stream(key0, key1 ^ (steps.astype(np.uint32) * SCRAMBLES))
        points = points_of(
            stream, job.number, self.lanes, SCRAMBLES if self.quasi else 1
        )
        cells, extras = self.coupling.cells, int(self.coupling.between)
        if not self.quasi:
            return IndependentNoise(cells, points, extras=extras)
        time = Grid(self.knots, job.before).time
        return SobolNoise(cells, points, steps, time, most_steps, extras=extras)

    def _outputs(self, feed: CoupledFeed) -> tuple[Array, Array, Cells]:
        """The payoffs of one path of each sample and their slopes, and what went wrong."""
        sde, solver = self.stepper.sde, self.stepper.solver
        if self.coupling.halves:
            solver = for_step(solver, cells=1 + feed.is_coarse)

        def payoffs(inputs: dict[str, PyTree]) -> tuple[Array, tuple]:
            stepper = Stepper(with_inputs(sde, inputs), solver, self.stepper.stages)
            end, ok, cells = _run(stepper, feed)
            values = self.payoff(end)
            trouble = jnp.where(jnp.isnan(values).any(axis=0), _UNDEFINED, 0)
            is_sound = ok & jax.vmap(all_finite)(end[0])
            trouble = jnp.where(is_sound, trouble, _FAILED).astype(np.int32)
            return values, (values, trouble, cells)

        if not self.sensitivities:
            return payoffs(inputs_of(sde))[1]
        # Forward mode, since the loop over steps has a traced length.
        slopes, (values, *rest) = jax.jacfwd(payoffs, has_aux=True)(inputs_of(sde))
        rows = [
            like(x, values).reshape(values.size, -1).T.reshape(-1, self.lanes)
            for x in jax.tree.leaves(slopes)
        ]
        return jnp.concatenate([values, *rows]), *rest


def _run(stepper: Stepper, feed: CoupledFeed) -> tuple[End, Array, Cells]:
    """What the payoff is given, whether each path's steps succeeded, and the cells."""
    stages, grid = stepper.stages, feed.grid
    row = lambda k: grid.next_knot((k + 1) << feed.is_coarse)
    has_fixings = stages is not None and stages.times.size > 1
    tapes = [Tape(grid.knots.size, row, lambda carry: carry.saved)] * has_fixings
    steps = grid.before[-1] >> feed.is_coarse
    carry, kept, cells = march(stepper, feed, steps, tapes=tapes, between=feed.between)
    if stages is None:
        return (carry.y,), carry.ok, cells
    saved = jax.tree.map(lambda x: x[:, None], carry.saved)
    if has_fixings:
        rows = grid.nearest_knots(stepper.sde.direction * stages.times)
        saved = jax.tree.map(lambda x: x[:, rows], kept[0])
    ys, observed, _ = finish_paths(stepper, None, carry, saved)
    return (jax.tree.map(lambda y: y[:, 0], ys), observed), carry.ok, cells


@eqx.filter_jit
def run_batches(
    batch: Batch,
    table: Int[np.ndarray, "slots columns"],
    most_steps: int,
    mesh: Mesh | None,
) -> Float[Array, "slots 2 rows outputs"]:
    """The summaries of the jobs in the first rows of a table. Devices take turns.

    A row holds a job's fields in order, and the unused ones are zero.
    """

    def on_device(batch: Batch, tables: Array) -> Array:
        (table,) = tables

        job = lambda row: Job(row[:-2], *row[-2:])

        def run(slot: Count, state: tuple[Array, Cells]) -> tuple[Array, Cells]:
            summaries, cells = batch(job(table[slot]), state[1], most_steps)
            return state[0].at[slot].set(summaries), cells

        shape = (len(table), 2, SUMMARY_ROWS, batch.outputs)
        cells = Cells.empty(batch.source(job(table[0]), most_steps))
        start = jnp.zeros(shape, batch.knots.dtype), cells
        jobs = jnp.sum(table[:, -1] > 0, dtype=np.int32)
        return jax.lax.fori_loop(jnp.int32(0), jobs, run, start)[0][None]

    tables = table.reshape(-1, device_count(mesh), table.shape[1]).swapaxes(0, 1)
    buffers = sharded(on_device, batch, tables, mesh)
    return buffers.swapaxes(0, 1).reshape(-1, *buffers.shape[2:])
