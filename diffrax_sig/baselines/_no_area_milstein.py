from typing import Any, ClassVar

import diffrax

from .._numerics import combine
from ..stepping import Step, Traits, Y, derivative, noise_field
from ._increment_only import AbstractIncrementSolver


class NoAreaMilstein(AbstractIncrementSolver, diffrax.AbstractStratonovichSolver):
    """Milstein's method with the Lévy area left out, for any noise.

        y' = y + h f + g W + (g W)′(g W)/2,    f the Stratonovich drift

    The strong order is 0.5, or 1 if the noise commutes, and the weak order is 1.
    This is the step of `diffrax.StratonovichMilstein`, which claims order 1 and which
    `simulate` therefore refuses on noise that does not commute.

    Source: Giles and Szpruch, "Antithetic multilevel Monte Carlo estimation for
    multi-dimensional SDEs without Lévy area simulation"; Foster, section 5.2.2.
    """

    traits: ClassVar[Traits] = Traits(derivatives=1)

    def advance(self, step: Step, y: Y) -> tuple[Y, None]:
        field = noise_field(step, 0, step.increment.W)
        noise, bend = derivative(field, y, field(y))
        return combine((1, y), (1, step.drift(0, y)), (1, noise), (1 / 2, bend)), None

    def strong_order(self, terms: Any) -> float:
        return 0.5
