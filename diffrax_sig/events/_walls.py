"""Where the walls are, and how to get back inside them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._numerics import all_finite, combine, like, safe_divide
from ..backend import repeat_while
from ..observe import Stretch, heading, only_reads
from ..signature import flatten
from ._barriers import Barriers, Entries
from ._base import Flag, Time, Y
from ._normals import Normals, State

Points = Float[Array, "entries n"]

_MOST_SWEEPS = 256
# In standard deviations of a step: walls so close put a local time off by about 1%, and a
# wall so far is out of its reach.
_LEAST_ROOM, _REACH = 2.0, 4.0


class Walls(Barriers):
    """Those of all `Reflect` events. A `State` is flat."""

    @functools.cached_property
    def shaped(self) -> Callable[[State], Y]:
        return ravel_pytree(self.example.y0)[1]

    def heights(self, t: Time) -> Callable[[State], Entries]:
        return lambda x: self.values(t, self.shaped(x))

    @functools.cached_property
    def _axes(self) -> np.ndarray | None:
        return only_reads(self.heights(self.example.t0), flatten(self.example.y0))

    @property
    def are_affine(self) -> bool:
        return all(x.reading.affine for x in self.events)

    @property
    def are_curved(self) -> bool:
        return not self.are_affine and self._axes is None

    def normals(self, t: Time, x: State) -> Normals:
        return Normals.at(self.heights(t), x, self._axes)

    def nearest_normals(self, t: Time, points: Points, guesses: Points) -> Points:
        """Each wall's where it is nearest to a point of its own, by Newton's method.

        A normal of another level of fn would not do, since those need not be parallel.
        """
        one = lambda x, chosen: jnp.where(chosen, self.heights(t)(x), 0).sum()
        each = jax.vmap(jax.value_and_grad(one))

        def measured(x: Points) -> tuple[Entries, Normals]:
            values, gradients = each(x, np.eye(self.count, dtype=bool))
            return values, Normals.of(gradients, None, x.shape[1])

        values, (rows, _, slopes, _) = measured(guesses)
        heights = safe_divide(values, slopes) + jnp.sum(
            rows * (points - guesses), axis=1
        )
        return measured(points - heights[:, None] * rows)[1].rows

    def _distances(self, t: Time, x: State) -> tuple[Entries, Normals]:
        """To first order."""
        normals = self.normals(t, x)
        return safe_divide(self.heights(t)(x), normals.slopes), normals

    def is_outside(self, t: Time, y: Y) -> Flag:
        """By more than rounding."""
        distances, normals = self._distances(t, flatten(y))
        is_behind = distances < -64 * normals.blur(flatten(y))
        return (is_behind | jnp.isnan(self.values(t, y))).any() & all_finite(y)

    def confined(self, t: Time, y: Y) -> tuple[Y, Entries]:
        """The state, pushed along the normals of the walls that it is behind, and how far.

        Pushes near a curved wall or a sharp corner would never quite get there, so each
        sweep aims a little further inside than the last, from a rounding error.
        """
        widest = 0.25 / float(np.finfo(t.dtype).eps)

        def sweep(state: tuple) -> tuple:
            x, pushes, count, margin, blur = state
            distances, normals = self._distances(t, x)
            blur = normals.spread(jnp.maximum(blur, normals.blur(x)), pushes > 0)
            lack = margin * blur - distances
            more = normals.pushes(jnp.where(lack > 0, lack, 0))
            margin = jnp.minimum(1.25 * margin + 0.5, widest)
            return x + normals.move(more), pushes + more, count + 1, margin, blur

        goes_on = lambda x: (self.heights(t)(x[0]) < 0).any() & (x[2] < _MOST_SWEEPS)
        zeros = jnp.zeros(self.count, t.dtype)
        start = flatten(y), zeros, jnp.int32(0), like(0, t), zeros
        x, pushes, *_ = repeat_while(goes_on, sweep, start)
        return self.shaped(x), pushes

    def turn(self, step: Stretch) -> Float[Array, ""]:
        """The most that a near wall's normal may turn in this step, squared."""
        (t, y), noises = step.ends[0], flatten(step.W).size
        (distances, normals), push = (
            self._distances(t, flatten(y)),
            step.diffusion(t, y),
        )
        signs = np.stack([np.ones(noises), np.resize([1, -1], noises)])
        kicks = jax.vmap(lambda w: flatten(push(step.as_noise(w))))(
            jnp.sqrt(step.h) * like(signs, t)
        )
        drift = flatten(combine((step.t1 - step.t0, step.drift(t, y))))
        moves = jnp.concatenate([kicks, -kicks, drift[None]])
        foot = flatten(y)[None] - distances[:, None] * normals.rows
        here = self.nearest_normals(t, foot, foot)

        def turned(move: State) -> Entries:
            across = (distances + normals.parts(move))[:, None] * normals.rows
            there = (flatten(y) + move)[None] - across
            return 2 - 2 * jnp.sum(self.nearest_normals(t, there, there) * here, axis=1)

        reach = _REACH * jnp.abs(jax.vmap(normals.parts)(moves)).max(axis=0)
        is_near = (distances < reach) & (normals.slopes > 0)
        return jnp.where(is_near, jax.vmap(turned)(moves).max(axis=0), 0).max()

    def are_narrow(self, step: Stretch) -> Flag:
        """Whether the noise of this step could well span them, on a line through y0."""
        t, y = step.t0, step.y0
        normal = heading(step, lambda t, y: self.values(t, y).min(), t, y).normal
        # At the centre of a disc any direction will do.
        normal = jnp.where(normal.any(), normal, normal.size**-0.5)
        w = step.as_noise(_LEAST_ROOM * jnp.sqrt(step.h) * normal)
        span = flatten(step.diffusion(t, y)(w))
        are_out = jax.vmap(lambda c: self.heights(t)(flatten(y) + c * span).min() < 0)
        shares = jnp.linspace(0, 1, 17, dtype=t.dtype)
        # No step is short enough for the tip of a corner.
        is_at_tip = (self.values(t, y) <= 0).sum() > 1
        return (are_out(shares) & are_out(shares - 1)).any() & ~is_at_tip
