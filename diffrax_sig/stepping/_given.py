"""The `given` option of the solvers that estimate the space-space-time area."""

import diffrax
import equinox as eqx

from ..signature import Given, Increment, SwingLevyArea, check_given, resolve_given
from ._base import AbstractSignatureSolver, Step, Y


class AbstractGivenSolver(AbstractSignatureSolver):
    given: eqx.AbstractVar[Given | None]

    def __check_init__(self) -> None:
        check_given(self.given)

    @property
    def levy_area(self) -> type[Increment]:
        if self.given == "WH":
            return diffrax.SpaceTimeLevyArea
        return SwingLevyArea if self.given == "WHn" else diffrax.SpaceTimeTimeLevyArea

    def conditioning(self, step: Step) -> Given:
        return resolve_given(step.increment, self.given, type(self).__name__)

    def check(self, step: Step, y: Y) -> None:
        self.conditioning(step)
        super().check(step, y)
