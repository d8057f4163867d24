from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics import add, combine, like
from ..signature import SpaceSpaceLevyArea, flatten, require_field, wedge
from ..stepping import (
    ORDER_4,
    AbstractTwoFlowSolver,
    DriftFlow,
    NoiseFlow,
    Step,
    Traits,
    Y,
    area_bracket,
    bracket,
    differentiating,
    noise_field,
    reading_of,
    staged,
)
from ..tracing import read_field


class StrangLogODE(AbstractTwoFlowSolver, diffrax.AbstractStratonovichSolver):
    """Strong order 1 and weak order 2 for any Stratonovich noise, from the Lévy area.

    It follows the drift for h/2, then for unit time the ODE

        dz/du = g W + Σ_{i<j} A_ij [g_i, g_j] + [g H, [g H, g W]]

    and then the drift for h/2, where [u, v] = v′u − u′v. The last term is ours. Given
    W its mean is h Σ_j [g_j, [g_j, g W]]/12, like that of the third level of the
    log-signature. Without it the weak order is 1 unless that sum vanishes, as it does
    in Heston's model. Near a square root's zero it grows like y^(−3/2), so on a diffusion
    with a root it is left out wherever it exceeds the terms of first order.

    Without flows a step costs 4 evaluations of f, 4 of g, 2m directional derivatives
    of g for m Brownian motions, and one double bracket. Choose it for fixed steps with
    a few noises that do not commute. f and g may depend on time.

    It needs a `BrownianGrid` with `levy_area=SpaceSpaceLevyArea`. The strong order is
    against finer solves on that grid, whose areas match the true ones in their moments
    and not path by path. There is no error estimate.

    Source: Foster, dos Reis and Strange, "High order splitting methods for SDEs
    satisfying a commutativity condition"; Foster, section 5.2.2.

    Attributes:
        drift_flow: `drift_flow(t, dt, y, args)` solves dy = f dt from t to t + dt,
            for the Stratonovich drift f. dt is negative in a backward solve. None
            takes a step of Ralston's method.
        noise_flow: `noise_flow(t, increment, y, args)` solves the ODE above with time
            held at t, from `increment.W`, `.H` and `.A`. The last term may be left
            out where its mean vanishes. None takes a Runge-Kutta step, with brackets
            by autodiff.
    """

    drift_flow: DriftFlow | None = eqx.field(default=None, kw_only=True)
    noise_flow: NoiseFlow | None = eqx.field(default=None, kw_only=True)

    levy_area: ClassVar[type] = SpaceSpaceLevyArea
    minimal_levy_area: ClassVar[type] = SpaceSpaceLevyArea

    @property
    def traits(self) -> Traits:
        return Traits(
            derivatives=2 if self.noise_flow is None else 0,
            exact_drift=self.drift_flow is not None,
            weak_order=2,
            stability=4.0,
        )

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
    """Weak order 2 needs order 4 in g W, but only the midpoint rule in the brackets."""
    W, H, A = step.increment.W, step.increment.H, step.increment.A
    gW, gH = noise_field(step, 1 / 2, W), noise_field(step, 1 / 2, H)
    first = gW(y)
    need = "StrangLogODE differentiates the diffusion twice"
    with differentiating(need, "pass noise_flow, or use diffrax_sig.SPaRK"):
        slope = add(first, area_bracket(step, 1 / 2, A, y))
        middle = combine((1, y), (1 / 2, slope))
        double = bracket(gH, lambda x: bracket(gH, gW, x), middle)
        if _has_root(step, y):
            double = jax.tree.map(_if_small, double, first, gW(middle), gH(middle))
        brackets = add(area_bracket(step, 1 / 2, A, middle), double)
    field = lambda _, x: add(gW(x), brackets)
    return add(y, ORDER_4.change(ORDER_4.slopes(field, y, add(first, brackets))))


def _has_root(step: Step, y: Y) -> bool:
    field = noise_field(step, 1 / 2, step.increment.W)
    read = lambda: read_field(lambda t, x, _: field(x), None, y, None)
    return "root" in (reading_of(step.noise_term) or read()).in_state


def _if_small(double: Array, start: Array, middle: Array, gH: Array) -> Array:
    """A series says nothing once its third term passes its first."""
    first = jnp.maximum(jnp.maximum(abs(start), abs(middle)), 12**0.5 * abs(gH))
    return jnp.where(abs(double) > first, 0, double)
