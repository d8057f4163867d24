"""What the baselines that need no area share."""

from typing import Any, ClassVar

import diffrax

from ..solvers._base import AbstractSignatureSolver, Step, Y


class AbstractIncrementSolver(AbstractSignatureSolver):
    """A first order method that reads W alone."""

    levy_area: ClassVar = diffrax.BrownianIncrement
    minimal_levy_area: ClassVar = diffrax.AbstractBrownianIncrement

    def check(self, step: Step, y: Y) -> None:
        """Every Brownian path has W."""

    def order(self, terms: Any) -> int:
        return 1

    def strong_order(self, terms: Any) -> float:
        return 1.0
