"""When and where inside a step a path reaches a barrier, given that it does."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics import add, combine, like, safe_divide, safe_sqrt, select
from ..signature import flatten
from ._cubic import Cubic
from ._level import Level
from ._line_search import Number
from ._scale import heading
from ._stretch import Time, Y

_NEWTON_STEPS = 4


def passage_fraction(level: Level) -> tuple[Number, Any]:
    """That of its step at which the passage lies, and whether the step `leaps`."""
    if level.smooth:
        c = _first_root(level.cubic)
    else:
        c = jnp.clip(safe_divide(level.cubic.d0, -level.cubic.r), 0, 1)
    leaps = level.leaps
    if level.driven:
        bridge = *level.deviations, level.rises, level.exponential_draw
        c = jnp.where(level.bridge.moves, _bridge_passage(*bridge, leaps), c)
        if level.step.wall is not None:
            c = jnp.where(level.ends_on_barrier, 1, c)
    return c, leaps


@jax.jit
def _first_root(cubic: Cubic) -> Number:
    """By bisection, and a step of Newton's method that carries the derivative."""
    fixed = jax.lax.stop_gradient(cubic)
    trough = fixed.trough()
    end = jnp.where(fixed(trough) <= 0, trough, 1)

    def halve(_: Any, bracket: tuple[Number, Number]) -> tuple[Number, Number]:
        c, width = bracket[0], bracket[1] / 2
        return jnp.where(fixed(c - width) <= 0, c - width, c), width

    c, width = jax.lax.fori_loop(0, 16, halve, (end, end))
    slope = fixed.r + c * (2 * fixed.b + 3 * c * fixed.a)
    falls = (slope < 0) & (jnp.abs(fixed(c)) <= -2 * width * slope)
    return jnp.clip(
        c - jnp.where(falls, cubic(c), 0) / jnp.where(falls, slope, 1), 0, 1
    )


@jax.jit  # One trace serves every barrier of a run.
def _bridge_passage(
    low: Number, high: Number, rises: Any, draw: Number, leaps: Any
) -> Number:
    """The fraction c of the step at which a bridge that reaches the barrier first does.

    With A and B the distances of its ends in standard deviations, x = c/(1 − c) is an
    inverse Gaussian, and α = B √x − A/√x has a law that depends on A B alone. Given a
    passage, the uniform behind the minimum is uniform below the passage's probability.
    So it serves again, and a nearer barrier is always reached first.
    """
    exponent = jnp.where(leaps, 0, 2 * jnp.maximum(low, 0) * high) - draw
    quantile = jnp.clip(jnp.exp(jnp.minimum(exponent, 0)), 1e-10, 1 - 1e-6)
    ends = jnp.minimum(jnp.abs(low), 1e6), jnp.minimum(high, 1e6)
    A, B = select(rises, ends, ends[::-1])
    alpha = _inverse_gaussian_score(quantile, A * B)
    # √x solves a quadratic. Each form of its root is free of cancellation on one side.
    total = safe_sqrt(alpha * alpha + 4 * A * B) + jnp.abs(alpha)
    above, below = select(alpha > 0, (total, 2 * B), (2 * A, total))
    return safe_divide(above * above, above * above + below * below)


def _inverse_gaussian_score(quantile: Number, k: Number) -> Number:
    """Solve Φ(α) + exp(2k) Φ(−β) = quantile with β² = α² + 4k, by Newton on its log."""
    normal_cdf = lambda x: jax.lax.erfc(-x * 0.5**0.5) / 2

    def improved(alpha: Number, quantile: Number, k: Number) -> Number:
        beta = jnp.sqrt(alpha * alpha + 4 * k + 1e-12)
        density = jnp.exp(-alpha * alpha / 2) / math.sqrt(2 * math.pi)
        near = jnp.minimum(beta, 8)
        mills = normal_cdf(-near) * jnp.exp(near * near / 2) * math.sqrt(2 * math.pi)
        mills = jnp.where(beta < 8, mills, beta / (1 + beta * beta))
        below = normal_cdf(alpha) + density * mills
        slope = jnp.maximum(density * (1 - alpha / beta), 1e-20)
        return jnp.clip(alpha - jnp.log(below / quantile) * below / slope, -7, 6)

    # The uniform has no more digits than float32, which finds the root far faster.
    rough = [jax.lax.stop_gradient(x).astype(np.float32) for x in (quantile, k)]
    first = math.sqrt(2) * jax.lax.erf_inv(jnp.maximum(rough[0], 1e-6) - 1)
    alpha = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: improved(x, *rough), first)
    return improved(like(alpha, k), quantile, k)


def on_barrier(
    level: Level, c: Number, t: Time, leaps: Any
) -> tuple[Y, PyTree[Array], Any]:
    """The state at the passage, the noise up to it, and the `Stretch.wall` there."""
    step, d, wall, t = level.step, level.d, None, level.step.inside(t)
    y = combine((1 - c, step.y0), (c, step.y1))
    normals, halves, _ = level.between
    if halves is not None:
        normals = level.between.either((normals + halves[1]) * 0.5**0.5, normals)
    normals, spread = like(normals, c), safe_sqrt(c * (1 - c) * step.h)
    push = step.diffusion(t, y)
    if step.sde.size > 1:  # Coordinates with no noise of their own follow a cubic.
        dt = step.t1 - step.t0
        rates = [combine((dt, step.drift(*end))) for end in step.ends]
        smooth = lambda x, kick, *ends: jnp.where(
            kick == 0, Cubic.hermite(*ends)(like(c, x)), x
        )
        kicks = push(step.as_noise(normals))
        y = jax.tree.map(smooth, y, kicks, step.y0, step.y1, *rates)
    w, normal = spread * normals, jnp.zeros_like(normals)
    if level.driven:
        # Along the barrier the bridge is free. Across it, it is wherever the barrier is.
        normal = jnp.where(level.bridge.moves, level.bridge.normal, 0)
        # A step that leaps over a target meets it on the side from which it came.
        back = jnp.where(leaps, c, 0) * flatten(step.W)
        w = w - normal * jnp.sum(normal * (w + back))
    y = add(y, push(step.as_noise(w)))
    if level.driven:
        s, wall, move = heading(step, d, t, y)
        moves = level.bridge.moves & (s > 0)
        wall, move = select(moves, (wall, move), (0 * normal, combine((0, y))))

        def improved(_: Any, a: Number) -> Number:
            along = lambda a: d(t, combine((1, y), (a, move)))
            value, slope = jax.jvp(along, (a,), (jnp.ones_like(a),))
            works = (slope > 0) & jnp.isfinite(value)
            shift = jnp.where(works, value, 0) / jnp.where(works, slope, 1)
            return a - jnp.clip(shift, -level.reach, level.reach)

        a = jax.lax.fori_loop(0, 2 * _NEWTON_STEPS, improved, jnp.zeros_like(c))
        y, w = combine((1, y), (a, move)), w + a * wall
    return not_short(d, t, y), combine((c, step.W), (1, step.as_noise(w))), wall


def not_short(d: Any, t: Time, y: Y) -> Y:
    """y, moved over the barrier if rounding has left it just before."""
    value, slope = jax.value_and_grad(lambda y: d(t, y))(y)
    # In units of the steepest slope, whose square might not be a float.
    unit = jnp.abs(flatten(slope)).max()
    value, slope = jax.tree.map(lambda x: x / like(unit, x), (value, slope))
    leaves = jax.tree.leaves(slope)
    square = sum(jnp.sum(jnp.abs(x) ** 2) for x in leaves)
    scale = sum(
        jnp.sum(jnp.abs(g * x)) for g, x in zip(leaves, jax.tree.leaves(y), strict=True)
    )
    excess = value + 2 * float(np.finfo(value.dtype).eps) * scale
    short = (value > 0) & (square > 0) & jnp.isfinite(excess + square)
    back = combine((-excess / square, jax.tree.map(jnp.conj, slope)))
    back = jax.tree.map(lambda x: jnp.where(short, x, 0), back)
    return add(y, jax.lax.stop_gradient(back))
