import math
from typing import Any, ClassVar

import diffrax

from .._numerics import add, combine
from ..stepping import AbstractSignatureSolver, Step, Traits, Y, is_separable, stored

_OUTER = (3 - math.sqrt(3)) / 6
_INNER = math.sqrt(3) / 3


class SPaRK(
    AbstractSignatureSolver,
    diffrax.AbstractStratonovichSolver,
    diffrax.AbstractAdaptiveSolver,
):
    """Any Stratonovich noise, from three evaluations of f and g a step.

    With a = (3 − √3)/6, b = √3/3 and F(y) = h f(y) + g(y) W,

        Y  = y + F(y)/2 + √3 g(y) H
        Z  = y + F(Y)
        y' = y + a F(y) + b F(Y) + a F(Z) + (g(y) − g(Z)) H

    The strong order is 0.5 for general noise, 1 for commutative noise and 1.5 for
    additive noise. The step holds the mean of the Lévy area given W and H, so its error
    is 0.58 of Heun's where the area dominates. It is the first choice for adaptive
    steps with noise that does not commute. The error estimate is the gap to the
    trapezoid rule y + (F(y) + F(Z))/2.

    Forwards it agrees with `diffrax.SPaRK`; unlike that, it is right backwards too.

    Source: Foster and Jelinčič, "On the convergence of adaptive approximations for
    stochastic differential equations"; Foster, section 5.2.3.
    """

    levy_area: ClassVar[type] = diffrax.SpaceTimeLevyArea
    traits: ClassVar[Traits] = Traits(stability=3.5)

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        W, H = step.increment.W, step.increment.H
        if not is_separable(step, y):
            W, H = stored((W, H))  # Or each stage would draw them again.
        g0 = step.diffusion(0, y)
        F0, gH0 = add(step.drift(0, y), g0(W)), g0(H)
        middle = combine((1, y), (1 / 2, F0), (math.sqrt(3), gH0))
        F1 = add(step.drift(1 / 2, middle), step.diffusion(1 / 2, middle)(W))
        end = add(y, F1)
        g2 = step.diffusion(1, end)
        ends = add(F0, step.drift(1, end), g2(W))
        change = combine((_OUTER, ends), (_INNER, F1), (1, gH0), (-1, g2(H)))
        return add(y, change), combine((1, change), (-1 / 2, ends))

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 0.5
