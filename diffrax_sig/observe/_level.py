"""How one real function d(t, y) of a path moves between the ends of a step.

Where the noise drives d, measure it in units of its own noise s = |∇d · g| (Lamperti's
transform). It is then a Brownian bridge but for terms that do not harm weak order 2, and
the law of its minimum is known. Elsewhere d has a derivative in time, and is a cubic.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._numerics import add, combine, like, safe_divide, safe_sqrt, select, sign
from ..backend import traced_once
from ..equations import AbstractSDE
from ..signature import flatten
from ..tracing import depends_on
from ._cubic import Cubic
from ._line_search import LineMinimum, Number, line_minimum
from ._scale import Distance, Heading, Scale, heading
from ._stretch import Between, Function, Noises, Stretch, Time, Y

# A bridge strays further than this many of its standard deviations too rarely to matter.
_REACH = 4.0
# How much further than the bridge goes to look for a local minimum.
_LOOK_AHEAD = 3.0
# In standard deviations of a step, how far away the opposite barrier must be.
_ROOM = 3.0
# In float32 a d beyond this, or its inverse, is rescaled so that it can be squared.
_LARGEST_PLAIN = 2.0**32
# A bridge whose ends are A and B standard deviations from a level reaches it with the
# chance exp(−2AB). Past this AB, that is under the least uniform that is ever drawn.
_OUT_OF_REACH = 12.0
# In standard deviations of a step, by how much rounding may part two barriers.
_SAME_BARRIER = 1e-3


@dataclasses.dataclass(frozen=True)
class Level:
    """The function d over a step. Its arithmetic serves a vector too; see `_entries`.

    Attributes:
        fn: d in the user's units.
        driven: The noise may reach d directly.
        smooth: It may not, and d is then worth a cubic.
        varies: Its noise may depend on the state.
        bends: It is driven, and may not be affine in the state.
        rescales: d is fn brought near 1, where float32 needs that.
    """

    step: Stretch
    fn: Distance
    driven: bool
    smooth: bool
    varies: bool
    bends: bool
    rescales: bool = dataclasses.field(default=True, kw_only=True)

    @staticmethod
    def of(step: Stretch, fn: Function) -> "Level":
        """Of an observer's function, which gives one number."""
        d = lambda t, y: step.value(fn, t, y).reshape(())
        return Level.over(seen := step.seen_by(fn), d, kinds(seen, d))

    @staticmethod
    def over(step: Stretch, d: Distance, form: Any) -> "Level":
        if step.reflection is None:
            return Level(step, d, *form)
        return _Reflected(step.free, d, *form, reflected=step)

    @functools.cached_property
    def measured(self) -> list[tuple[Heading, Scale]]:
        """At each end. These are the slowest part to trace, so their traces are shared."""
        step, d = self.step, self.d
        if self.bends:
            measure = jax.jit(lambda t, y: _measured(step, d, True, t, y))
            return [measure(*end) for end in step.ends]
        # Its gradient is then all that counts, so one trace serves every such function.
        shared = step.t0, step.t1, step.W, step.sde, self.varies
        return [
            traced_once(_measured_by_gradient, *shared, t, y, jax.grad(d, 1)(t, y))
            for t, y in step.ends
        ]

    def of_entries(self, noises: Noises) -> Array:
        """A value for each noise, laid out like a normal."""
        return noises

    def _across(self, normal: Noises, noises: Noises) -> Number:
        return jnp.sum(normal * self.of_entries(like(noises, normal)), 0)

    def _uniform(self, normals: Noises) -> Number:
        """Φ(−normal · normals).

        Functions of one path that the noise drives alike share it, those that it drives
        independently do not, and a maximum is antithetic to the minimum.
        """
        normal = self.bridge.normal
        # With one noise nothing here has a derivative, and the normals are float32 anyway.
        normal = normal.astype(np.float32) if normals.size == 1 else normal
        return jax.lax.erfc(self._across(normal, normals) * 0.5**0.5) / 2

    @property
    def reach(self) -> Number:
        return _REACH * jnp.sqrt(self.step.h)

    @functools.cached_property
    def factor(self) -> Any:
        """A power of two that brings fn near 1, as an energy in joules needs."""
        sizes = [jnp.abs(self.fn(*end)) for end in self.step.ends]
        if sizes[0].dtype == np.float64 or not self.rescales:
            return 1
        size = jnp.maximum(*(jnp.where(jnp.isfinite(x), x, 0) for x in sizes))
        small = (size > 0) & (size < 1 / _LARGEST_PLAIN)
        factor = jnp.where(size > _LARGEST_PLAIN, like(_LARGEST_PLAIN**-2, size), 1)
        return jnp.where(small, _LARGEST_PLAIN**2, factor)

    @functools.cached_property
    def d(self) -> Distance:
        factor = self.factor  # Not inside the derivatives that are taken of d.
        return lambda t, y: factor * self.fn(t, y)

    @functools.cached_property
    def values(self) -> tuple[Number, Number]:
        first, second = (self.d(*end) for end in self.step.ends)
        return first, second

    @functools.cached_property
    def lower(self) -> Number:
        return jnp.minimum(*self.values)

    @functools.cached_property
    def rises(self) -> Bool[Array, ""]:
        return jnp.less(*self.values)

    @property
    def headings(self) -> list[Heading]:
        return [x for x, _ in self.measured]

    @functools.cached_property
    def opposed(self) -> Bool[Array, ""]:
        """Whether the noise that lowers d at one end raises it at the other."""
        first, second = self.headings
        return jnp.sum(first.normal * second.normal, 0) < -0.99

    def _line_minimum(self, a: Number, depth: Number) -> LineMinimum:
        """Between opposed ends, or else on the way down by `a` in noise or `depth` in d."""
        way = jnp.minimum(jnp.maximum(a, depth / self.bridge.low.s), self.reach)
        return self.search(jax.lax.stop_gradient(way))

    def search(self, way: Number) -> LineMinimum:
        moves = [x.move for x in self.headings]
        return line_minimum(self.d, *self.line(self.step.ends, moves, way))

    def line(self, ends: Any, moves: list[Y], way: Number) -> tuple[Any, Any]:
        """From the lower of these ends, the two points (t, y) to search between."""
        (t, y), other, move = select(
            self.rises, (*ends, moves[0]), (*ends[::-1], moves[1])
        )
        below = combine((1, y), (-_LOOK_AHEAD * way, move))
        return (t, y), select(self.opposed, other, (t, below))

    @functools.cached_property
    def bridge(self) -> "Bridge":
        scales = [x for _, x in self.measured]
        low, high = select(self.rises, scales, scales[::-1])
        normal = select(self.rises[None], *(x.normal for x in self.headings))
        moves = low.is_usable
        low = low.or_constant(moves, 1)
        # An end where the noise has no direction, as at the centre of a disc, borrows it.
        high = high.or_constant(high.is_usable, low.s)
        d0, d1 = map(_capped, self.values)
        gap, _ = high.distance(jnp.abs(d1 - d0), self.reach)
        ratio = low.s / jnp.clip(high.after(gap, self.reach), low.s / 4, low.s * 4)
        return Bridge(low, normal, gap, ratio, moves)

    @functools.cached_property
    def cubic(self) -> Cubic:
        step, (d0, d1) = self.step, map(_capped, self.values)
        if not self.smooth:
            return Cubic.hermite(d0, d1, d1 - d0, d1 - d0)
        dt = step.t1 - step.t0
        rates = (
            jax.jvp(self.d, (t, y), (dt, combine((dt, step.drift(t, y)))))[1]
            for t, y in step.ends
        )
        return Cubic.hermite(
            d0, d1, *(jnp.where(jnp.isfinite(r), r, d1 - d0) for r in rates)
        )

    @functools.cached_property
    def exponential_draw(self) -> Number:
        """−log U for the uniform U that sets the minimum, which falls as this grows."""
        between, h = self.between, self.step.h
        first = like(-jnp.log(self._uniform(between.normals)), h)
        if between.halves is None:
            return first
        second = like(-jnp.log(self._uniform(between.halves[1])), h)
        (middle, gap), halves = self.middle, (first, second)
        near, far = select(self.rises, halves, halves[::-1])
        lowest = lambda a, b, e: (a + b - safe_sqrt((a - b) ** 2 + h * e)) / 2
        a = -jnp.minimum(lowest(0, middle, near), lowest(middle, gap, far))
        return between.either(2 * a * (a + gap) / h, first)

    @property
    def between(self) -> Between:
        assert self.step.between is not None
        return self.step.between

    @property
    def middle(self) -> tuple[Number, Number]:
        """A standard bridge from 0 at the lower end: its midpoint and its other end."""
        assert self.between.halves is not None
        gap = self.bridge.gap * jax.lax.rsqrt(self.bridge.ratio)
        return gap / 2 + self._across(self.bridge.normal, self.between.halves[0]), gap

    @functools.cached_property
    def _lowest_without_noise(self) -> Number:
        if not self.smooth:
            return self.lower
        dip = self.cubic(self.cubic.trough())
        return jnp.where((dip < self.lower) & jnp.isfinite(self.lower), dip, self.lower)

    @property
    def minimum(self) -> Number:
        """A sample of the least value of fn over the step."""
        return self._least / self.factor

    @property
    def _least(self) -> Number:
        if not self.driven:
            return self._lowest_without_noise
        low, _, gap, ratio, moves = self.bridge
        area = self.step.h * self.exponential_draw
        if self.step.wall is not None:  # The path has not gone through it.
            area = area * (1 - self.faces_wall**2)
        a = safe_divide(area, gap + safe_sqrt(gap * gap + 2 * ratio * area))
        depth = jnp.maximum(low.depth(a, self.reach), 0)
        least = self.lower - depth
        if self.bends:
            found, bottom, *_ = self._line_minimum(a, depth)
            least = jnp.where(found & (self.opposed | (least < bottom)), bottom, least)
        return jnp.where(moves, least, self._lowest_without_noise)

    @property
    def faces_wall(self) -> Number:
        """From 0 to 1, how far the noise that lowers d also leads to the step's `wall`."""
        assert self.step.wall is not None
        return jnp.maximum(self._across(self.bridge.normal, self.step.wall), 0)

    @property
    def ends_on_barrier(self) -> Any:
        """Whether the step ends where it first met d = 0, as an event has found."""
        return (self.faces_wall > 0.99) & (jnp.abs(self.deviations[0]) < _SAME_BARRIER)

    @property
    def is_near(self) -> Bool[Array, ""]:
        """A cheap test, without which there is no `passage`."""
        if self.rescales:  # A product that leaves the range only fails the test.
            return dataclasses.replace(self, rescales=False).is_near
        (d0, d1), clear = self.values, self.lower > 0
        if self.driven:
            # The noise may grow on the way down.
            (first, scale), (second, _) = self.measured
            s = jnp.maximum(first.s, scale.after(self.reach, self.reach))
            s = jnp.maximum(s, second.s)
            square = s * s + np.finfo(s.dtype).tiny
            clear = clear & (d0 * d1 > _OUT_OF_REACH * self.step.h * square)
            return ~(clear & (first.s > 0)) if self.smooth else ~clear
        d0, r, b, _ = self.cubic  # It lies above the least of its Bézier points.
        return ~(clear & (3 * d0 + r > 0) & (3 * d0 + 2 * r + b > 0))

    @property
    def leaps(self) -> Any:
        """Whether the ends lie on either side of a target, so that a passage is sure."""
        return (
            self.bends and self.opposed & line_minimum(self.d, *self.step.ends).touches
        )

    @property
    def clearance(self) -> Number:
        """How far the lower end is above d = 0, in units of noise. It may be negative."""
        side, low = sign(self.lower), self.bridge.low
        low = low if low.slope is None else low._replace(slope=side * low.slope)
        return side * low.distance(jnp.abs(_capped(self.lower)), self.reach)[0]

    @property
    def deviations(self) -> tuple[Number, Number]:
        """How far the lower and the higher end are above 0, in the step's own noise."""
        (*_, gap, ratio, _), h = self.bridge, self.step.h
        low = self.clearance * jnp.sqrt(ratio / h)
        return low, jnp.maximum(low + gap * jax.lax.rsqrt(ratio * h), 0)

    @property
    def is_crowded(self) -> Bool[Array, ""] | bool:
        """Whether noise that leads away from d = 0 could meet another barrier."""
        if not self.driven:
            return False
        step, (t, y) = self.step, self.step.ends[0]
        s, normal, _ = heading(step, self.d, t, y)
        # At the centre of a disc any direction will do.
        normal = jnp.where(s > 0, normal, normal.size**-0.5)
        move = step.diffusion(t, y)(step.as_noise(_ROOM * jnp.sqrt(step.h) * normal))
        return self.d(t, add(y, move)) <= 0

    @functools.cached_property
    def _approach(self) -> tuple[Number, Any, Any]:
        """The distance to 0 in noise, whether the noise lasts, and what a search shows.

        That is whether it settles the passage, and whether the path stays above 0.
        """
        depth = _capped(jnp.maximum(self.lower, 0))
        a, lasts = self.bridge.low.distance(depth, self.reach)
        if not self.bends:
            return a, lasts, None
        # The path has reached a local minimum between its ends, and never lower.
        search = self._line_minimum(a, depth)
        return (
            a,
            lasts,
            (search.clears | (self.opposed & search.touches), search.clears),
        )

    @property
    def is_decided(self) -> Bool[Array, ""]:
        """Whether the chance of a passage is 0 or 1 whatever the bridge does."""
        _, lasts, shown = self._approach
        return jnp.logical_not(lasts) | (shown is not None and shown[0])

    def passage(self) -> tuple[Bool[Array, ""], Number]:
        """Whether `minimum` is at most 0, and the chance that it is not, given the ends.

        NaN counts as a passage, so that it is not lost.
        """
        clear = self._lowest_without_noise > 0
        if not self.driven:
            return ~clear, like(clear, self.lower)
        (*_, gap, ratio, moves), h = self.bridge, self.step.h
        a, lasts, shown = self._approach
        exponent = 2 / h * a * (gap + ratio * a)
        if self.step.wall is not None:  # What lies past it is out of reach.
            exponent = exponent / jnp.maximum(1 - self.faces_wall**2, 1e-30)
        touch = jnp.where(lasts, jnp.exp(-exponent), 0)
        if self.between.halves is None:
            missed = like(self._uniform(self.between.normals), touch) > touch
            chance = 1 - touch
        else:
            missed = (self.exponential_draw < exponent) | jnp.logical_not(lasts)
            a, (middle, gap) = a * jnp.sqrt(ratio), self.middle
            rate = -4 / h * jnp.maximum(a + middle, 0)
            both = (1 - jnp.exp(rate * a)) * (1 - jnp.exp(rate * (a + gap)))
            chance = self.between.either(jnp.where(lasts, both, 1), 1 - touch)
        if shown is not None:
            known, above = shown
            missed, chance = select(known, (above, like(above, h)), (missed, chance))
        missed = (moves & missed & (self.lower > 0)) | (~moves & clear)
        if self.step.is_revealed:  # A chance given the ends alone would be biased.
            return ~missed, like(missed, chance)
        return ~missed, jnp.where(moves, chance, like(clear, chance))


@dataclasses.dataclass(frozen=True)
class _Reflected(Level):
    """Beside walls, d falls as it would without them, but no lower than they allow.

    Its `step` is the free one, on which the walls sampled their own minima.
    """

    reflected: Stretch

    @functools.cached_property
    def _floor(self) -> tuple[Number, Number]:
        """fn at the wall that ends its way down, if one does, and the rounding of that."""
        (t, y), reflection = (
            select(self.rises, *self.step.ends),
            self.reflected.reflection,
        )
        assert reflection is not None
        if self.driven:
            move = select(self.rises, *(x.move for x in self.headings))
            y = combine((1, y), (-self.reach, move))
        wall = reflection.confined(y)
        floor, slope = jax.value_and_grad(self.fn, 1)(t, wall)
        blur = jnp.abs(flatten(slope) * flatten(wall)).sum()
        floor = jnp.where(self.fn(t, y) < floor, floor, -np.inf)
        return floor, 64 * float(np.finfo(floor.dtype).eps) * blur

    @property
    def _at_ends(self) -> Number:
        return jnp.minimum(*(self.fn(*end) for end in self.reflected.ends))

    @property
    def minimum(self) -> Number:
        return jnp.minimum(jnp.maximum(super().minimum, self._floor[0]), self._at_ends)

    def passage(self) -> tuple[Bool[Array, ""], Number]:
        is_walled_off, clear = jnp.greater(*self._floor), self._at_ends > 0
        passed = (super().passage()[0] & ~is_walled_off) | ~clear
        return passed, like(~passed, self.lower)


class Bridge(NamedTuple):
    """d in units of noise, from the step's lower end.

    A level that is a below that end is `gap + ratio · a` below the other one. The ratio
    is 1 where the noise depends on the level alone. `moves` says that there is noise.
    """

    low: Scale
    normal: Noises
    gap: Number
    ratio: Number
    moves: Bool[Array, ""]


def kinds(step: Stretch, d: Callable[[Time, Y], Any]) -> tuple[bool, bool, bool, bool]:
    """The flags of a `Level`, as far as the form of the equation tells."""
    (t, y), sde = step.ends[0], step.sde

    def pushed(y: Y, w: Any) -> Any:
        return jax.jvp(lambda y: d(t, y), (y,), (step.diffusion(t, y)(w),))[1]

    driven = depends_on(lambda w: pushed(y, w), step.W)
    varies = driven and depends_on(lambda y: pushed(y, step.W), y)
    slope = lambda x: jax.jvp(lambda x: d(t, x), (x,), (y,))[1]
    # An entry of a general diffusion may still be zero, which shows only at run time.
    smooth = not driven or (not sde.is_particle and sde.size > 1)
    return driven, smooth, varies, varies and depends_on(slope, y)


def _measured(
    step: Stretch, d: Distance, varies: bool, t: Time, y: Y
) -> tuple[Heading, Scale]:
    at = functools.partial(heading, step, d, t)
    along = lambda f, y, heading: jax.jvp(f, (y,), (heading.move,))
    found = at(y)
    return found, Scale.at(at, along, y) if varies else Scale(found.s, None, None)


def _measured_by_gradient(
    t0: Time, t1: Time, W: Any, sde: AbstractSDE, varies: bool, t: Time, y: Y, slope: Y
) -> tuple[Heading, Scale]:
    product = lambda a, b: like(jnp.sum(a * b).real, t)
    d: Any = lambda _, y: sum(jax.tree.leaves(jax.tree.map(product, slope, y)))
    return _measured(Stretch(t0, t1, y, y, W, None, None, sde), d, varies, t, y)


def _capped(d: Number) -> Number:
    """Infinity, as of a barrier that is switched off, must not become NaN."""
    most = float(np.finfo(d.dtype).max) ** 0.5
    return jnp.clip(d, -most, most)
