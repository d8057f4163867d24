"""One attempt at a step of adaptive SORT, for one chain.

A sampler never asks for past noise, so it needs no Brownian tree. A rejected interval is
halved by its conditional law, and its second half waits on a stack. No noise is ever
thrown away, so the path is Brownian whatever the controller does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._numerics import select
from ..backend import block_max, in_memory
from ..brownian import Stream, scaled
from ..signature import Piece, halve
from ..solvers import Stages
from ..stepping import Flow
from ._mass import to_force, to_move
from ._noise import step_normals
from ._state import Info, Scalar, Tuning
from ._target import Target

# The shortest step is the interval between draws over 2^MAX_HALVINGS.
MAX_HALVINGS = 16
# The controller holds the error's mean at the tolerance. In few dimensions the error
# scatters widely about its mean, so only a step far above it is worth repeating.
_REJECT_ABOVE = 8.0
# Steps at the minimum size that err by more would cool a chain and trap it in a funnel.
_TURN_BACK_ABOVE = 32.0
# Up to that error, friction that is this much stronger at the minimum size keeps it warm.
_FLOOR_FRICTION = 16.0
_GAIN = 0.4
_ERROR_ORDER = 5
# A squared error in the velocity, in units of its variance, that counts as a blow-up.
_BLOW_UP = 100.0


class Point(NamedTuple):
    position: Float[Array, " d"]
    logdensity: Scalar
    gradient: Float[Array, " d"]
    velocity: Float[Array, " d"]
    jerk: Float[Array, " d"]


def mismatch(start: Point, end: Point) -> Scalar:
    """The change in log-density that the trapezoid rule on its gradient leaves out."""
    rise = jnp.sum((start.gradient + end.gradient) * (end.position - start.position))
    return end.logdensity - start.logdensity - rise / 2


class Noise(NamedTuple):
    """The part of a chain's Brownian path that is drawn and not yet crossed.

    Attributes:
        counter: Addresses the next normals in `stream`.
        piece: The interval that was tried last.
        rejected: Whether that interval is still to be crossed.
        depth: How many later intervals wait on the stack.
        lengths: Their lengths, nearest last.
        fields: Their W, H and K.
    """

    stream: Stream
    counter: UInt32[Array, ""]
    piece: Piece
    rejected: Bool[Array, ""]
    depth: Int[Array, ""]
    lengths: Float[Array, " slots"]
    fields: Float[Array, "slots 3 d"]

    @staticmethod
    def of(stream: Stream, template: Float[Array, " d"]) -> "Noise":
        zero, slots = jnp.zeros_like(template), MAX_HALVINGS + 1
        return Noise(
            stream,
            jnp.uint32(0),
            Piece(zero[0], zero, zero, zero),
            jnp.asarray(False),
            jnp.int32(0),
            in_memory(jnp.zeros(slots, zero.dtype)),
            in_memory(jnp.zeros((slots, 3, zero.size), zero.dtype)),
        )

    @property
    def is_empty(self) -> Bool[Array, ""]:
        return ~self.rejected & (self.depth == 0)

    def next(self, length: Scalar) -> "Noise":
        """Half of a rejected interval, the nearest waiting one, or else a new one."""
        W = self.piece.W
        normals = step_normals(self.stream, self.counter, 3, W.size, W.dtype)
        first, second = halve(self.piece, normals)
        # The slot above the top is scratch. Writing before reading keeps this in place.
        write = lambda stack, x: jax.lax.dynamic_update_index_in_dim(
            stack, x, self.depth, 0
        )
        lengths = write(self.lengths, second.dt)
        fields = write(self.fields, jnp.stack(second[1:]))
        top = jnp.maximum(self.depth - 1, 0)
        waiting = Piece(lengths[top], *fields[top])
        piece = select(self.depth > 0, waiting, scaled(normals, length))
        piece, depth = select(self.rejected, (first, self.depth + 1), (piece, top))
        return Noise(
            self.stream, self.counter + 1, piece, self.rejected, depth, lengths, fields
        )


def attempt(
    target: Target, tuning: Tuning, point: Point, noise: Noise, length: Scalar
) -> tuple[Point, Noise, Scalar, Info]:
    """Try the next interval. Also returns the error over the tolerance, and counts."""
    noise = noise.next(length)
    h = noise.piece.dt
    candidate, squared_error = _sort_step(target, tuning, point, noise.piece)
    # A step drains a mode's energy by the power 4/3 of its squared error, and friction
    # restores γh of it. Holding their ratio fixed keeps the variance right at any
    # stiffness, which a bound on the error of a step does not.
    error = 2 * squared_error / ((tuning.friction * h) ** 0.75 * tuning.tolerance)
    too_large = tuning.adaptive & (error > _REJECT_ABOVE)
    blew_up = (squared_error > _BLOW_UP * point.position.size) | (
        tuning.adaptive & (error > _TURN_BACK_ABOVE)
    )
    can_halve = tuning.adaptive & (h >= 2 * shortest_step(tuning))
    rejected = (too_large | blew_up) & can_halve
    diverged = blew_up & ~can_halve
    accepted = ~(rejected | diverged)
    # Turning back at the edge of the support leaves the target invariant.
    turned = point._replace(velocity=-point.velocity, jerk=jnp.zeros_like(point.jerk))
    stay = select(diverged, turned, point)
    events = accepted, rejected, accepted & too_large, diverged
    return (
        select(accepted, candidate, stay),
        noise._replace(rejected=rejected),
        error,
        Info(*(event.astype(jnp.int32) for event in events)),
    )


def _sort_step(
    target: Target, tuning: Tuning, point: Point, piece: Piece
) -> tuple[Point, Scalar]:
    """A step in the coordinates that the mass whitens, and its squared error.

    SORT's middle stage lacks the cubic term of the motion, and so takes (hω)⁴/72 of the
    energy of a mode of frequency ω at each step. At low friction that cools the stiff
    modes. The last step's three gradients give the term for free, and leave O((hω)⁸).
    """
    h = piece.dt
    boost = jnp.where(tuning.adaptive, _FLOOR_FRICTION * shortest_step(tuning) / h, 1)
    friction = tuning.friction * jnp.maximum(boost, 1)
    sigma = jnp.sqrt(2 * friction)
    flow = Flow(h, friction, *(sigma * field for field in piece[1:]))
    stages = Stages.of(flow, point.velocity, to_force(tuning, point.gradient))

    def stage(k: int, last: tuple[Array, ...]) -> tuple[Array, ...]:
        move, _, earlier, *_ = last
        position = point.position + to_move(tuning, move)
        logdensity, gradient = target.with_gradient(position)
        a = to_force(tuning, gradient)
        return stages.to_end(a), earlier, a, position, logdensity, gradient

    # A loop compiles the log-density once for both stages. The kernel would write it out
    # if it could see the count.
    two = block_max(jnp.int32(2))
    first = (
        stages.to_middle() + h**3 / 48 * point.jerk,
        stages.a0,
        stages.a0,
        *point[:3],
    )
    _, a1, a2, position, logdensity, gradient = jax.lax.fori_loop(0, two, stage, first)
    velocity = stages.velocity(a1, a2)
    # A chain that falls from a distant start is far too fast, and needs only a relative
    # accuracy. At equilibrium the divisor is almost always 1.
    heat = jnp.maximum(1, jnp.sum(velocity**2) / (4 * velocity.size + 16))
    squared_error = jnp.sum(stages.error(a1, a2) ** 2)
    finite = jnp.isfinite(logdensity) & jnp.isfinite(squared_error + heat)
    squared_error = squared_error / jnp.where(tuning.adaptive, heat, 1)
    return (
        Point(
            position, logdensity, gradient, velocity, (stages.a0 - 4 * a1 + 3 * a2) / h
        ),
        jnp.where(finite, squared_error, jnp.inf),
    )


def shortest_step(tuning: Tuning) -> Scalar:
    return tuning.interval * 2.0**-MAX_HALVINGS


def next_step(tuning: Tuning, step: Scalar, tried: Scalar, error: Scalar) -> Scalar:
    """The controller. `tried` is `step` shortened to fit a whole number in the draw."""
    error = jnp.minimum(error * jnp.minimum(step / tried, 2) ** _ERROR_ORDER, 1e3)
    step = step * (1 - _GAIN + _GAIN * error) ** (-1 / _ERROR_ORDER)
    step = jnp.clip(step, shortest_step(tuning), tuning.interval)
    return jnp.where(tuning.adaptive, step, tuning.step_size)
