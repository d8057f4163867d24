"""What walls do to a step. docs/mathematics.md derives the corrections.

States are flat here. Along each wall's normal, the path without walls falls by a to its
lowest point, which is L behind the wall, and then rises by b to its end.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._numerics import like, safe_divide, safe_sqrt
from ..backend import repeat_while
from ..brownian import Noises
from ..observe import Stretch, entry_of, heading
from ..signature import flatten
from ._barriers import Barriers, Entries
from ._base import Flag, Time, Y

State = Float[Array, " n"]

_MOST_SWEEPS = 256
# In standard deviations of a step. Between walls so close, a local time is off by 1%.
_LEAST_ROOM = 2.0
# No part of a step takes more noise than this many of its standard deviations.
_MOST_NOISE = 4.0


class _Faces(NamedTuple):
    """At a state, to first order: the distance from each wall, and its unit normal."""

    distance: Entries
    normals: Float[Array, "entries n"]
    slope: Entries

    def blur(self, x: State) -> Entries:
        """By how much rounding may move the distances."""
        return float(np.finfo(x.dtype).eps) * _applied(
            jnp.abs(self.normals), jnp.abs(x)
        )


class _Touch(NamedTuple):
    """For each wall: L, b, and the mean shares of the step that a push lies before the
    lowest point and that the lowest point lies before the end. All are 0 if it is missed.
    """

    normals: Float[Array, "entries n"]
    L: Entries
    b: Entries
    before: Entries
    after: Entries

    def push(self, shares: Entries | float = 1.0) -> State:
        return _applied(self.normals.T, shares * self.L)


class Walls(Barriers):
    """Those of all `Reflect` events."""

    @functools.cached_property
    def _shaped(self) -> Callable[[State], Y]:
        return ravel_pytree(self.example.y0)[1]

    @property
    def are_flat(self) -> bool:
        return all(x.reading.affine for x in self.events)

    def _faces(self, t: Time, x: State) -> _Faces:
        d = lambda x: self.values(t, self._shaped(x))
        rows = (jax.jacrev if self.count < x.size else jax.jacfwd)(d)(x)
        normals, slope = _unit_rows(rows)
        return _Faces(safe_divide(d(x), slope), normals, slope)

    def is_outside(self, t: Time, y: Y) -> Flag:
        """By more than rounding."""
        faces = self._faces(t, flatten(y))
        return (faces.distance < -64 * faces.blur(flatten(y))).any()

    def confined(self, t: Time, y: Y) -> tuple[Y, Entries]:
        """The state, pushed along the normals of the walls that it is behind, and how far.

        Pushes near a curved wall or a sharp corner would never quite get there, so each
        sweep aims a little further inside than the last, from a rounding error.
        """

        def sweep(state: tuple) -> tuple:
            x, pushes, count, margin, blur = state
            faces = self._faces(t, x)
            blur = jnp.maximum(blur, jax.lax.stop_gradient(faces.blur(x)))
            lack = margin * blur - faces.distance
            more = _shared(faces.normals, jnp.where(lack > 0, lack, 0))
            x, margin = x + _applied(faces.normals.T, more), 1.25 * margin + 0.5
            return x, pushes + more, count + 1, margin, blur

        def goes_on(state: tuple) -> Flag:
            is_behind = (self.values(t, self._shaped(state[0])) < 0).any()
            return is_behind & (state[2] < _MOST_SWEEPS)

        zeros = jnp.zeros(self.count, t.dtype)
        start = flatten(y), zeros, jnp.int32(0), like(0, t), zeros
        x, pushes, *_ = repeat_while(goes_on, sweep, start)
        return self._shaped(x), pushes

    def are_narrow(self, step: Stretch) -> Flag:
        """Whether the noise of this step could well span them, on a line through y0."""
        t, y = step.t0, step.y0
        x, w, distances = (
            flatten(y),
            flatten(step.W),
            self._faces(t, flatten(y)).distance,
        )
        normal = heading(step, lambda t, y: self.values(t, y).min(), t, y).normal
        # At the centre of a disc any direction will do.
        normal = jnp.where(normal.any(), normal, w.size**-0.5)
        span = flatten(
            step.diffusion(t, y)(step.as_noise(_LEAST_ROOM * step.h**0.5 * normal))
        )
        is_out = lambda c: self.values(t, self._shaped(x + c * span)).min() < 0
        shares = jnp.linspace(0, 1, 17, dtype=t.dtype)
        is_spanned = (jax.vmap(is_out)(shares) & jax.vmap(is_out)(shares - 1)).any()
        # No step is short enough for the tip of a corner.
        return is_spanned & span.any() & ((distances <= 0).sum() < 2)

    def reflected(self, step: Stretch) -> tuple[Y, Entries]:
        """The step's end, which is yet to be `confined`, and the local times."""
        lowest = self.read(step, lambda level: level.minimum)
        return jax.lax.cond(
            (lowest < 0).any(),
            lambda: self._pushed(step, self._touch(step, lowest)),
            lambda: (step.y1, jnp.zeros_like(lowest)),
        )

    def _touch(self, step: Stretch, lowest: Entries) -> _Touch:
        (t, y), first = step.ends[1], self.values(*step.ends[0])
        x, last = flatten(y), self.values(t, y)
        _, normals, slope = self._faces(t, x)
        touches, bend = (lowest < 0) & (slope > 0), 0.0
        if not self.are_flat:
            d = lambda x: self.values(t, self._shaped(x))
            rise = lambda x, n: jax.jvp(d, (x,), (n,))[1]
            second = lambda n: jax.jvp(lambda x: rise(x, n), (x,), (n,))[1]
            bend = safe_divide(jnp.diagonal(jax.vmap(second)(normals)), slope)

        def distance(value: Any) -> Entries:
            """From the end to that level, on a parabola along the normal."""
            linear = safe_divide(jnp.where(touches, value - last, 0), slope)
            return 2 * linear / (1 + safe_sqrt(1 + 2 * bend * linear))

        b = -distance(lowest)
        L, way = distance(0) + b, distance(first) + 2 * b
        shares = safe_divide(L / 2, way), safe_divide(b, way)
        touch = _Touch(normals, _shared(normals, L), b, *shares)
        return touch if self.are_flat else self._turned(step, touch)

    def _turned(self, step: Stretch, touch: _Touch) -> _Touch:
        """With the normals of curved walls where the path met them, and not at its end."""
        assert step.between is not None
        (t, y), share = step.ends[1], touch.before + touch.after
        end, draws = flatten(y), like(step.between.normals, t)
        # Across a wall the draws have set the lowest point. Along it they are free.
        bridge = flatten(step.diffusion(t, y)(step.as_noise(draws)))

        def normal(k: Array, n: State, c: Array) -> State:
            back = (
                c * (flatten(step.y0) - end) + safe_sqrt(c * (1 - c) * step.h) * bridge
            )
            d = entry_of(self.values, self.count, k)
            met = end + back - n * jnp.sum(n * back)
            return flatten(jax.grad(d, 1)(t, self._shaped(met)))

        rows = jax.vmap(normal)(jnp.arange(self.count), touch.normals, share)
        turned = _unit_rows(rows)[0]
        turned = jnp.where(jnp.isfinite(turned), turned, touch.normals)
        # What the turn costs before the lowest point, the wall has made up for.
        loss = 1 - jnp.sum(turned * touch.normals, axis=1)
        L = touch.L * (1 + safe_divide(touch.before, share) * loss)
        return touch._replace(normals=turned, L=L)

    def _pushed(self, step: Stretch, touch: _Touch) -> tuple[Y, Entries]:
        t, dt, end = (step.t0 + step.t1) / 2, step.t1 - step.t0, flatten(step.y1)
        drift = lambda x: (
            dt * flatten(step.drift(t, self._shaped(x), stratonovich=True))
        )
        middle = (flatten(step.y0) + end) / 2
        plain = drift(middle)
        early, late = (drift(middle + touch.push(x)) - plain for x in touch[3:])
        if step.sde.noise != "additive":
            more = self._by_noise(step, touch, t, plain)
            early, late = early + more[0], late + more[1]
        # A field may not be defined as far as the lowest point.
        early, late = (jnp.where(jnp.isfinite(x), x, 0) for x in (early, late))
        # What moves the path along a normal before its lowest point spares the wall a push.
        L = jnp.where(
            touch.L > 0, jnp.maximum(touch.L - _applied(touch.normals, early), 0), 0
        )
        return self._shaped(end + early + late + touch._replace(L=L).push()), L

    def _by_noise(
        self, step: Stretch, touch: _Touch, t: Time, drift: State
    ) -> tuple[State, State]:
        """What the push changes of g W, before and after the lowest point."""
        normals, L, b, before, after = touch
        end, W, push = flatten(step.y1), flatten(step.W), touch.push()
        g = lambda x, w: flatten(step.diffusion(t, self._shaped(x))(step.as_noise(w)))
        rows = jax.vmap(lambda n: jax.vjp(lambda w: g(end, w), W)[1](n)[0])(normals)
        s = safe_sqrt(jnp.sum(rows * rows, axis=1))
        most = _MOST_NOISE * jnp.sqrt(step.h)
        mean = lambda shares: safe_divide(jnp.sum(shares * L), L.sum())

        def rising(w: Noises, move: State, rise: Entries, shares: Entries) -> Noises:
            """w, which makes that move, with as much more as gives each wall its rise."""
            lack = rise - _applied(normals, move) - shares * _applied(normals, drift)
            more = jnp.clip(safe_divide(jnp.where(L > 0, lack, 0), s), -most, most)
            return w + _applied(rows.T, safe_divide(more, s))

        w = rising(mean(after) * W, mean(after) * g(end, W), b, after)
        low = end - g(end, w) - mean(after) * drift
        w = rising(w, (g(end, w) + g(low, w)) / 2, b, after)
        first = g(low + push, w) - g(low, w)
        second = g(end + push + first, w) - g(end, w)
        w = rising(mean(before) * W, mean(before) * g(low, W), -L / 2, before)
        return g(low + push, w) - g(low, w), (first + second) / 2


def _shared(normals: Array, depths: Entries) -> Entries:
    """The pushes that make up these depths, where one wall's push also serves another."""
    pushes = depths
    for _ in range(3 * (len(depths) > 1)):
        lifts = _applied(normals, _applied(normals.T, pushes))
        pushes = depths * jnp.where(lifts > pushes, safe_divide(pushes, lifts), 1)
    return pushes


def _unit_rows(rows: Array) -> tuple[Array, Entries]:
    """And their lengths, whose squares might not be floats."""
    unit = jax.lax.stop_gradient(jnp.abs(rows).max(axis=1))
    lengths = unit * safe_sqrt(jnp.sum(safe_divide(rows, unit[:, None]) ** 2, axis=1))
    return safe_divide(rows, lengths[:, None]), lengths


def _applied(matrix: Array, vector: Array) -> Array:
    """Entry by entry, which both back ends unroll, and which drops constant zeros."""
    return jnp.sum(matrix * vector[None], axis=1)
