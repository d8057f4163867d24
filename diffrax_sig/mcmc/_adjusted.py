"""Langevin trajectories with a Metropolis test, a step at a time, for one chain.

This is MALT (Riou-Durand and Vogrinc). A trajectory starts with a new velocity, and
alternates exact friction with a reversible step that preserves volume. It is accepted
with probability exp(−Δ), where Δ sums the steps' energy errors. That leaves the density
invariant whichever function of the position stands in for its gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from .._numerics import like, select
from ..brownian import Stream
from ._chain import Pace, Tally, close_draw, varied
from ._kernel import MAX_HALVINGS, Point, mismatch
from ._mass import to_force, to_move
from ._noise import step_normals
from ._state import Info, Scalar, Tuning
from ._target import Target

TARGET_ACCEPTANCE = 0.9
# The size of one step's energy error that ends a trajectory as a divergence.
_DIVERGENCE = 1000.0
# Each trajectory draws its own step, which breaks resonances. One in eight has a much
# shorter one, which frees a chain from a tail where the usual step is unstable.
_JITTER, _SHORT_SHARE, _SHORTEST = 0.15, 1 / 8, 1 / 16
# Shorter steps cannot cure what a jump or a wrong gradient rejects. So the step answers
# for at most this multiple of the rejections that the gradients alone predict, and the
# trajectory is shortened if the acceptance still falls below the floor.
_MOST_BLAME, _ACCEPTANCE_FLOOR = 4.0, 0.5


class Chain(NamedTuple):
    """An adjusted chain between two steps.

    Attributes:
        point: The last accepted point.
        tip: The end of the trajectory so far.
        step: The step, before jitter.
        span: The time that a trajectory should last.
        trajectories: How many have ended, which sets the gain of the tuning.
        taken: The steps of this trajectory.
        left: The steps that it still has to take.
        factor: The jitter of its step.
        error: Its energy error.
        mismatch: The part of that error which only the log-density shows.
    """

    point: Point
    tip: Point
    stream: Stream
    counter: UInt32[Array, ""]
    step: Scalar
    span: Scalar
    trajectories: Int[Array, ""]
    taken: Int[Array, ""]
    left: Scalar
    factor: Scalar
    error: Scalar
    mismatch: Scalar
    overdraft: Int[Array, ""]
    tally: Tally

    @staticmethod
    def of(
        tuning: Tuning, stream: Stream, point: Point, step: Scalar, counter: Array
    ) -> "Chain":
        count, number = jnp.int32(0), jnp.zeros_like(step)
        point = point._replace(gradient=_usable(point.gradient))
        trajectory = count, count, number, number, number, number
        rest = step, tuning.interval, *trajectory, count, Tally.empty(step)
        return Chain(point, point, stream, counter, *rest)


def steps_in(span: Scalar, step: Scalar) -> Scalar:
    """Rounded mostly down: a trajectory of half a period does not mix squares."""
    return (span / step + 0.3) // 1


def advance(
    target: Target, tuning: Tuning, pace: Pace, chain: Chain, active: Bool[Array, ""]
) -> tuple[Chain, Bool[Array, ""], Tally]:
    """One step, whether it reached a draw, and what happened on the way to that draw."""
    size, dtype = chain.point.position.size, chain.step.dtype
    (normals,) = step_normals(chain.stream, chain.counter, 1, size + 3, dtype)
    for_step, for_span, for_test = jax.scipy.special.erfc(normals[size:] * 0.5**0.5) / 2
    is_new = chain.taken == 0
    factor = jnp.where(is_new, _jitter(for_step), chain.factor)
    h = factor * chain.step
    kept = jnp.where(is_new, 0, jnp.exp(-tuning.friction * h))
    velocity = kept * chain.tip.velocity + jnp.sqrt(1 - kept**2) * normals[:size]
    start = chain.tip._replace(velocity=velocity)
    tip = _two_stage_step(target, tuning, start, h)
    heating = jnp.sum((tip.velocity - velocity) * (tip.velocity + velocity)) / 2
    error = heating - (tip.logdensity - start.logdensity)
    # The reverse step has the opposite error, so ending here keeps detailed balance.
    broken = ~(jnp.abs(error) < _DIVERGENCE)
    unseen = mismatch(start, tip)
    smooth_error = error + unseen
    outside = ~jnp.isfinite(tip.logdensity)
    diverged = broken & ~outside
    error = chain.error + error
    unseen = chain.mismatch + unseen

    taken = chain.taken + 1
    most = jnp.where(pace.allowance > 0, pace.allowance, 2**MAX_HALVINGS)
    wanted = steps_in(varied(chain.span, for_span), chain.step)
    left = jnp.where(is_new, jnp.minimum(wanted, like(most, h)), chain.left) - 1
    ends = active & (broken | ~(left > 0))
    chance = jnp.where(broken, 0, jnp.exp(-jnp.maximum(error, 0)))
    accepted = ends & (for_test < chance)
    point = select(accepted, tip, chain.point)

    seen = jnp.where(broken, smooth_error, error + unseen)
    # Outside the support the gradient means nothing, so the step is not blamed.
    predicted = jnp.where(outside, 0, -jnp.expm1(-jnp.abs(jnp.nan_to_num(seen))) / 2)
    step, span = select(
        ends & tuning.adaptive,
        _retuned(tuning, chain, chance, predicted),
        (chain.step, chain.span),
    )
    zero, failures = jnp.int32(0), like(diverged, taken)
    passed, failed = select(accepted, (taken, zero), (zero, taken - failures))
    info = Info(passed, failed, zero, failures)
    tally = chain.tally.plus(Tally(zero + 1, chain.span, 0 * h, info), ends)
    drawn, rest, overdraft = close_draw(pace, tally, chain.overdraft, ends)
    goes_on = active & ~ends
    chain = Chain(
        point,
        select(goes_on, tip, point),
        chain.stream,
        chain.counter + like(active, chain.counter),
        step,
        span,
        chain.trajectories + like(ends, taken),
        *(jnp.where(goes_on, x, 0) for x in (taken, left, factor, error, unseen)),
        overdraft=overdraft,
        tally=rest,
    )
    return chain, drawn, tally


def _two_stage_step(target: Target, tuning: Tuning, point: Point, h: Scalar) -> Point:
    """Kicks of b, 1 − 2b and b times h, around two drifts of h/2.

    b = 1/4 is two leapfrog steps. Ours follows the root of h² b² (2b − 1) = 4b² − 6b + 1,
    at which the step conserves the energy of a Gaussian that the mass whitens.
    """
    b = jnp.minimum(0.193 + 0.0055 * h * h, 0.25)
    velocity = point.velocity + b * h * to_force(tuning, point.gradient)
    position = point.position + to_move(tuning, h / 2 * velocity)
    force = to_force(tuning, _usable(target.with_gradient(position)[1]))
    velocity = velocity + (1 - 2 * b) * h * force
    position = position + to_move(tuning, h / 2 * velocity)
    logdensity, gradient = target.with_gradient(position)
    gradient = _usable(gradient)
    velocity = velocity + b * h * to_force(tuning, gradient)
    return Point(position, logdensity, gradient, velocity, point.jerk)


def _usable(gradient: Array) -> Array:
    return jnp.where(jnp.isfinite(gradient), gradient, 0)


def _jitter(uniform: Scalar) -> Scalar:
    usual = 1 - _JITTER * (1 - uniform)
    return jnp.where(
        uniform < _SHORT_SHARE, _SHORTEST ** (uniform / _SHORT_SHARE), usual
    )


def _retuned(
    tuning: Tuning, chain: Chain, chance: Scalar, predicted: Scalar
) -> tuple[Scalar, Scalar]:
    """The step and the span after a Robbins-Monro update, which only warm-up makes."""
    assert tuning.target_acceptance is not None
    gain = 2 * like(chain.trajectories + 1, chance) ** -0.7
    span = chain.span * jnp.exp(gain * (chance - _ACCEPTANCE_FLOOR))
    span = jnp.minimum(span, tuning.interval)
    blame = jnp.minimum(1 - chance, _MOST_BLAME * predicted)
    step = chain.step * jnp.exp(gain * (1 - tuning.target_acceptance - blame))
    return jnp.minimum(step, span), span
