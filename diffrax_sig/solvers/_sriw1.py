from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from .._numerics import add, combine, like, safe_divide, safe_sqrt
from ..stepping import (
    AbstractSignatureSolver,
    Step,
    Traits,
    Y,
    acts_as_one_noise,
    is_separable,
    stored,
)


class SRIW1(
    AbstractSignatureSolver, diffrax.AbstractItoSolver, diffrax.AbstractAdaptiveSolver
):
    """Strong order 1.5 for scalar or diagonal Itô noise, with no derivatives.

    With r = √h, a = W/2 + H, b = (W² − h)/(2r) and c = (W³ − 3hW)/(6h),

        f1 = f(y)      f2 = f(y + 3h f1/4 + 3 g1 a/2)
        g1 = g(y)      g2 = g(y + h f1/4 + r g1/2)      g3 = g(y + h f1 − r g1)
        g4 = g(y + h f1/4 + r (−5 g1 + 3 g2 + g3/2))
        y' = y + h (f1 + 2 f2)/3 + g1 (2a − W − b − 2c) + g2 (4(W + b − a) + 5c)/3
               + g3 (2W − b − 2a − 2c)/3 + g4 c

    The weak order is 2, from 2 evaluations of f and 4 of g. No stage of g sees the step's
    noise, so the noise terms have mean zero whatever g is. Choose it where g jumps, has a
    root or cannot be differentiated, and where f or g is costly. f and g may depend
    on time. The error estimate is the gap to a derivative-free Milstein step.

    Source: Rößler, "Runge-Kutta methods for the strong approximation of solutions of
    stochastic differential equations" (2010).
    """

    levy_area: ClassVar[type] = diffrax.SpaceTimeLevyArea
    traits: ClassVar[Traits] = Traits(noise="diagonal", previsible=True, weak_order=2)

    def check(self, step: Step, y: Y) -> None:
        super().check(step, y)
        if not acts_as_one_noise(step, y):
            raise ValueError(
                "SRIW1 needs one Brownian motion, or diagonal noise whose entry i depends "
                "on y_i alone, but the diffusion could not be proved to be either; use "
                "diffrax_sig.Platen."
            )

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        W, H = step.increment.W, step.increment.H
        if not is_separable(step, y):
            W, H = stored((W, H))  # Or each stage would draw them again.
        h = like(abs(step.drift_control), jax.tree.leaves(W)[0])
        r = safe_sqrt(h)
        per_r, rise = safe_divide(1, r), jax.tree.map(lambda w: jnp.full_like(w, r), W)
        a = combine((1 / 2, W), (1, H))
        b = jax.tree.map(lambda w: (w * w - h) * (per_r / 2), W)
        c = jax.tree.map(lambda w: w * (w * w - 3 * h) * (per_r * per_r / 6), W)

        f1, g1 = step.drift(0, y), step.diffusion(0, y)
        f2 = step.drift(3 / 4, combine((1, y), (3 / 4, f1), (3 / 2, g1(a))))
        quarter, up = combine((1, y), (1 / 4, f1)), g1(rise)
        g2 = step.diffusion(1 / 4, combine((1, quarter), (1 / 2, up)))
        g3 = step.diffusion(1, combine((1, y), (1, f1), (-1, up)))
        last = combine((1, quarter), (-5, up), (3, g2(rise)), (1 / 2, g3(rise)))
        g4 = step.diffusion(1 / 4, last)

        # The terms of orders 1 and 1.5 in the noise are differences from g1.
        second = combine((4 / 3, W), (4 / 3, b), (-4 / 3, a), (5 / 3, c))
        third = combine((2 / 3, W), (-1 / 3, b), (-2 / 3, a), (-2 / 3, c))
        first = combine((1, W), (-1, second), (-1, third), (-1, c))
        noise = add(g1(first), g2(second), g3(third), g4(c))
        change = combine((1 / 3, f1), (2 / 3, f2), (1, noise))
        milstein = combine((1, f1), (1, g1(W)), (1, g1(b)), (-1, g3(b)))
        return add(y, change), combine((1, change), (-1, milstein))

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.5

    def error_order(self, terms: Any) -> float:
        return 1.5
