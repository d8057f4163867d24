"""A line search for the minimum of a function between two points.

An expansion about the ends of a step cannot see a kink, a cap or the far side of a thin
target. Only the function's values further on show those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import combine, like, safe_divide, select
from ..signature import flatten

Number = Float[Array, ""]

# A line has levelled out once its slope has shrunk by this factor.
_LEVELLED = 1 / 8
# Sides that steepen by more than this lead to a pole or a cusp, of unknown depth.
_STEEPENED = 1.25
# What rounding may do to a direction, or to a place on the line.
_ROUGHLY = 1e-3


class LineMinimum(NamedTuple):
    """What a search has shown. `touches` and `clears` are both False if it is unsure.

    Attributes:
        found: There is a local minimum, and no lower value to either side of the line.
        bottom: The least value seen, which the function does take.
        touches: It is found, and reaches 0 to within rounding.
        clears: It is found, and stays above 0.
    """

    found: Bool[Array, ""]
    bottom: Number
    touches: Bool[Array, ""]
    clears: Bool[Array, ""]


class _Sample(NamedTuple):
    fraction: Number
    value: Number
    slope: Number


def line_minimum(d: Callable[..., Number], start: Any, end: Any) -> LineMinimum:
    """The bottom of d(t, y) on the line between two points, if it falls and then stops.

    It is exact for a parabola and for two straight pieces, and so is its derivative. If
    t is a vector, each entry of d has a line of its own in the same entry of t and of y.
    """

    def sample(end: Any, fraction: Number) -> _Sample:
        along = lambda c: d(*combine((1 - c, start), (c, end)))
        return _Sample(
            fraction, *jax.jvp(along, (fraction,), (jnp.ones_like(fraction),))
        )

    zero = jnp.zeros_like(start[0])
    first, last = jax.lax.stop_gradient((sample(end, zero), sample(end, zero + 1)))
    rows = lambda y: flatten(y).reshape(*zero.shape, -1)
    gradient = jax.grad(lambda t, y: d(t, y).sum(), 1)
    gradients = jax.lax.stop_gradient([rows(gradient(*x)) for x in (start, end)])
    # What has risen and still falls has been through a pole.
    levels = (last.slope > _LEVELLED * first.slope) & (last.value <= first.value)
    found = (first.slope < 0) & ((last.slope > 0) | levels) & jnp.isfinite(sum(last))
    found = found & _are_parallel(*gradients)
    # Any other line may leave the function's domain, and spoil the gradient.
    end = select(found, end, start)
    near, far = sample(end, zero), sample(end, zero + 1)
    bottom = jnp.minimum(near.value, far.value)
    for guess in (_where_tangents_meet, _where_slope_vanishes, _where_tangents_meet):
        new = sample(end, jnp.clip(guess(near, far), near.fraction, far.fraction))
        near, far = select(new.slope < 0, (new, far), (near, new))
        bottom = jnp.minimum(bottom, new.value)

    steepest = jnp.maximum(-near.slope, far.slope)
    blur = jnp.sum(jnp.abs(gradients[0] * rows(start[1])), -1)
    slack = 8 * jnp.finfo(bottom.dtype).eps * (steepest + blur)
    touches = found & (bottom <= slack)
    convex = (near.slope >= _STEEPENED * first.slope) & (
        far.slope <= _STEEPENED * jnp.abs(last.slope)
    )
    # Convex sides lie above their tangents, which so bound what was not seen.
    meet = _where_tangents_meet(near, far)
    inside = (near.fraction - _ROUGHLY < meet) & (meet < far.fraction + _ROUGHLY)
    bound = near.value + near.slope * (meet - near.fraction)
    clears = found & convex & inside & ~touches & (2 * bound > bottom)
    return LineMinimum(found & convex & jnp.isfinite(bottom), bottom, touches, clears)


def _are_parallel(a: Array, b: Array) -> Any:
    """Entry by entry, so that the coordinates may have any units."""
    if a.shape[-1] == 1:
        return True
    largest = jnp.abs(a) == jnp.abs(a).max()
    ratio = jnp.where(largest, b / a, 0).sum() / like(largest.sum(), a)
    return jnp.all(jnp.abs(b - ratio * a) <= _ROUGHLY * jnp.abs(b))


def _where_tangents_meet(a: _Sample, b: _Sample) -> Number:
    excess = a.value - b.value + b.slope * (b.fraction - a.fraction)
    return a.fraction + safe_divide(excess, b.slope - a.slope)


def _where_slope_vanishes(a: _Sample, b: _Sample) -> Number:
    share = safe_divide(-a.slope, b.slope - a.slope)
    return a.fraction + share * (b.fraction - a.fraction)
