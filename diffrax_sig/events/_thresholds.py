"""The first of several thresholds that a step crosses, and the state there."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._numerics import add, all_finite, like, safe_divide, safe_sqrt, select
from ..brownian import Between, Noises
from ..observe import (
    Level,
    Stretch,
    entry_of,
    on_barrier,
    passage_fraction,
)
from ..signature import flatten
from ._barriers import Barriers, Entries
from ._base import Flag, Time, Y
from ._corrections import corrected

# Gives standard normals: from a slot, arrays of a size, and so many of them.
Gaussians = Callable[[int, int, int], list[Array]]

_BRIDGE, _OTHERS = 0, 1
# A normal that is lowered by this leaves a bridge no room to dip.
_NO_DIP = 8.0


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

    def crossing(self, step: Stretch, normals: Gaussians) -> Crossing:
        passed = self._passed(step) & all_finite(step.y1)
        located = lambda: self._located(step, passed, normals)
        return jax.lax.cond(passed.any(), located, lambda: Crossing.none(step, passed))

    def _passed(self, step: Stretch) -> Bool[Array, " entries"]:
        return self.read(step, lambda level: level.passage()[0])

    def _located(self, step: Stretch, passed: Array, normals: Gaussians) -> Crossing:
        fractions = self.read(step, lambda level: passage_fraction(level)[0])
        fractions = jnp.where(passed, fractions, 2)
        mask = passed & ~(fractions > fractions.min())
        # Each part must have a length.
        least = 2 * float(np.finfo(step.t0.dtype).eps) * (abs(step.t0) / step.h + 1)
        c = jnp.minimum(jnp.maximum(fractions.min(), jax.lax.stop_gradient(least)), 1)
        t = jnp.where(c < 1, step.t0 + c * (step.t1 - step.t0), step.t1)
        t = jnp.where(step.sde.direction * (t - step.t1) > 0, step.t1, t)
        along, inside = normals(_BRIDGE, flatten(step.W).size, 2)
        d = entry_of(self.values, self.count, jnp.argmax(mask).astype(np.int32))
        level = Level(dataclasses.replace(step, between=Between(along)), d, *self.form)
        y, W, wall = on_barrier(level, c, t, level.leaps)
        wall = jnp.zeros_like(flatten(W)) if wall is None else wall
        found = Crossing(mask, t, y, W, wall, inside)
        if self.count > 1 and level.driven:
            draws = [like(z, t) for z in normals(_OTHERS, self.count, 4)]
            found = self._short_of_the_others(step, found, c, fractions, draws)
        y, W = corrected(level, c, t, found.y, found.W, wall)
        return found._replace(y=y, W=W)

    def _short_of_the_others(
        self,
        step: Stretch,
        found: Crossing,
        c: Time,
        fractions: Entries,
        z: list[Entries],
    ) -> Crossing:
        """No other entry has crossed by then. One whose free bridge did is drawn again.

        Its distance is that of a Brownian bridge in three dimensions, which ends at 0 when
        the entry crosses, or else in a direction that has the law of von Mises and Fisher.
        That is exact for entries with independent noises.
        """
        A, B, s = self.read(step, _in_deviations)
        redrawn = self._passed(found.part_of(step)) & ~found.mask & (s > 0)
        passes, product = fractions <= 1, jnp.maximum(A * B, 1e-6)
        uniform = jax.lax.erfc(z[3] * 0.5**0.5) / 2
        cos = 1 + jnp.log1p(uniform * jnp.expm1(-2 * product)) / product
        length, B = jnp.where(passes, fractions, 1), jnp.where(passes, 0, B)
        share = jnp.minimum(safe_divide(c, length), 1)
        means = (1 - share) * A + share * B * cos, share * B * safe_sqrt(1 - cos**2), 0
        spread = safe_sqrt(c * (1 - share))
        square = sum((x + spread * z[k]) ** 2 for k, x in enumerate(means))
        t, y = step.inside(found.t), found.y
        values, pull = jax.vjp(lambda y: self.values(t, y), y)
        push, s = step.diffusion(t, y), jnp.where(redrawn, s, 1)

        def noise(amounts: Entries) -> Any:
            """Of so much along the normal of each entry that is drawn again."""
            (slope,) = pull(jnp.where(redrawn, amounts / s, 0))
            return jax.vjp(push, step.W)[1](slope)[0]

        w = noise(safe_sqrt(square * step.h) - values / s)
        # An observer must not see them cross either.
        lowered = flatten(noise(jnp.full_like(s, _NO_DIP)))
        normals = found.normals - like(lowered, found.normals)
        return found._replace(y=add(y, push(w)), W=add(found.W, w), normals=normals)

    def is_past(self, step: Stretch) -> Flag:
        """Whether the step ends past one, so that a crossing is no matter of chance."""
        return (self.values(*step.ends[1]) <= 0).any()


def _in_deviations(level: Level) -> tuple[Array, Array, Array]:
    """How far the start and the end are above 0 in a step's noise, and the noise of fn."""
    ends, (low, *_, moves) = level.deviations, level.bridge
    A, B = select(level.rises, ends, ends[::-1])
    return A, B, jnp.where(moves, low.s / level.factor, 0)
