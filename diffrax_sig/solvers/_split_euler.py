import math
from typing import Any, ClassVar

import diffrax

from .._numerics import add, combine
from ..stepping import AbstractSignatureSolver, Step, Traits, Y, is_separable, stored


class SplitEuler(
    AbstractSignatureSolver, diffrax.AbstractItoSolver, diffrax.AbstractAdaptiveSolver
):
    """Any Itô noise, from two evaluations of f and g a step and no derivatives.

    Half a step of Euler's method for the noise stands on each side of Ralston's step for
    the drift. U = W/2 + √3 H and V = W/2 − √3 H are independent, each of variance h/2:

        Y  = y + g(y) U
        Z  = Y + h f(Y)/4 + 3h f(Y + 2h f(Y)/3)/4
        y' = Z + g(Z) V

    The noise terms have mean zero whatever g is. Every term that holds the drift has weak
    order 2, and those in g alone have half of Euler's bias; so the weak order is 1, and 2
    for additive noise. The strong order is 0.5, and 1 for additive noise. Choose it for a
    costly f and g, such as neural networks, or for very many noises: the cost does not
    grow with their number. f and g may depend on time. The error estimate is the gap to
    Euler's method.

    Source: the splitting is Strang's, and the scheme is ours.
    """

    levy_area: ClassVar[type] = diffrax.SpaceTimeLevyArea
    traits: ClassVar[Traits] = Traits(previsible=True)

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        W, H = step.increment.W, step.increment.H
        U, V = (combine((1 / 2, W), (s * math.sqrt(3), H)) for s in (1, -1))
        if not is_separable(step, y):
            U, V = stored((U, V))  # Or each stage would draw them again.
        g = step.diffusion(0, y)
        start = add(y, g(U))
        f1 = step.drift(0, start)
        f2 = step.drift(2 / 3, combine((1, start), (2 / 3, f1)))
        end = combine((1, start), (1 / 4, f1), (3 / 4, f2))
        late = step.diffusion(1, end)(V)
        return add(end, late), combine((3 / 4, f2), (-3 / 4, f1), (1, late), (-1, g(V)))

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 0.5
