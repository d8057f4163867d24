"""The compiled part of `mlmc`: strands of samples, reduced to their moments.

A strand's level, and which of a sample's paths is being run, are traced. So the solver's
step is compiled once.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._numerics import all_finite, at, like
from ..backend import Lanes
from ..brownian import IndependentNoise, Points, SobolNoise, Stream
from ..engine import Carry, Loop, Stepper, Tape, with_fault
from ..stepping import for_step
from ._couplings import FINE, Cells, Count, CoupledSource, Coupling
from ._grid import Grid
from ._lanes import Strands
from ._moments import SCRAMBLES, SUMMARY_ROWS, summarised
from ._outputs import inputs_of, with_inputs
from ._payoff import End, FlatPayoff
from ._pilot import Tuning

# A payoff is NaN for a finite state, or a path failed. A larger number is an event's fault.
UNDEFINED, FAILED = 1, 2


class Batch(eqx.Module):
    """How samples are drawn. A level grows by `lanes` at a time, on either back end.

    Attributes:
        bundles: How many share those samples; see `Strands`.
    """

    stepper: Stepper
    payoff: FlatPayoff
    knots: Any  # In NumPy, so that an eager call places nothing on a device.
    coupling: Coupling = eqx.field(static=True)
    quasi: bool = eqx.field(static=True)
    lanes: int = eqx.field(static=True)
    bundles: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    sensitivities: bool = eqx.field(static=True)

    @property
    def depth(self) -> int:
        return self.lanes // (SCRAMBLES * self.bundles)

    def paths(
        self, noise: CoupledSource, lanes: Lanes, tuning: Tuning, own: Any
    ) -> tuple[Float[Array, "*lanes outputs"], Int[Array, "*lanes"], Cells]:
        """The payoffs of one path of each sample and their slopes, and what went wrong.

        `own` is from `Stepper.with_keys`.
        """
        sde, solver = self.stepper.sde, self.stepper.solver
        if self.coupling.halves:
            solver = for_step(solver, cells=1 + noise.is_coarse)

        def payoffs(inputs: dict[str, PyTree]) -> tuple[Array, tuple]:
            stepper = Stepper(with_inputs(sde, inputs), solver, self.stepper.stages)
            end, last, cells = _run(stepper, noise, lanes, own)
            payoff = lambda end, x: self.payoff(end, tuning, stepper.log_likelihood(x))
            values = lanes.map(payoff)(end, last)
            trouble = jnp.where(jnp.isnan(values).any(axis=-1), UNDEFINED, 0)
            is_sound = last.ok & lanes.map(all_finite)(end[0])
            trouble = jnp.where(is_sound, trouble, FAILED).astype(np.int32)
            trouble = with_fault(trouble, last)
            return values, (values, trouble, cells)

        if not self.sensitivities:
            return payoffs(inputs_of(sde))[1]
        # Forward mode, since the loop over steps has a traced length.
        slopes, (values, *rest) = jax.jacfwd(payoffs, has_aux=True)(inputs_of(sde))
        rows = [
            like(x, values)
            .reshape(*values.shape, -1)
            .mT.reshape(*values.shape[:-1], -1)
            for x in jax.tree.leaves(slopes)
        ]
        return jnp.concatenate([values, *rows], axis=-1), *rest


class Round(NamedTuple):
    """Maps a strand's index, or a batch of them, to its summaries and what went wrong.

    The summaries are those of fine minus coarse, and of the first fine payoff alone.

    Attributes:
        table: A row for each `batch.bundles`: the fine steps before each knot, their first
            point, the length of their strands, and the paths of a sample.
        tuning: The payoff's, for each row.
        most_steps: A bound on the steps.
    """

    batch: Batch
    stream: Stream
    table: Int[Array, "slots columns"]
    tuning: Tuning
    most_steps: int

    def __call__(
        self, indices: Int[Array, "*strands"]
    ) -> tuple[tuple[Array, Array], None]:
        batch, strands = self.batch, Strands.of(indices, self.batch.depth)
        slot, bundles = strands.place(batch.bundles)
        row, tuning = jax.tree.map(lambda x: at(x, slot), (self.table, self.tuning))
        grid, (first, length, paths) = Grid(batch.knots, row[:-3]), row[-3:]
        # A level's steps mark its key, in bits that its scrambles leave alone.
        (key0, key1), steps = self.stream, grid.before[-1]
        stream = Stream(key0, key1 ^ (steps.astype(np.uint32) * SCRAMBLES))
        shares = np.stack([batch.coupling.shares, np.arange(4) == FINE], axis=1)
        alone, (scrambles, depth, count) = not indices.ndim, strands.shape

        def source(points: Points) -> IndependentNoise:
            cells, extras = batch.coupling.cells, int(batch.coupling.between)
            if batch.quasi:
                return SobolNoise(
                    cells, points, steps, grid.time, self.most_steps, extras=extras
                )
            points = Points.of(stream, strands.numbers(points).ravel())
            return IndependentNoise(cells, points, extras=extras)

        points_at = lambda turn: strands.points(stream, first + bundles * length, turn)
        at_first = source(points_at(0))
        scramble = (
            at_first.scramble() if alone and isinstance(at_first, SobolNoise) else None
        )

        def add_samples(turn: Count, state: tuple) -> tuple:
            points = points_at(turn)
            cell_source = source(scramble.drawn(points) if scramble else points)
            sobol = cell_source if isinstance(cell_source, SobolNoise) else None
            own = batch.stepper.with_keys(None, stream, strands.numbers(points), sobol)

            def add_path(role: Count, state: tuple) -> tuple:
                samples, worst, cells = state
                noise = CoupledSource(
                    grid, cell_source, cells, role, batch.coupling, alone
                )
                outputs, trouble, cells = batch.paths(noise, strands.lanes, tuning, own)
                outputs = like(strands.arranged(outputs), samples)
                share = at(like(shares, samples), role).reshape(2, 1, 1, 1, 1)
                return (
                    samples + share * outputs[None],
                    jnp.maximum(worst, trouble.max()),
                    cells,
                )

            zeros = jnp.zeros(
                (2, scrambles, depth, count, batch.outputs), batch.knots.dtype
            )
            samples, *rest = jax.lax.fori_loop(
                jnp.int32(0), paths, add_path, (zeros, *state[1:])
            )
            return summarised(state[0], jnp.moveaxis(samples, 2, 0), turn == 0), *rest

        summaries = jnp.zeros(
            (SUMMARY_ROWS, 2, scrambles, count, batch.outputs), batch.knots.dtype
        )
        start = summaries, jnp.int32(0), Cells.empty(at_first)
        summaries, trouble, _ = jax.lax.fori_loop(
            jnp.int32(0), jax.lax.div(length, np.int32(depth)), add_samples, start
        )
        found = (
            summaries.transpose(2, 3, 1, 0, 4),
            jnp.full((scrambles, count), trouble),
        )
        return strands.results(found), None


def _run(
    stepper: Stepper, noise: CoupledSource, lanes: Lanes, own: Any
) -> tuple[End, Carry, Cells]:
    """What the payoff is given, the last carry, and the cells."""
    stages, grid = stepper.stages, noise.grid
    row = lambda k: grid.next_knot((k + 1) << noise.is_coarse)
    has_fixings = stages is not None and stages.times.size > 1
    tapes = [Tape(grid.knots.size, row, lambda carry: carry.saved)] * has_fixings
    steps = grid.before[-1] >> noise.is_coarse
    carry, kept, cells = Loop(stepper, noise.interval, noise, lanes, own, tapes).run(
        steps
    )
    if stages is None:
        return (carry.y,), carry, cells

    def finish(carry: Any, kept: list[Any]) -> End:
        saved = jax.tree.map(lambda x: x[None], carry.saved)
        if has_fixings:
            rows = grid.nearest_knots(stepper.sde.direction * stages.times)
            saved = jax.tree.map(lambda x: x[rows], kept[0])
        ys, observed, _ = stepper.finish(carry, saved)
        return jax.tree.map(lambda y: y[0], ys), observed

    return lanes.map(finish)(carry, kept), carry, cells
