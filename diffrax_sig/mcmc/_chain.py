"""A chain's way from one draw to the next, an attempt at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._numerics import like, select
from ..brownian._stream import Stream
from ._kernel import Noise, Point, attempt, next_step
from ._state import Info, Scalar, State, Tuning
from ._target import Target

# A chain that fails this often with no success cannot move in either direction. It gives
# up its interval, or it would fail at the minimum step all the way across.
_STUCK_AFTER = 64


class Chain(NamedTuple):
    """A chain between two attempts.

    Attributes:
        step: The length that the controller wants.
        remaining: The time in this interval for which no noise is drawn yet.
        intervals: The intervals crossed since the last draw.
        info: The counts since the last draw.
    """

    point: Point
    noise: Noise
    step: Scalar
    remaining: Scalar
    intervals: Int[Array, ""]
    info: Info


def chains_of(target: Target, state: State, stream: Stream) -> Chain:
    """Chains along the first axis. Chain i takes its noise from child i."""

    def one(index: Array, point: Point, step: Scalar, counter: Array) -> Chain:
        noise, zero = Noise.of(stream.child(index), point.position), jnp.int32(0)
        noise = noise._replace(counter=counter)
        return Chain(point, noise, step, state.tuning.interval, zero, Info(*[zero] * 4))

    position = target.flatten(state.position)
    points = Point(
        position, state.logdensity, state.gradient, state.velocity, state.jerk
    )
    return jax.vmap(one)(
        jnp.arange(len(position), dtype=jnp.int32),
        points,
        state.next_step,
        state.counter,
    )


def state_of(target: Target, chains: Chain, tuning: Tuning) -> State:
    point = chains.point._replace(position=target.unflatten(chains.point.position))
    return State(*point, chains.step, chains.noise.counter, tuning)


def advance(
    target: Target,
    tuning: Tuning,
    thinning: Int[Array, ""],
    chain: Chain,
    active: Bool[Array, ""],
) -> tuple[Chain, Bool[Array, ""], Info]:
    """One attempt, whether it reached a draw, and the counts on the way to that draw.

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
    info = jax.tree.map(lambda a, b: a + jnp.where(active, b, 0), chain.info, counts)
    stuck = (info.accepted_steps == 0) & (info.divergences >= _STUCK_AFTER)
    noise = noise._replace(
        rejected=active & noise.rejected & ~stuck,
        depth=jnp.where(stuck, 0, noise.depth),
        counter=jnp.where(active, noise.counter, chain.noise.counter),
    )
    step = jnp.where(is_new, next_step(tuning, chain.step, length, error), chain.step)
    remaining = jnp.where(is_new, chain.remaining - length, chain.remaining)
    crossed = noise.is_empty & ((remaining <= 0) | stuck)
    intervals = chain.intervals + like(crossed, chain.intervals)
    drawn = intervals >= thinning
    chain = Chain(
        select(active, point, chain.point),
        noise,
        step,
        jnp.where(crossed, tuning.interval, remaining),
        *jax.tree.map(lambda x: jnp.where(drawn, 0, x), (intervals, info)),
    )
    return chain, drawn, info
