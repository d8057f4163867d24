from typing import Any, ClassVar

import diffrax

from .._numerics import add
from ..stepping import AbstractAdditiveSolver, Step, Traits, Y, additive_noise


class ShiftedEuler(AbstractAdditiveSolver):
    """Strong order 1 for additive noise, from one drift evaluation a step.

        y' = y + h f(y + g (W/2 + H)) + g W

    The shift removes the h^(3/2) term from Euler's local error; on the noisy
    oscillator that leaves 0.3 of Euler's global error. Choose it where the drift is
    costly or not smooth, and `ShiftedRalston` otherwise. f and g may depend on time;
    f is evaluated at the middle of the step. There is no error estimate.

    Source: Foster, dos Reis and Strange, "High order splitting methods for SDEs
    satisfying a commutativity condition"; Foster, section 5.3.2.
    """

    levy_area: ClassVar[type] = diffrax.SpaceTimeLevyArea
    traits: ClassVar[Traits] = Traits(noise="additive")

    def advance(self, step: Step, y: Y) -> tuple[Y, None]:
        early, late = additive_noise(step, y)
        return add(y, add(step.drift(1 / 2, add(y, early)), early, late)), None

    def order(self, terms: Any) -> int:
        return 1

    def strong_order(self, terms: Any) -> float:
        return 1.0
