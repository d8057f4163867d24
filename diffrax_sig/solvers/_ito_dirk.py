from collections.abc import Callable

import diffrax

from ..stepping import AbstractMultiplicativeDIRK, Kicks, Step, Y, ito_kicks


class ItoDIRK(AbstractMultiplicativeDIRK, diffrax.AbstractItoSolver):
    """Any Itô noise with a stiff drift, and no derivative of the diffusion.

    The stages of `ShiftedDIRK`, with N the noise terms of the Itô-Taylor series:

        Y  = y + h f(Y)/4 + g(y) (W/4 + 3H/2)
        y' = y + 2h f(Y)/3 + h f(y')/3 + N

    N takes differences of g between points that do not see the step's noise, so its mean
    is zero even where g jumps or has a root. Their distances are damped by
    (I − h f′/3)⁻¹, which keeps the step stable where the noise is as stiff as the drift.

    The strong order is 1.5 for scalar or diagonal noise, from 5 evaluations of g. For m
    other noises it takes m + 1 evaluations, and the order is 1 if they commute and 0.5
    if not. It is what `SDE(stiff=True)` takes for noise that depends on the state.

    Source: N follows Platen's explicit schemes of strong order 1 and 1.5, in Kloeden and
    Platen, "Numerical solution of stochastic differential equations".

    Attributes:
        root_finder: As in `ShiftedDIRK`, and so are `tags`, `max_steps` and `saved`.
        previsible: Estimate the error by a second step with fixed noise, so that no step
            is kept or rejected for its own. Adaptive steps need that if g is not smooth.
    """

    def kicks(self, step: Step, y: Y, damp: Callable[[Y], Y]) -> Kicks:
        return ito_kicks(step, y, damp)
