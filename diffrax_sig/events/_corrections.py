"""What an interpolated state at a threshold misses, for a path that goes on from there."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import add, all_finite, combine, like, safe_divide, safe_sqrt, select
from ..brownian import Noises
from ..observe import Level, Stretch, heading, not_short
from ..signature import flatten
from ._base import Time, Y

# In standard deviations of a step, the most that its noise may be corrected or drawn anew.
_MOST_CORRECTION, _MOST_NOISE = 0.5, 8.0


def corrected(
    level: Level, c: Float[Array, ""], t: Time, y: Y, W: Any, wall: Noises
) -> tuple[Y, Any]:
    """The state at the fraction c of the step and the noise up to it, from `on_barrier`."""
    step, is_end, t = level.step, t == level.step.t1, level.step.inside(t)
    d = lambda y: level.d(t, y)
    if level.driven:
        y, W = _from_the_end(step, d, t, y, W, wall)
    if level.smooth and step.sde.size > 1:
        is_driven = level.driven and level.bridge.moves
        y, W = select(is_driven, (y, W), _heading_in(level, c, t, y, W))
    # What no noise carries to the barrier is off it by an error of interpolation.
    value, slope = jax.value_and_grad(d)(y)
    square = jnp.sum(jnp.abs(flatten(slope)) ** 2)
    shift = jnp.where(jnp.isfinite(value + square), safe_divide(value, square), 0)
    y = combine((1, y), (-shift, jax.tree.map(jnp.conj, slope)))
    return not_short(level.d, t, y), select(is_end, step.W, W)


def _from_the_end(
    step: Stretch, d: Any, t: Time, y: Y, W: Any, wall: Noises
) -> tuple[Y, Any]:
    """y and W again, such that the noise after them leads to the step's own end.

    Interpolation gives that part of the step the mean drift of the whole, and so biases
    its noise by h^(3/2). The trapezoidal rule, backwards from the end, leaves h².
    """
    ends, dt = [(t, y), step.ends[1]], step.t1 - t
    drift = combine(*((dt / 2, step.drift(*x, stratonovich=True)) for x in ends))
    pushes = [step.diffusion(*x) for x in ends]
    push = lambda w: combine(*((0.5, g(w)) for g in pushes))
    back = combine((1, step.y1), (-1, drift), (-1, push(combine((1, step.W), (-1, W)))))
    away = step.as_noise(wall)
    move = push(away)
    value, slope = jax.jvp(d, (back,), (move,))
    # A step far too long for its drift is better left as it was.
    holds = jnp.abs(value) < _MOST_CORRECTION * jnp.sqrt(step.h) * slope
    a = -jnp.where(holds, value, 0) / jnp.where(holds, slope, 1)
    better = combine((1, back), (a, move)), combine((1, W), (a, away))
    return select(holds & all_finite(back), better, (y, W))


def _heading_in(
    level: Level, c: Float[Array, ""], t: Time, y: Y, W: Any
) -> tuple[Y, Any]:
    """y and W again, where the noise drives only the speed at which d falls.

    Given the step's ends, that speed is the cubic's and a Gaussian. Faster paths cross more
    often (Rice's formula), and none crosses on its way out.
    """
    step, (_, r, b, a) = level.step, level.cubic
    way, p = step.sde.direction, c * (1 - c)

    def speed(t: Time, y: Y) -> Float[Array, ""]:
        along = like(way, t), combine((way, step.drift(t, y)))
        return -jax.jvp(level.d, (t, y), along)[1]

    s, normal, move = heading(step, speed, t, y)
    draw = jnp.sum(normal * like(level.between.normals, normal))
    mean = -(r + c * (2 * b + 3 * c * a)) / step.h
    free = mean + s * safe_sqrt(p * (1 - 3 * p) * step.h) * draw
    lack = safe_sqrt(free**2 + s * s * p * step.h / 2) - speed(t, y)
    # Noise so weak that it cannot have made the difference leaves it to the interpolation.
    holds = jnp.abs(lack) < _MOST_NOISE * s * jnp.sqrt(step.h)
    more = jnp.where(holds, lack, 0) / jnp.where(holds, s, 1)
    w = step.as_noise(more * normal)
    return select(holds, (combine((1, y), (more, move)), add(W, w)), (y, W))
