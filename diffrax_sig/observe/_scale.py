"""How strongly the noise drives a real function d(t, y), and how that varies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics import safe_divide, safe_sqrt, sign
from ..signature import flatten
from ._line_search import Number
from ._stretch import Noises, Stretch, Time, Y

Distance = Callable[[Time, Y], Number]


class Heading(NamedTuple):
    """The noise s of d, the unit noise that raises d fastest, and its move of the state."""

    s: Number
    normal: Noises
    move: Y


def heading(
    step: Stretch, d: Distance, t: Time, y: Y, *, signed: bool = False
) -> Heading:
    """If `signed`, a single noise keeps its own direction, and s may be negative."""
    value, pull = jax.vjp(lambda y: d(t, y), y)
    push = step.diffusion(t, y)
    zeros = jax.tree.map(jnp.zeros_like, step.W)
    b = flatten(jax.vjp(push, zeros)[1](*pull(jnp.ones_like(value)))[0])
    if b.size == 1:
        normal = jnp.ones_like(b) if signed else sign(b)
        s = normal[0] * b[0]
    else:
        s = safe_sqrt(jnp.sum(b * b))
        normal = b * safe_divide(1, s)
    return Heading(s, normal, push(step.as_noise(normal)))


class Scale(NamedTuple):
    """s at a state, and two derivatives in the distance a that noise carries it down.

    Over that distance d falls by δ = s a + (slope + bend · δ/3s) a²/2. This is right to
    third order, exact if s is linear in a, and has a closed form both ways. The
    derivatives are None if s does not depend on the state.
    """

    s: Number
    slope: Any
    bend: Any

    @staticmethod
    def at(heading: Callable[..., Heading], along: Callable[..., Any], y: Y) -> "Scale":
        """`along(f, y, heading)` is f(y) with its derivative along that heading."""
        # The sign of a single noise is cheaper to apply once than in every derivative.
        at = lambda y: heading(y, signed=True)
        slope = lambda y: along(lambda y: at(y).s, y, at(y))
        (s, rise), (_, bend) = along(slope, y, at(y))
        return Scale(sign(s) * s, -rise, sign(s) * bend)

    @property
    def is_usable(self) -> Bool[Array, ""]:
        return (self.s > 0) & jnp.isfinite(sum(jax.tree.leaves(self)))

    def or_constant(self, usable: Bool[Array, ""], s: Number | float) -> "Scale":
        rest = jax.tree.map(lambda x: jnp.where(usable, x, 0), self[1:])
        return Scale(jnp.where(usable, self.s, s), *rest)

    def after(self, a: Number, reach: Number) -> Number:
        if self.slope is None:
            return self.s
        a = jnp.minimum(a, reach)
        return self.s + a * (self.slope + a * self.bend / 2)

    def depth(self, a: Number, reach: Number) -> Number:
        """δ, which stops where the noise dies out. δ/s counts only up to `reach`."""
        s, slope, bend = self
        if slope is None:
            return s * a
        dies = s + slope * a < 0
        a = jnp.where(dies, s, a) / jnp.where(dies, -slope, 1)
        plain, third = a * (s + slope * a / 2), bend * a * a / 6
        far = plain + reach * third
        return jnp.where(
            far < reach * s, plain * s / jnp.where(far < reach * s, s - third, 1), far
        )

    def distance(self, depth: Number, reach: Number) -> tuple[Number, Any]:
        """The inverse of `depth`, and whether the noise lasts that far."""
        s, slope, bend = self
        if slope is None:
            return depth * (1 / s), True
        near = depth / jnp.maximum(s, depth * (1 / reach))
        square = s * s + 2 * (slope + near * bend / 3) * depth
        return 2 * depth / (s + safe_sqrt(square)), square > -1e-5 * s * s
