"""What the baselines that need no area share."""

from typing import Any, ClassVar

import diffrax

from ..stepping import AbstractSignatureSolver, Step, Y


class AbstractIncrementSolver(AbstractSignatureSolver):
    """A first order method that reads W alone, unless a subclass asks for more."""

    levy_area: ClassVar[type] = diffrax.BrownianIncrement
    minimal_levy_area: ClassVar[type] = diffrax.AbstractBrownianIncrement

    def check(self, step: Step, y: Y) -> None:
        if self.minimal_levy_area is not diffrax.AbstractBrownianIncrement:
            super().check(step, y)

    def order(self, terms: Any) -> int:
        return 1

    def strong_order(self, terms: Any) -> float:
        return 1.0
