import math
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp

from .._numerics import combine, safe_sqrt
from ..signature import flatten
from ..stepping import Step, Traits, Y
from ._increment_only import AbstractIncrementSolver


class TamedEuler(AbstractIncrementSolver, diffrax.AbstractItoSolver):
    """Euler-Maruyama with the drift's step kept below 1, so that it cannot explode.

        y' = y + h f/(1 + h |f|) + g W

    The strong order is 0.5, or 1 for additive noise, also for drifts such as −y³ under
    which Euler's moments diverge. |f| is the Euclidean norm over the whole state.

    Source: Hutzenthaler, Jentzen and Kloeden, "Strong convergence of an explicit
    numerical method for SDEs with nonglobally Lipschitz continuous coefficients";
    Foster, section 5.3.3.
    """

    traits: ClassVar[Traits] = Traits(stability=math.inf)

    def advance(self, step: Step, y: Y) -> tuple[Y, None]:
        drift, noise = step.drift(0, y), step.diffusion(0, y)(step.increment.W)
        length = safe_sqrt(jnp.sum(abs(flatten(drift)) ** 2))
        return combine((1, y), (1 / (1 + length), drift), (1, noise)), None

    def strong_order(self, terms: Any) -> float:
        return 0.5
