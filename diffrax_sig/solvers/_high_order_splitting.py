import math
from typing import Any

import diffrax
import equinox as eqx

from .._numerics import add, combine
from ..signature import Given, matched_slope
from ..stepping import (
    AbstractAdditiveSolver,
    AbstractGivenSolver,
    AbstractSplittingSolver,
    DriftFlow,
    Step,
    Traits,
    Y,
    midpoint_gap,
    staged,
)


class HighOrderSplitting(
    AbstractGivenSolver,
    AbstractAdditiveSolver,
    AbstractSplittingSolver,
    diffrax.AbstractAdaptiveSolver,
):
    """Strong order 1.5 for additive noise, from two half steps of the drift's flow.

    With φ the flow of the drift over h/2,

        Y0 = y + g (W/2 + H − C/2)
        Y1 = φ(Y0) + g C
        y' = φ(Y1) + g (W/2 − H − C/2)

    C is `ShiftedRalston`'s divided by √3, so that the step reproduces the conditional
    mean of the diagonal of the space-space-time area. Choose it where the drift has a
    known flow, above all if the drift is stiff or grows faster than linearly. Without
    one it costs 4 drift evaluations, and `ShiftedRalston` does as well with 2. f and g
    may depend on time. The error estimate is the gap to the midpoint rule.

    Source: Foster, dos Reis and Strange, "High order splitting methods for SDEs
    satisfying a commutativity condition", for "WHn"; Foster, section 5.3.3.

    Attributes:
        given: "WH", "WHn" or "WHK". None takes the most that the path offers.
        drift_flow: `drift_flow(t, dt, y, args)` solves dy = f dt from t to t + dt,
            exactly or to second order. dt is negative in a backward solve. None takes
            a step of Ralston's method.
    """

    given: Given | None = eqx.field(static=True, default=None)
    drift_flow: DriftFlow | None = eqx.field(default=None, kw_only=True)

    @property
    def traits(self) -> Traits:
        exact = self.drift_flow is not None
        return Traits(noise="additive", exact_drift=exact, weak_order=2, stability=4.0)

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        step = staged(step, y)
        W, H = step.increment.W, step.increment.H
        slope = matched_slope(step.increment, self.conditioning(step))
        C = combine((1 / math.sqrt(3), slope))
        ends = combine((1 / 2, W), (-1 / 2, C))
        jump = lambda c, x, w: add(x, step.diffusion(c, x)(w))
        z = self.follow_drift(step, 0, 1 / 2, jump(0, y, add(ends, H)))
        z = self.follow_drift(step, 1 / 2, 1, jump(1 / 2, z, C))
        z = jump(1, z, combine((1, ends), (-1, H)))
        return z, midpoint_gap(step, y, z)

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.5

    def error_order(self, terms: Any) -> float:
        return 1.5
