import math
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics import add, combine
from ..stepping import (
    ORDER_5,
    AbstractCommutativeSolver,
    AbstractTwoFlowSolver,
    DriftFlow,
    NoiseFlow,
    Step,
    Traits,
    Y,
    has_geometric_noise,
    is_additive,
    midpoint_gap,
    noise_field,
    staged,
)

_OUTER = (3 - math.sqrt(3)) / 6


class HighOrderStrang(
    AbstractTwoFlowSolver, AbstractCommutativeSolver, diffrax.AbstractAdaptiveSolver
):
    """Strong order 1.5 and weak order 2 for commutative noise, with no derivatives.

    With a = (3 − √3)/6, a step follows in turn

        the drift for a h,        the noise along W/2 + √3 H,
        the drift for √3 h/3,     the noise along W/2 − √3 H,
        the drift for a h

    Without flows that costs 6 evaluations of f and 12 of g, however many Brownian motions
    there are. g is evaluated twice if the noise is additive, or if `SDE` finds row i to
    be affine in y_i alone, as for geometric Brownian motion. Choose it where the noises
    are many, where f or g cannot be differentiated, or where exact flows keep the state
    in its domain. f and g may depend on time. The error estimate is the gap to the
    midpoint rule.

    Source: Foster, dos Reis and Strange, "High order splitting methods for SDEs
    satisfying a commutativity condition".

    Attributes:
        drift_flow: `drift_flow(t, dt, y, args)` solves dy = f dt from t to t + dt,
            for the Stratonovich drift f. dt is negative in a backward solve. None
            takes a step of Ralston's method.
        noise_flow: `noise_flow(t, increment, y, args)` solves dz/du = g(t, z) w for
            unit time, where w is `increment.W`. None takes a step of order 5.
    """

    drift_flow: DriftFlow | None = eqx.field(default=None, kw_only=True)
    noise_flow: NoiseFlow | None = eqx.field(default=None, kw_only=True)

    levy_area: ClassVar[type] = diffrax.SpaceTimeLevyArea

    @property
    def traits(self) -> Traits:
        return Traits(
            noise="commutative",
            tests_commutation=True,
            exact_drift=self.drift_flow is not None,
            weak_order=2,
            stability=5.9,
        )

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        step = staged(step, y)
        W, H = step.increment.W, step.increment.H
        early, late = (combine((1 / 2, W), (s * math.sqrt(3), H)) for s in (1, -1))
        z = self.follow_drift(step, 0, _OUTER, y)
        z = self._follow_noise(step, _OUTER, early, z)
        z = self.follow_drift(step, _OUTER, 1 - _OUTER, z)
        z = self._follow_noise(step, 1 - _OUTER, late, z)
        z = self.follow_drift(step, 1 - _OUTER, 1, z)
        return z, midpoint_gap(step, y, z)

    def _follow_noise(self, step: Step, c: float, w: PyTree[Array], y: Y) -> Y:
        if self.noise_flow is not None:
            return self.apply_noise_flow(step, c, self.flow_increment(step, w), y)
        field = noise_field(step, c, w)
        if is_additive(step, y):
            return add(y, field(y))
        if has_geometric_noise(step):
            return ORDER_5.solve_affine(field, y)
        return ORDER_5.solve(lambda _, x: field(x), y)

    def flow_increment(self, step: Step, w: PyTree[Array]) -> diffrax.BrownianIncrement:
        instant = jax.tree.map(jnp.zeros_like, step.increment.dt)
        return diffrax.BrownianIncrement(dt=instant, W=w)

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.5

    def error_order(self, terms: Any) -> float:
        return 1.5
