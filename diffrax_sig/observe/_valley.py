"""Where a function that falls along a line stops falling.

An expansion about the ends of a step cannot see a kink, a cap or the far side of a thin
target. Only the function's values further on show those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import combine, safe_divide, select

Number = Float[Array, ""]

# A line has levelled out once its slope has shrunk by this factor.
_LEVELLED = 1 / 8
# A valley whose bottom is this near 0, beside its sides, is taken to touch it, as |y| does.
_TOUCHING = 1e-4


class Valley(NamedTuple):
    """`bottom` is a value that the function takes. It counts only if `found`."""

    found: Bool[Array, ""]
    bottom: Number


class _Sounding(NamedTuple):
    fraction: Number
    value: Number
    slope: Number


def valley_between(d: Callable[..., Number], start: Any, end: Any) -> Valley:
    """The bottom of d(t, y) on the line between two points, if it falls and then stops.

    It is exact for a parabola and for two straight pieces, and so is its derivative.
    """

    def sound(end: Any, fraction: Number) -> _Sounding:
        along = lambda c: d(*combine((1 - c, start), (c, end)))
        return _Sounding(
            fraction, *jax.jvp(along, (fraction,), (jnp.ones_like(fraction),))
        )

    zero = jnp.zeros_like(start[0])
    near, far = jax.lax.stop_gradient((sound(end, zero), sound(end, zero + 1)))
    # What has risen and still falls has been through a pole.
    levels = (far.slope > _LEVELLED * near.slope) & (far.value <= near.value)
    found = (near.slope < 0) & ((far.slope > 0) | levels) & jnp.isfinite(sum(far))
    # Any other line may leave the function's domain, and spoil the gradient.
    end = select(found, end, start)
    near, far = sound(end, zero), sound(end, zero + 1)
    bottom = jnp.minimum(near.value, far.value)
    slack = jnp.where(far.slope > 0, _TOUCHING * jnp.maximum(near.value, far.value), 0)
    for guess in (_where_tangents_meet, _where_slope_vanishes, _where_tangents_meet):
        new = sound(end, jnp.clip(guess(near, far), near.fraction, far.fraction))
        near, far = select(new.slope < 0, (new, far), (near, new))
        bottom = jnp.minimum(bottom, new.value)
    bottom = jnp.where((bottom > 0) & (bottom < slack), 0, bottom)
    return Valley(found & jnp.isfinite(bottom), bottom)


def _where_tangents_meet(a: _Sounding, b: _Sounding) -> Number:
    excess = a.value - b.value + b.slope * (b.fraction - a.fraction)
    return a.fraction + safe_divide(excess, b.slope - a.slope)


def _where_slope_vanishes(a: _Sounding, b: _Sounding) -> Number:
    share = safe_divide(-a.slope, b.slope - a.slope)
    return a.fraction + share * (b.fraction - a.fraction)
