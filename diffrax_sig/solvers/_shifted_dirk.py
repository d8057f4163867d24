import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

from .._numerics import add, combine
from ..stepping import (
    AbstractAdditiveSolver,
    AbstractDIRK,
    Kicks,
    Step,
    Traits,
    Y,
    additive_noise,
)


class ShiftedDIRK(AbstractDIRK, AbstractAdditiveSolver):
    """Strong order 1.5 for additive noise and a stiff drift. It is L-stable.

    Two implicit stages, the first of them shifted by the space-time area:

        Y  = y + h f(Y)/4 + g (W/4 + 3H/2)
        y' = y + 2h f(Y)/3 + h f(y')/3 + g W

    A step costs about 8 evaluations of f, one Jacobian and two factorisations. Tracing
    finds whether the Jacobian is diagonal or banded, and the cost is then linear in the
    size of the state. It is what `SDE(stiff=True)` takes for additive noise. f and g may
    depend on time.

    A mode that decays at the rate λ keeps about its stationary variance up to λh = 10,
    and loses it beyond; `ExponentialRalston` never does. The error estimate is the gap
    to y + h f(Y) + g W, with its stiff parts damped by (I − h f′/3)⁻¹ at whichever end
    damps less, plus the fluctuation that is lost and its effect on the drift. A stage
    that is not solved rejects an adaptive step, and fails a fixed one with a state of
    NaN.

    Source: the order conditions are Rößler's, "Runge-Kutta methods for the strong
    approximation of solutions of stochastic differential equations".

    Attributes:
        root_finder: One of Optimistix, for the flattened state. With an iterative
            `linear_solver` no Jacobian is formed. None takes a damped Newton's method
            that, unlike those, refuses a root at which the drift is unstable.
        tags: Lineax's tags of I − γ h f′, for a `root_finder`.
        max_steps: The most factorisations for one stage, or steps of a `root_finder`.
        saved: Whether the lost fluctuation counts as an error. It lasts no longer than
            a step, so `simulate` counts it only where the state is saved.
    """

    traits: ClassVar[Traits] = dataclasses.replace(
        AbstractAdditiveSolver.traits, stability=math.inf
    )

    def kicks(self, step: Step, y: Y, damp: Callable[[Y], Y]) -> Kicks:
        W, H, g = step.increment.W, step.increment.H, step.diffusion(0, y)
        whole = add(*additive_noise(step, y))
        first = g(combine((1 / 4, W), (3 / 2, H)))
        return Kicks(first, whole, combine((1, whole), (-1, g(W))))

    def strong_order(self, terms: Any) -> float:
        return 1.5
