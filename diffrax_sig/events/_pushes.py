"""What walls do to a step. docs/background/mathematics.md derives the corrections.

Along each wall's normal, the path without walls falls by a to its lowest point, which is L
behind the wall, and then rises by b to its end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._numerics import like, safe_divide, safe_sqrt
from ..brownian import Noises
from ..observe import Stretch
from ..signature import flatten
from ._barriers import Entries
from ._base import Time, Y
from ._normals import Normals, State
from ._walls import Walls

# No part of a step takes more noise than this many of its standard deviations.
_MOST_NOISE = 4.0


class _Touch(NamedTuple):
    """All is 0 for a wall that is missed.

    Attributes:
        before: The mean share of the step by which a push comes before the lowest point.
        after: That by which the lowest point comes before the end.
    """

    normals: Normals
    L: Entries
    b: Entries
    before: Entries
    after: Entries


def reflected(walls: Walls, step: Stretch) -> tuple[Y, Entries]:
    """The step's end, which is yet to be `confined`, and the local times."""
    lowest = walls.read(step, lambda level: level.minimum)
    return jax.lax.cond(
        (lowest < 0).any(),
        lambda: _pushed(walls, step, _touch(walls, step, lowest)),
        lambda: (step.y1, jnp.zeros_like(lowest)),
    )


def _touch(walls: Walls, step: Stretch, lowest: Entries) -> _Touch:
    (t, y), bend = step.ends[1], 0.0
    x, last = flatten(y), walls.values(t, y)
    normals = walls.normals(t, x)
    touches = (lowest < 0) & (normals.slopes > 0)
    if not walls.are_affine:
        rise = lambda x, n: jax.jvp(walls.heights(t), (x,), (n,))[1]
        second = lambda n: jax.jvp(lambda x: rise(x, n), (x,), (n,))[1]
        if walls.are_curved:
            bend = jnp.diagonal(jax.vmap(second)(normals.rows))
        else:
            bend = second(jnp.ones_like(x))
        bend = safe_divide(bend, normals.slopes)

    def distance(level: Any) -> Entries:
        """From the end up to that level of fn, on a parabola along the normal."""
        linear = safe_divide(jnp.where(touches, level - last, 0), normals.slopes)
        return 2 * linear / (1 + safe_sqrt(1 + 2 * bend * linear))

    b = -distance(lowest)
    L, way = distance(0) + b, distance(walls.values(*step.ends[0])) + 2 * b
    shares = safe_divide(L / 2, way), safe_divide(b, way)
    touch = _Touch(normals, normals.pushes(L), b, *shares)
    return _turned(walls, step, touch) if walls.are_curved else touch


def _turned(walls: Walls, step: Stretch, touch: _Touch) -> _Touch:
    """With the normals of curved walls where the path met them, and not at its end."""
    assert step.between is not None
    (t, y), share, rows = step.ends[1], touch.before + touch.after, touch.normals.rows
    g = lambda w: flatten(step.diffusion(t, y)(step.as_noise(w)))
    dot = lambda a, b: jnp.sum(a * b, axis=1, keepdims=True)
    # The bridge at the mean time of a push. Its draws are free along the wall, and the
    # noise that leads across it takes the bridge to the mean depth of a push.
    end, c, draws = flatten(y)[None], share[:, None], like(step.between.normals, t)
    back = c * (flatten(step.y0)[None] - end)
    back += safe_sqrt(c * (1 - c) * step.h) * g(draws)[None]
    across = jax.vmap(lambda n: g(*jax.vjp(g, draws)[1](n)))(rows)
    excess = dot(rows, back) + (touch.b - touch.L / 2)[:, None]
    free = end + back - excess * safe_divide(across, dot(rows, across))
    turned = walls.nearest_normals(t, free, free + touch.L[:, None] / 2 * rows)
    turned = jnp.where(jnp.isfinite(turned) & (touch.L > 0)[:, None], turned, rows)
    # What the turn costs before the lowest point, the wall has made up for.
    loss = 1 - jnp.sum(turned * rows, axis=1)
    L = touch.L * (1 + safe_divide(touch.before, share) * loss)
    return touch._replace(normals=touch.normals._replace(rows=turned), L=L)


def _pushed(walls: Walls, step: Stretch, touch: _Touch) -> tuple[Y, Entries]:
    t, dt, (normals, L, _, *shares) = (step.t0 + step.t1) / 2, step.t1 - step.t0, touch
    f = lambda x: dt * flatten(step.drift(t, walls.shaped(x), stratonovich=True))
    middle = (flatten(step.y0) + flatten(step.y1)) / 2
    plain = f(middle)
    early, late = (f(middle + normals.move(c * L)) - plain for c in shares)
    if step.sde.noise != "additive":
        more = _by_noise(walls, step, touch, t, plain)
        early, late = early + more[0], late + more[1]
    # A field may not be defined as far as the lowest point.
    early, late = (jnp.where(jnp.isfinite(x), x, 0) for x in (early, late))
    # What moves the path along a normal before its lowest point spares the wall a push.
    L = jnp.where(L > 0, jnp.maximum(L - normals.parts(early), 0), 0)
    return walls.shaped(flatten(step.y1) + early + late + normals.move(L)), L


def _by_noise(
    walls: Walls, step: Stretch, touch: _Touch, t: Time, drift: State
) -> tuple[State, State]:
    """What the push changes of g W, before and after the lowest point."""
    normals, L, b, before, after = touch
    end, W, push = flatten(step.y1), flatten(step.W), normals.move(L)
    g = lambda x, w: flatten(step.diffusion(t, walls.shaped(x))(step.as_noise(w)))
    noise = lambda x: x.headings[1].s / x.factor if x.driven else 0 * x.lower
    noises = walls.read(step, noise)
    s, pull = safe_divide(noises, normals.slopes), jax.vjp(lambda w: g(end, w), W)[1]
    most = _MOST_NOISE * jnp.sqrt(step.h)
    mean = lambda shares: safe_divide(jnp.sum(shares * L), L.sum())

    def rising(w: Noises, move: State, rise: Entries, shares: Entries) -> Noises:
        """w, which makes that move, with as much more as gives each wall its rise."""
        lack = rise - normals.parts(move) - shares * normals.parts(drift)
        more = jnp.clip(safe_divide(jnp.where(L > 0, lack, 0), s), -most, most)
        return w + pull(normals.move(safe_divide(more, s)))[0]

    w = rising(mean(after) * W, mean(after) * g(end, W), b, after)
    low = end - g(end, w) - mean(after) * drift
    w = rising(w, (g(end, w) + g(low, w)) / 2, b, after)
    first = g(low + push, w) - g(low, w)
    second = g(end + push + first, w) - g(end, w)
    w = rising(mean(before) * W, mean(before) * g(low, W), -L / 2, before)
    return g(low + push, w) - g(low, w), (first + second) / 2
