"""The noise terms of a step whose drift is stiff and whose diffusion reads the state.

They compare values of g a distance g √h apart. A fast mode never strays so far, and the
terms would grow like powers of g′ √h, so each distance is damped as the drift damps it.
No such point sees the step's noise, so the terms have mean zero whatever g is.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._numerics import add, combine, like, safe_divide, safe_sqrt
from ..signature import flatten
from ._base import Step, Y
from ._brackets import size, sum_over, unflatten, unit
from ._implicit import AbstractDIRK, Kicks
from ._structure import acts_as_one_noise
from ._traits import Traits

Damp = Callable[[Y], Y]


class AbstractMultiplicativeDIRK(AbstractDIRK):
    previsible: bool = eqx.field(static=True, default=False, kw_only=True)

    traits: ClassVar[Traits] = Traits(unbiased=True, stability=math.inf)

    def attempt(self, step: Step, y: Y) -> tuple[Y, Y, Bool[Array, ""]]:
        y1, error, found = super().attempt(step, y)
        if self.previsible:
            _, error, _ = super().attempt(_with_typical_noise(step), y)
            error = jax.tree.map(lambda x: jnp.where(found, x, jnp.inf), error)
        return y1, error, found

    def strong_order(self, terms: object) -> float:
        return 0.5


def _with_typical_noise(step: Step) -> Step:
    """The step with noise of a usual size, at which no term of the error vanishes."""
    root, increment = safe_sqrt(abs(step.drift_control)), step.increment

    def filled(pattern: tuple[float, ...]) -> Y:
        values = like(np.resize(pattern, size(increment.W)), root) * root
        return unflatten(increment.W, values)

    W, H = filled((1.3, -1.3)), filled((-0.3, -0.3, 0.3))
    typical = diffrax.SpaceTimeLevyArea(dt=increment.dt, W=W, H=H)
    return dataclasses.replace(step, increment=typical)


def ito_kicks(step: Step, y: Y, damp: Damp) -> Kicks:
    W, H, g = step.increment.W, step.increment.H, step.diffusion(0, y)
    terms = _one_noise if acts_as_one_noise(step, y) else _several_noises
    higher, error = terms(step, y, damp)
    return Kicks(g(combine((1 / 4, W), (3 / 2, H))), add(g(W), higher), error)


def _root_of_step(step: Step) -> Array:
    return safe_sqrt(like(abs(step.drift_control), flatten(step.increment.W)))


def _one_noise(step: Step, y: Y, damp: Damp) -> tuple[Y, Y]:
    """All terms up to order 1.5, and those of that order alone."""
    W, H, r = step.increment.W, step.increment.H, _root_of_step(step)
    rise = jax.tree.map(lambda w: jnp.full_like(w, r), W)
    g, end = step.diffusion(0, y), add(y, damp(step.drift(0, y)))
    up = damp(g(rise))
    above, below = (step.diffusion(1, combine((1, end), (s, up))) for s in (1, -1))
    further = damp(above(rise))
    # The change of g′g between two points a distance g √h apart gives (g′g)′g.
    beyond = step.diffusion(1, combine((1, end), (1, up), (1, further)))
    centre = step.diffusion(1, end)

    per_r = safe_divide(1, r)
    late = combine((1 / 2, W), (-1, H))
    twice = jax.tree.map(lambda w: (w * w - r * r) * per_r / 4, W)
    thrice = jax.tree.map(lambda w: w * (w * w * per_r * per_r / 6 - 1 / 2), W)
    error = combine(
        *((1 / 2, x(late)) for x in (above, below)),
        (-1, g(late)),
        *((s, x(thrice)) for s, x in ((1, beyond), (-2, above), (1, centre))),
    )
    return combine((1, error), (1, above(twice)), (-1, below(twice))), error


def _several_noises(step: Step, y: Y, damp: Damp) -> tuple[Y, Y]:
    """Σ g_j′ g_i I_ij, with the mean of I_ij = ∫W_i dW_j given W and H."""
    W, H, r = step.increment.W, step.increment.H, _root_of_step(step)
    g = step.diffusion(0, y)

    def column(i: ArrayLike) -> Y:
        e, w, area = unit(W, i), flatten(W)[i], flatten(H)[i]
        integrals = combine((w / 2 + area, W), (-w, H), (-r * r / 2, e))
        moved = step.diffusion(0, add(y, damp(g(combine((r, e))))))
        return combine((1, moved(integrals)), (-1, g(integrals)))

    higher = combine((safe_divide(1, r), sum_over(size(W), column, y)))
    return higher, higher


def stratonovich_shift(step: Step, y: Y) -> Y:
    """h Σ g_j′ g_j/2, by central differences."""
    W, g = step.increment.W, step.diffusion(0, y)

    def along(direction: Y) -> Y:
        w = combine((_root_of_step(step), direction))
        side = lambda s: step.diffusion(0, combine((1, y), (s / 2, g(w))))(w)
        return combine((1 / 2, side(1)), (-1 / 2, side(-1)))

    if acts_as_one_noise(step, y):
        return along(jax.tree.map(jnp.ones_like, W))
    return sum_over(size(W), lambda j: along(unit(W, j)), y)
