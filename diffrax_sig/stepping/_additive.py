"""What the solvers for additive noise share."""

from typing import ClassVar

import diffrax

from .._numerics import combine
from ._base import AbstractSignatureSolver, Step, Y
from ._structure import is_additive
from ._traits import Traits


class AbstractAdditiveSolver(
    AbstractSignatureSolver,
    diffrax.AbstractItoSolver,
    diffrax.AbstractStratonovichSolver,
):
    """A solver for dy = f(t, y) dt + g(t) dW, where the two calculi agree."""

    traits: ClassVar[Traits] = Traits(noise="additive", weak_order=2)

    def check(self, step: Step, y: Y) -> None:
        super().check(step, y)
        if not is_additive(step, y):
            raise ValueError(
                f"{type(self).__name__} needs additive noise, but the diffusion depends "
                "on the state; use diffrax_sig.LogODE if the noise commutes and "
                "diffrax_sig.SPaRK otherwise (or write a constant with jnp.ones_like(y) "
                "in place of arithmetic on y)."
            )


def additive_noise(step: Step, y: Y) -> tuple[Y, Y]:
    """∫g dW over the step as two parts: g(t0)(W/2 + H) and g(t1)(W/2 − H).

    Their sum is exact where g is linear in time. The first is also the mean
    displacement by the noise during the step.
    """
    W, H = step.increment.W, step.increment.H
    early = step.diffusion(0, y)(combine((0.5, W), (1, H)))
    return early, step.diffusion(1, y)(combine((0.5, W), (-1, H)))
