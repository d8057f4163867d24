"""The first of several thresholds that a step crosses, and the state there."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics import all_finite, combine, like, safe_divide, safe_sqrt, select
from ..backend import repeat_while
from ..brownian import Between, Noises
from ..observe import (
    Level,
    Stretch,
    entry_of,
    heading,
    not_short,
    on_barrier,
    passage_fraction,
)
from ..signature import flatten
from ._barriers import Barriers
from ._base import Flag, Time, Y

# Gives two arrays of standard normals, which are new for each number of a try.
Normals = Callable[[Int[Array, ""]], list[Noises]]

_MOST_TRIES = 64
# In standard deviations of a step, the most that its noise may be corrected or drawn anew.
_MOST_CORRECTION, _MOST_NOISE = 0.5, 8.0


class Crossing(NamedTuple):
    """A step, up to its first crossing if it has one.

    Attributes:
        mask: The entries that cross there.
        normals: What observers are to sample the inside of this part from.
    """

    mask: Bool[Array, " entries"]
    t: Time
    y: Y
    W: Any
    wall: Noises
    normals: Noises

    @staticmethod
    def none(step: Stretch, mask: Array) -> "Crossing":
        assert step.between is not None
        wall, normals = jnp.zeros_like(flatten(step.W)), step.between.normals
        return Crossing(mask, step.t1, step.y1, step.W, wall, normals)

    def part_of(self, step: Stretch) -> Stretch:
        """Its areas are unknown, and have mean zero."""
        areas = step.H, step.K
        H, K = select(self.mask.any(), jax.tree.map(jnp.zeros_like, areas), areas)
        return dataclasses.replace(
            step,
            t1=self.t,
            y1=self.y,
            W=self.W,
            H=H,
            K=K,
            wall=self.wall,
            between=Between(self.normals),
        )


class Thresholds(Barriers):
    """Those of all `Reset` events."""

    def crossing(self, step: Stretch, normals: Normals) -> Crossing:
        passed = self._passed(step) & all_finite(step.y1)
        located = lambda: self._located(step, passed, normals)
        return jax.lax.cond(passed.any(), located, lambda: Crossing.none(step, passed))

    def _passed(self, step: Stretch) -> Bool[Array, " entries"]:
        return self.read(step, lambda level: level.passage()[0])

    def _located(self, step: Stretch, passed: Array, normals: Normals) -> Crossing:
        fractions = self.read(step, lambda level: passage_fraction(level)[0])
        fractions = jnp.where(passed, fractions, 2)
        mask = passed & ~(fractions > fractions.min())
        d = entry_of(self.values, self.count, jnp.argmax(mask).astype(np.int32))
        # Each part must have a length.
        least = 2 * float(np.finfo(step.t0.dtype).eps) * (abs(step.t0) / step.h + 1)
        c = jnp.minimum(jnp.maximum(fractions.min(), jax.lax.stop_gradient(least)), 1)
        t = jnp.where(c < 1, step.t0 + c * (step.t1 - step.t0), step.t1)
        t = jnp.where(step.sde.direction * (t - step.t1) > 0, step.t1, t)

        def drawn(number: Array) -> Crossing:
            along, inside = normals(number)
            level = Level(
                dataclasses.replace(step, between=Between(along)), d, *self.form
            )
            return Crossing(mask, t, *_at_crossing(level, c, t), inside)

        if self.count == 1:
            return drawn(jnp.int32(0))

        # The others are known not to have crossed by then, so they are drawn until so.
        # Should that never come, the try that leaves them highest will do.
        def again(state: tuple) -> tuple:
            number, _, best, highest = state
            found = drawn(number)
            fails = (self._passed(found.part_of(step)) & ~mask).any()
            height = jnp.where(mask, np.inf, self.values(t, found.y)).min()
            is_better = ~(fails & (height < highest))
            return (
                number + 1,
                fails,
                *select(is_better, (found, height), (best, highest)),
            )

        first = jnp.int32(0), True, Crossing.none(step, mask), like(-np.inf, t)
        return repeat_while(lambda x: x[1] & (x[0] < _MOST_TRIES), again, first)[2]

    def is_past(self, step: Stretch) -> Flag:
        """Whether the step ends past one, so that a crossing is no matter of chance."""
        return (self.values(*step.ends[1]) <= 0).any()


def _at_crossing(level: Level, c: Float[Array, ""], t: Time) -> tuple[Y, Any, Noises]:
    """The state, the noise up to it, and the noise that leads away from the barrier."""
    step, inside = level.step, level.step.inside(t)
    y, W, wall = on_barrier(level, c, t, level.leaps)
    d = lambda y: level.d(inside, y)
    if wall is None:
        wall = 0 * flatten(W)
    else:
        y, W = _from_the_end(step, d, inside, y, W, wall)
    if level.smooth and step.sde.size > 1:
        is_driven = level.driven and level.bridge.moves
        y, W = select(is_driven, (y, W), _heading_in(level, c, inside, y, W))
    # What no noise carries to the barrier is off it by an error of interpolation.
    value, slope = jax.value_and_grad(d)(y)
    square = jnp.sum(jnp.abs(flatten(slope)) ** 2)
    shift = jnp.where(jnp.isfinite(value + square), safe_divide(value, square), 0)
    y = combine((1, y), (-shift, jax.tree.map(jnp.conj, slope)))
    return not_short(level.d, inside, y), select(t == step.t1, step.W, W), wall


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
    corrected = combine((1, back), (a, move)), combine((1, W), (a, away))
    return select(holds & all_finite(back), corrected, (y, W))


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
    corrected = (
        combine((1, y), (more, move)),
        combine((1, W), (more, step.as_noise(normal))),
    )
    return select(holds, corrected, (y, W))
