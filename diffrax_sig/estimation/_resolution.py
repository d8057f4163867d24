"""How many steps an equation needs, whatever the payoff shows.

Levels that are all too coarse can agree: a bounded payoff hides exploding paths, and an
implicit step wipes out a motion that it cannot follow.
"""

import math
from typing import NamedTuple

import numpy as np

from ..backend import Backend
from ..diagnostics import evidence_at_start
from ..engine import Stepper
from ..equations import AbstractSDE
from ..stepping import traits_of

# The finest of the first levels has at least this many steps.
_FEWEST, _MOST_STABLE = 4, 2**16
# Primes, whose times the levels do not share. The last needs no second compilation.
_PROBES = (61, 251, 1021, 2039)
_STEPS_A_RADIAN = 4
# The logarithm of a decay over the span that leaves nothing of an oscillation.
_DEAD = 16


class Resolution(NamedTuple):
    """From the drift's fastest mode at y0.

    Attributes:
        stable: Fewer steps than this are unstable.
        probe: The steps of a run that checks a few long ones.
        damps: The solver is stable at any step, and damps what it cannot follow.
    """

    stable: int
    probe: int
    damps: bool

    @staticmethod
    def of(sde: AbstractSDE, stepper: Stepper, backend: Backend | None) -> "Resolution":
        traits, steps = traits_of(stepper.solver), _FEWEST
        if traits.stability < math.inf:
            look = lambda steps: evidence_at_start(
                sde, stepper, steps, backend
            ).verdict(np)
            while steps < _MOST_STABLE and look(steps).unstable:
                steps *= 2
            return Resolution(steps, _PROBES[0], damps=False)
        if traits.exact_drift:
            return Resolution(steps, _PROBES[0], damps=False)
        growth, angle = evidence_at_start(sde, stepper, 1, backend)[:2]
        wanted = _STEPS_A_RADIAN * np.where(growth > -_DEAD, angle, 0).max()
        probe = next((x for x in _PROBES if not x < wanted), _PROBES[-1])
        return Resolution(steps, probe, damps=True)
