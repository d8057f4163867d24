"""Stepping the paths of a batch, with their twins, side by side."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics import like
from ...brownian._stream import Stream
from ...brownian._views import OneStep
from .._stepper import Carry, Stepper
from ._couplings import AbstractCoupling

Count = Int[Array, ""]


class Lanes(eqx.Module):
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
            path = OneStep(t0, t1, increment)
            return method(*carry, t0, t1, path)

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
