"""The compiled part of `mlmc`: batches of samples, reduced to their moments.

A batch's level, and which of a sample's paths is being run, are traced. So the solver's
step is compiled once.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._numerics import all_finite, like
from ..backend import AbstractBatches, Lanes
from ..brownian import IndependentNoise, SobolNoise, Stream
from ..engine import Loop, Stepper, Tape, finish_paths
from ..stepping import for_step
from ._couplings import FINE, Cells, Count, CoupledSource, Coupling
from ._grid import Grid
from ._lanes import points_of
from ._moments import SCRAMBLES, summarise
from ._payoff import End, FlatPayoff, inputs_of, with_inputs

_UNDEFINED, _FAILED = 1, 2


class LevelBatch(NamedTuple):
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
        self, which: LevelBatch, cells: Cells, most_steps: int
    ) -> tuple[Float[Array, "2 rows outputs"], Cells]:
        """The summaries of fine minus coarse, and of the first fine payoff alone.

        A path that failed makes them infinite, and a payoff that is NaN makes them NaN.
        """
        shares = np.stack([self.coupling.shares, np.arange(4) == FINE], axis=1)
        grid, source = Grid(self.knots, which.before), self.source(which, most_steps)

        def add_path(role: Count, state: tuple) -> tuple:
            samples, worst, cells = state
            noise = CoupledSource(grid, source, cells, role, self.coupling)
            outputs, trouble, cells = self._outputs(noise)
            share = like(shares, outputs)[role, :, None, None]
            return samples + share * outputs[None], jnp.maximum(worst, trouble), cells

        samples = jnp.zeros((2, self.outputs, self.lanes), self.knots.dtype)
        start = samples, jnp.zeros(self.lanes, np.int32), cells
        samples, trouble, cells = jax.lax.fori_loop(
            jnp.int32(0), which.paths, add_path, start
        )
        summaries = summarise(samples.reshape(-1, self.lanes))
        summaries = summaries.reshape(-1, 2, self.outputs).swapaxes(0, 1)
        trouble = trouble.max()
        summaries = jnp.where(
            jnp.isfinite(summaries) & (trouble == 0), summaries, jnp.inf
        )
        return jnp.where(trouble == _UNDEFINED, jnp.nan, summaries), cells

    def source(self, which: LevelBatch, most_steps: int) -> IndependentNoise:
        """A level's steps mark its key, in bits that its scrambles leave alone."""
        (key0, key1), steps = self.stream, which.before[-1]
        stream = Stream(key0, key1 ^ (steps.astype(np.uint32) * SCRAMBLES))
        points = points_of(
            stream, which.number, self.lanes, SCRAMBLES if self.quasi else 1
        )
        cells, extras = self.coupling.cells, int(self.coupling.between)
        if not self.quasi:
            return IndependentNoise(cells, points, extras=extras)
        time = Grid(self.knots, which.before).time
        return SobolNoise(cells, points, steps, time, most_steps, extras=extras)

    def _outputs(self, noise: CoupledSource) -> tuple[Array, Array, Cells]:
        """The payoffs of one path of each sample and their slopes, and what went wrong."""
        sde, solver = self.stepper.sde, self.stepper.solver
        if self.coupling.halves:
            solver = for_step(solver, cells=1 + noise.is_coarse)

        def payoffs(inputs: dict[str, PyTree]) -> tuple[Array, tuple]:
            stepper = Stepper(with_inputs(sde, inputs), solver, self.stepper.stages)
            end, ok, cells = _run(stepper, noise)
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


def _run(stepper: Stepper, noise: CoupledSource) -> tuple[End, Array, Cells]:
    """What the payoff is given, whether each path's steps succeeded, and the cells."""
    stages, grid = stepper.stages, noise.grid
    row = lambda k: grid.next_knot((k + 1) << noise.is_coarse)
    has_fixings = stages is not None and stages.times.size > 1
    tapes = [Tape(grid.knots.size, row, lambda carry: carry.saved)] * has_fixings
    steps = grid.before[-1] >> noise.is_coarse
    lanes = Lanes(noise.source.shape[-1])
    carry, kept, cells = Loop(stepper, noise.interval, noise, lanes, tapes=tapes).run(
        steps
    )
    if stages is None:
        return (carry.y,), carry.ok, cells
    saved = jax.tree.map(lambda x: x[:, None], carry.saved)
    if has_fixings:
        rows = grid.nearest_knots(stepper.sde.direction * stages.times)
        saved = jax.tree.map(lambda x: x[:, rows], kept[0])
    ys, observed, _ = finish_paths(lanes, stepper, None, carry, saved)
    return (jax.tree.map(lambda y: y[:, 0], ys), observed), carry.ok, cells


class Round(AbstractBatches):
    """The batches in a table. A row holds a `LevelBatch`'s fields in order, or zeros."""

    batch: Batch
    table: Int[Array, "slots columns"]
    most_steps: int

    def start(self) -> Cells:
        return Cells.empty(self.batch.source(self._row(0), self.most_steps))

    def __call__(self, memory: Cells, number: Count) -> tuple[Cells, Array]:
        sums, memory = self.batch(self._row(number), memory, self.most_steps)
        return memory, sums

    def _row(self, number: Count | int) -> LevelBatch:
        row = self.table[number]
        return LevelBatch(row[:-2], *row[-2:])
