from typing import Any

import diffrax
import equinox as eqx

from .._numerics import add, combine
from ..signature import Given, matched_slope
from ..stepping import (
    AbstractAdditiveSolver,
    AbstractGivenSolver,
    Step,
    Y,
    additive_noise,
)


class ShiftedRalston(
    AbstractGivenSolver, AbstractAdditiveSolver, diffrax.AbstractAdaptiveSolver
):
    """Strong order 1.5 for additive noise, from two drift evaluations a step.

    Ralston's method along a straight line that stands in for the Brownian path:

        Y0 = y + g (W/2 + H − C/2)
        Y1 = Y0 + (2/3) (h f(Y0) + g C)
        y' = y + h f(Y0)/4 + 3h f(Y1)/4 + g W

    The rise C makes the step reproduce the conditional mean of the space-space-time
    area. With s = 3/sqrt(24π) and n the swing,

        "WH":   C = sgn(W) sqrt(W² + 12H²/5 + 4h/5)
        "WHn":  C = sgn(W − s n sqrt(h)) sqrt(W² + 12H²/5 + 4h/5 − 2s n W sqrt(h))
        "WHK":  C = sgn(W − 12K) sqrt((W − 12K)² + 12H²/5 + 432K²/7 + 18h/35)

    For scalar noise its error tends to 0.48, 0.37 or 0.18 of `diffrax.SRA1`'s, at the
    same cost. It is the first choice for additive noise. f and g may depend on time.
    The error estimate is the gap to the Euler step y + h f(Y0) + g(t0) W.

    Source: Foster, dos Reis and Strange, "High order splitting methods for SDEs
    satisfying a commutativity condition", for "WHn"; Foster, section 5.3.2.

    Attributes:
        given: "WH", "WHn" or "WHK". None takes the most that the path offers.
    """

    given: Given | None = eqx.field(static=True, default=None)

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        g = step.diffusion(0, y)
        rise = g(matched_slope(step.increment, self.conditioning(step)))
        early, late = additive_noise(step, y)
        start = combine((1, y), (1, early), (-1 / 2, rise))
        f0 = step.drift(0, start)
        f1 = step.drift(2 / 3, combine((1, start), (2 / 3, add(f0, rise))))
        change = combine((1 / 4, f0), (3 / 4, f1), (1, early), (1, late))
        error = combine((1, change), (-1, f0), (-1, g(step.increment.W)))
        return add(y, change), error

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.5

    def error_order(self, terms: Any) -> float:
        return 1.5
