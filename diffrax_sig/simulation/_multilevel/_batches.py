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
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from ..._numerics import all_finite, like
from ...brownian._stream import Stream
from ...brownian._views import OneStep
from .._devices import device_count, sharded
from .._problem import AbstractSDE
from .._stepper import Carry, Stepper
from ._couplings import AbstractCoupling
from ._moments import summarise
from ._payoff import Payoff, flat_payoff, inputs_of, with_inputs

Count = Int[Array, ""]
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

    def __call__(
        self, stream: Stream, steps: Count, coupled: bool
    ) -> Float[Array, "2 6 outputs"]:
        """The summaries of the level's samples and of the fine payoff alone.

        A path that failed makes them infinite, and a payoff that is NaN makes them NaN.
        """

        def values(inputs: dict[str, PyTree]) -> tuple[Array, Array]:
            stepper = Stepper(with_inputs(self.sde, inputs), self.solver)
            paths = _Paths(stepper, self.coupling, stream, steps, self.lanes)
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


class _Paths(eqx.Module):
    """The paths of a batch. States have the axes [twin, lane, ...]."""

    stepper: Stepper
    coupling: AbstractCoupling
    stream: Stream
    steps: Count
    lanes: int

    def _time(self, k: Any) -> Float[Array, ""]:
        sde = self.stepper.sde
        share = jnp.asarray(k, sde.time_dtype) / self.steps.astype(sde.time_dtype)
        return sde.direction * ((1 - share) * sde.t0 + share * sde.t1)

    @property
    def _h(self) -> Float[Array, ""]:
        sde = self.stepper.sde
        return abs(sde.t1 - sde.t0) / self.steps.astype(sde.time_dtype)

    def _draw(self, draw: Callable[..., Any], *steps: Any) -> Any:
        lanes = jnp.arange(self.lanes, dtype=jnp.uint32)
        indices = [
            jnp.asarray(k).astype(lanes.dtype) * self.lanes + lanes for k in steps
        ]
        return jax.vmap(lambda *indices: draw(self.stream, *indices, self._h))(*indices)

    def _each(
        self, method: Callable[..., Carry], k: Any, span: int, noise: Any, *carry: Carry
    ) -> Carry:
        """A method of the stepper for every path, over `span` fine steps from the k-th."""
        t0, t1 = self._time(k), self._time(k + span)

        def one(increment: Any, *carry: Carry) -> Carry:
            # One dt for all paths, so that what depends on it alone is computed once.
            dt = jax.tree.map(lambda x: like(span * self._h, x), increment.dt)
            increment = eqx.tree_at(lambda x: x.dt, increment, dt)
            return method(*carry, t0, t1, OneStep(t0, t1, increment))

        return jax.vmap(jax.vmap(one))(noise, *carry)

    def alone(self) -> Carry:
        noise = lambda k: _stack([self._draw(self.coupling.cell, k)])
        step = lambda k, carry: self._each(self.stepper.advance, k, 1, noise(k), carry)
        start = self._each(self.stepper.start, 0, 1, noise(0))
        return jax.lax.fori_loop(jnp.int32(0), self.steps, step, start)

    def coupled(self) -> list[Carry]:
        """The fine paths and the coarse ones."""
        noise = lambda k: map(_stack, self._draw(self.coupling.couple, k, k + 1))

        def fine_step(carry: Carry, inputs: tuple[Count, Any]) -> tuple[Carry, None]:
            k, increment = inputs
            return self._each(self.stepper.advance, k, 1, increment, carry), None

        def coarse_step(pair: Count, carries: list[Carry]) -> list[Carry]:
            (fine, coarse), k = carries, 2 * pair
            first, second, whole = noise(k)
            # Written out, the two steps would be fused, and XLA would then repeat the
            # first one's work for every use of it in the second.
            fine, _ = jax.lax.scan(
                fine_step, fine, _stack([(k, first), (k + 1, second)])
            )
            return [fine, self._each(self.stepper.advance, k, 2, whole, coarse)]

        first, _, whole = noise(0)
        starts = [
            self._each(self.stepper.start, 0, 1, first),
            self._each(self.stepper.start, 0, 2, whole),
        ]
        return jax.lax.fori_loop(jnp.int32(0), self.steps // 2, coarse_step, starts)


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *xs: jnp.stack(xs), *trees)


@eqx.filter_jit
def run_batches(
    batch: Batch,
    stream: Stream,
    counts: Int[Array, " 3"],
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
