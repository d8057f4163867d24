from collections.abc import Callable

import diffrax

from .._numerics import add, combine
from ..stepping import (
    AbstractMultiplicativeDIRK,
    Kicks,
    Step,
    Y,
    ito_kicks,
    stratonovich_shift,
)


class StratonovichDIRK(AbstractMultiplicativeDIRK, diffrax.AbstractStratonovichSolver):
    """Any Stratonovich noise with a stiff drift, and no derivative of the diffusion.

    `ItoDIRK`, with the drift Σ g_j′ g_j/2 added from central differences at the start of
    the step. That costs 2 more evaluations of g for scalar or diagonal noise, and 2m for
    m others. The strong order is 1 if the noise commutes, and 0.5 if not.

    Choose it where g cannot be differentiated, or in `diffrax.diffeqsolve`. Elsewhere
    `SDE` converts the drift for `ItoDIRK`, which has the higher order and treats the
    added drift implicitly. The arguments are those of `ItoDIRK`.
    """

    def kicks(self, step: Step, y: Y, damp: Callable[[Y], Y]) -> Kicks:
        first, whole, error = ito_kicks(step, y, damp)
        shift = stratonovich_shift(step, y)
        return Kicks(combine((1, first), (1 / 4, shift)), add(whole, shift), error)
