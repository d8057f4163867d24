from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics import add, combine, like
from ..signature._increments import SpaceSpaceLevyArea, flatten, require_field, wedge
from ._base import Step, Y
from ._brackets import area_bracket, differentiating, noise_field
from ._flows import (
    AbstractTwoFlowSolver,
    DriftFlow,
    NoiseFlow,
)
from ._runge_kutta import ORDER_4
from ._staging import staged


class StrangLogODE(AbstractTwoFlowSolver, diffrax.AbstractStratonovichSolver):
    """Strong order 1 and weak order 2 for any Stratonovich noise, from the Lévy area.

    It follows the drift for h/2, then for unit time the ODE

        dz/du = g(z) W + Σ_{i<j} A_ij [g_i, g_j](z),    [u, v] = v′u − u′v

    and then the drift for h/2. Without flows a step costs 4 evaluations of f, 5 of g
    and 2m directional derivatives of g, for m Brownian motions. Choose it for fixed
    steps with a few noises that do not commute. f and g may depend on time.

    It needs a `BrownianGrid` with `levy_area=SpaceSpaceLevyArea`. The strong order is
    against finer solves on that grid, whose areas match the true ones in their moments
    and not path by path. There is no error estimate.

    Source: Foster, dos Reis and Strange, "High order splitting methods for SDEs
    satisfying a commutativity condition"; Foster, section 5.2.2.

    Args:
        drift_flow: `drift_flow(t, dt, y, args)` solves dy = f dt from t to t + dt,
            for the Stratonovich drift f. dt is negative in a backward solve. None
            takes a step of Ralston's method.
        noise_flow: `noise_flow(t, increment, y, args)` solves the ODE above with time
            held at t, from `increment.W` and `increment.A`. None takes a Runge-Kutta
            step, with brackets by autodiff.
    """

    drift_flow: DriftFlow | None = eqx.field(default=None, kw_only=True)
    noise_flow: NoiseFlow | None = eqx.field(default=None, kw_only=True)

    levy_area: ClassVar = SpaceSpaceLevyArea
    minimal_levy_area: ClassVar = SpaceSpaceLevyArea

    def check(self, step: Step, y: Y) -> None:
        require_field(step.increment, "A", "StrangLogODE")

    def advance(self, step: Step, y: Y) -> tuple[Y, None]:
        step = staged(step, y)
        y = self.follow_drift(step, 0, 1 / 2, y)
        if self.noise_flow is None:
            y = _log_ode(step, y)
        else:
            y = self.apply_noise_flow(step, 1 / 2, step.increment, y)
        return self.follow_drift(step, 1 / 2, 1, y), None

    def flow_increment(self, step: Step, w: PyTree[Array]) -> SpaceSpaceLevyArea:
        zeros = jax.tree.map(jnp.zeros_like, step.increment)
        A = like(wedge(flatten(w), jnp.ones_like(flatten(w))), zeros.A)
        return SpaceSpaceLevyArea(zeros.dt, w, zeros.H, zeros.K, A)

    def noise_rate(self, step: Step, increment: Any, y: Y) -> Y:
        brackets = area_bracket(step, 0, increment.A, y)
        return add(super().noise_rate(step, increment, y), brackets)

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.0


def _log_ode(step: Step, y: Y) -> Y:
    """Weak order 2 needs order 4 in g W, but only Heun's rule in the brackets."""
    noise = noise_field(step, 1 / 2, step.increment.W)
    brackets = lambda x: area_bracket(step, 1 / 2, step.increment.A, x)
    need = "StrangLogODE differentiates the diffusion"
    with differentiating(need, "pass noise_flow, or use diffrax_sig.SPaRK"):
        before = brackets(y)
    end = ORDER_4.solve(lambda _, x: add(noise(x), before), y)
    return combine((1, end), (1 / 2, brackets(end)), (-1 / 2, before))
