"""A chain's way from one draw to the next, an attempt at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics import like, select
from ..brownian import Stream
from ._kernel import Noise, Point, attempt, mismatch, next_step
from ._state import Info, Scalar, Tuning
from ._target import Target

# A chain that fails this often with no success cannot move in either direction. It gives
# up its interval, or it would fail at the minimum step all the way across.
_STUCK_AFTER = 64
# The longest interval that suits a Gaussian which the mass whitens.
WHITENED_INTERVAL = 2.8


def varied(interval: Scalar, uniform: Scalar) -> Scalar:
    """A long interval may be a whole period of a faster mode, unless it is random."""
    width = jnp.clip(2 * (interval - WHITENED_INTERVAL), 0, interval)
    return interval + width * (uniform - 0.5)


def _next_interval(tuning: Tuning, noise: Noise) -> Scalar:
    # A light hash of the counter is random enough, and quick to compile.
    word = (noise.counter + noise.stream.key0) * np.uint32(0x9E3779B9)
    word = (word ^ (word >> np.uint32(15))) * np.uint32(0x85EBCA6B)
    uniform = like(word, tuning.interval) * 2.0**-32
    return jnp.where(tuning.adaptive, varied(tuning.interval, uniform), tuning.interval)


class Pace(NamedTuple):
    """When a chain takes a draw.

    Attributes:
        thinning: After crossing this many intervals.
        allowance: Or once it has made this many attempts for each draw so far, which
            bounds the cost of warm-up. 0 sets no bound.
    """

    thinning: Any
    allowance: Any = 0


class Tally(NamedTuple):
    """What has happened since the last draw.

    Attributes:
        intervals: The intervals crossed.
        time: The time that passed.
        mismatch: The sum of `mismatch` over the steps taken.
    """

    intervals: Int[Array, "..."]
    time: Float[Array, "..."]
    mismatch: Float[Array, "..."]
    info: Info

    @staticmethod
    def empty(template: Scalar) -> "Tally":
        count, number = jnp.int32(0), jnp.zeros_like(template)
        return Tally(count, number, number, Info(*[count] * 4))

    def plus(self, other: "Tally", active: Bool[Array, ""]) -> "Tally":
        return jax.tree.map(lambda a, b: a + jnp.where(active, b, 0), self, other)


def close_draw(
    pace: Pace, tally: Tally, overdraft: Array, may_stop: Bool[Array, ""]
) -> tuple[Bool[Array, ""], Tally, Array]:
    """Whether this attempt ends a draw, and the tally and overdraft to go on with."""
    overdraft = overdraft + 1
    spent = (pace.allowance > 0) & (overdraft >= pace.allowance)
    drawn = may_stop & (spent | (tally.intervals >= pace.thinning))
    tally = jax.tree.map(lambda x: jnp.where(drawn, 0, x), tally)
    return drawn, tally, overdraft - jnp.where(drawn, pace.allowance, 0)


class Chain(NamedTuple):
    """An unadjusted chain between two attempts.

    Attributes:
        step: The length that the controller wants.
        remaining: The time in this interval for which no noise is drawn yet.
        overdraft: The attempts made, less the allowance of the draws taken.
    """

    point: Point
    noise: Noise
    step: Scalar
    remaining: Scalar
    overdraft: Int[Array, ""]
    tally: Tally

    @staticmethod
    def of(
        tuning: Tuning, stream: Stream, point: Point, step: Scalar, counter: Array
    ) -> "Chain":
        noise = Noise.of(stream, point.position)._replace(counter=counter)
        interval = _next_interval(tuning, noise)
        return Chain(point, noise, step, interval, jnp.int32(0), Tally.empty(step))

    @property
    def counter(self) -> Array:
        return self.noise.counter


def advance(
    target: Target, tuning: Tuning, pace: Pace, chain: Chain, active: Bool[Array, ""]
) -> tuple[Chain, Bool[Array, ""], Tally]:
    """One attempt, whether it reached a draw, and what happened on the way to that draw.

    A chain that is not active must be at a draw, and stays there.
    """
    is_new = active & chain.noise.is_empty
    # Equal steps to the end of the interval leave no sliver. Fixed steps already fit.
    steps = chain.remaining / chain.step
    steps = jnp.where(tuning.adaptive, jnp.ceil(steps - 0.1), jnp.round(steps))
    length = chain.remaining / jnp.maximum(steps, 1)
    point, noise, error, counts = attempt(
        target, tuning, chain.point, chain.noise, length
    )
    info = jax.tree.map(jnp.add, chain.tally.info, counts)
    stuck = (info.accepted_steps == 0) & (info.divergences >= _STUCK_AFTER)
    noise = noise._replace(
        rejected=active & noise.rejected & ~stuck,
        depth=jnp.where(stuck, 0, noise.depth),
        counter=jnp.where(active, noise.counter, chain.noise.counter),
    )
    step = jnp.where(is_new, next_step(tuning, chain.step, length, error), chain.step)
    remaining = jnp.where(is_new, chain.remaining - length, chain.remaining)
    crossed = noise.is_empty & ((remaining <= 0) | stuck)
    time = jnp.where(counts.accepted_steps > 0, noise.piece.dt, 0)
    new = Tally(
        like(crossed, chain.overdraft), time, mismatch(chain.point, point), counts
    )
    tally = chain.tally.plus(new, active)
    drawn, rest, overdraft = close_draw(pace, tally, chain.overdraft, active)
    remaining = jnp.where(crossed, _next_interval(tuning, noise), remaining)
    point = select(active, point, chain.point)
    return Chain(point, noise, step, remaining, overdraft, rest), drawn, tally
