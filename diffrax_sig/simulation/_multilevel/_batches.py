"""The compiled part: batches of samples on one level, reduced to their moments.

Step counts and batch counts are traced, so the coarsest level compiles once and all the
other levels once together.
"""

import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from ..._numerics import all_finite, like
from ...brownian._stream import Stream
from .._devices import device_count, sharded
from .._problem import AbstractSDE
from .._stepper import Stepper
from ._couplings import AbstractCoupling
from ._lanes import Count, Lanes
from ._moments import summarise
from ._payoff import Payoff, flat_payoff, inputs_of, with_inputs

Samples = Float[Array, "outputs lanes"]


class Batch(eqx.Module):
    """Draws `lanes` samples of a level.

    A batch has one stream, in which each step of each lane has its own index. That
    costs a path nothing to set up, which matters when it takes only a few steps.
    """

    sde: AbstractSDE
    solver: diffrax.AbstractSolver
    coupling: AbstractCoupling
    payoff: Payoff
    lanes: int = eqx.field(static=True)
    sensitivities: bool = eqx.field(static=True)
    payoff_fingerprint: int = eqx.field(static=True, default=0)

    def __call__(
        self, stream: Stream, steps: Count, coupled: bool
    ) -> Float[Array, "2 6 outputs"]:
        """The summaries of the level's samples and of the fine payoff alone.

        A path that failed makes them infinite, and a payoff that is NaN makes them NaN.
        """

        def values(inputs: dict[str, PyTree]) -> tuple[Array, Array]:
            stepper = Stepper(with_inputs(self.sde, inputs), self.solver)
            paths = Lanes(stepper, self.coupling, stream, steps, self.lanes)
            groups = paths.coupled() if coupled else [paths.alone()]
            payoffs = [self._payoffs(group.y) for group in groups]
            # The coarsest level's samples are its payoffs.
            samples = [payoffs[0][0]]
            if coupled:
                samples.insert(0, _mean(payoffs[0]) - _mean(payoffs[1]))
            sound = all_finite([group.y for group in groups])
            for group in groups:
                sound = sound & group.ok.all()
            defined = ~jnp.stack([jnp.isnan(x).any() for x in payoffs]).any()
            return jnp.stack(samples), jnp.stack([sound, defined])

        samples, (sound, defined) = self._evaluate(values)
        summaries = jax.vmap(summarise)(samples)
        summaries = jnp.where(jnp.isfinite(summaries), summaries, jnp.inf)
        summaries = jnp.where(sound, jnp.where(defined, summaries, jnp.nan), jnp.inf)
        return jnp.broadcast_to(summaries, (2, *summaries.shape[1:]))

    def _payoffs(self, ys: PyTree[Array]) -> Float[Array, "paths values lanes"]:
        one = lambda y: flat_payoff(self.payoff, y)
        return jax.vmap(jax.vmap(one, out_axes=1))(ys)

    def _evaluate(
        self, values: Callable[[Any], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        inputs = inputs_of(self.sde)
        if not self.sensitivities:
            return values(inputs)

        def repeated(inputs: Any) -> tuple[Array, tuple[Array, Array]]:
            result = values(inputs)
            return result[0], result

        # Forward mode, since the loop over steps has a traced length.
        jacobian, (samples, flags) = jax.jacfwd(repeated, has_aux=True)(inputs)
        kinds, _, lanes = samples.shape
        rows = [
            jnp.moveaxis(x.reshape(*samples.shape, -1), -1, 1).reshape(kinds, -1, lanes)
            for x in jax.tree.leaves(jacobian)
        ]
        return jnp.concatenate([samples, *rows], axis=1), flags


def _mean(payoffs: Float[Array, "paths values lanes"]) -> Samples:
    return sum(payoffs[1:], payoffs[0]) / len(payoffs)


@eqx.filter_jit
def run_batches(
    batch: Batch,
    stream: Stream,
    counts: Int[np.ndarray, " 3"],
    coupled: bool,
    shape: tuple[int, int],
    mesh: Mesh | None,
) -> Float[Array, "slots 2 6 outputs"]:
    """Summaries of consecutive batches, in the first rows of a buffer.

    `counts` holds the steps, the first batch and the number of batches, and `shape` the
    buffer's least rows and its outputs. The devices take batches in turn.
    """
    devices = device_count(mesh)
    slots = math.ceil(shape[0] / devices)

    def on_device(shared: tuple[Batch, Stream, Array], device: Array) -> Array:
        batch, stream, (steps, first, count) = shared
        level = stream.child(2 * steps + int(coupled))

        def run(slot: Count, buffer: Array) -> Array:
            mine = level.child(first + slot * devices + device[0])
            return buffer.at[slot].set(like(batch(mine, steps, coupled), buffer))

        buffer = jnp.zeros((slots, 2, 6, shape[1]), batch.sde.time_dtype)
        turns = (count - device[0] + devices - 1) // devices
        return jax.lax.fori_loop(jnp.int32(0), turns, run, buffer)[None]

    rows = jnp.arange(devices, dtype=jnp.int32)
    buffers = sharded(on_device, (batch, stream, counts), rows, mesh)
    return buffers.swapaxes(0, 1).reshape(-1, *buffers.shape[2:])
