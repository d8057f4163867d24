"""The exact flows of the two parts of the FitzHugh-Nagumo drift, and their splitting.

The state is y = (v, u). The parts are ((v − v³)/ε, β) and M y, with
M = [[0, −1/ε], [γ, −1]].
"""

import math
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import like, polynomial
from ..signature import gaussian_integrals, require_field
from ..stepping import Step, stored
from ._model import AbstractModelSolver, Parameters

State = Float[Array, "2"]

_SERIES_BELOW = 1 / 100
_COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(5))
_SINC_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(5))


def drift(y: State, p: Parameters) -> State:
    v, u = y
    return jnp.stack([(v - v**3 - u) / p["epsilon"], p["gamma"] * v - u + p["beta"]])


def cubic_flow(dt: Array, y: State, p: Parameters) -> State:
    v, u = y
    exponent = -2 * dt / p["epsilon"]
    squared = jnp.exp(exponent) - v * v * jnp.expm1(exponent)
    # v = 0 is a fixed point, also where the exponential underflows.
    squared = jnp.where((squared == 0) & (v == 0), 1, squared)
    return jnp.stack([v / jnp.sqrt(squared), u + p["beta"] * dt])


def linear_flow(dt: Array, y: State, p: Parameters) -> State:
    """exp(dt M) y. The square of M + I/2 is a multiple of I, as for a rotation."""
    cos, sinc = _cos_and_sinc((p["gamma"] / p["epsilon"] - 1 / 4) * dt * dt)
    return jnp.exp(-dt / 2) * (cos * y + sinc * dt * (_times_M(y, p) + y / 2))


def _times_M(y: State, p: Parameters) -> State:
    v, u = y
    return jnp.stack([-u / p["epsilon"], p["gamma"] * v - u])


def _cos_and_sinc(square: Array) -> tuple[Array, Array]:
    """cos(x) and sin(x)/x from x² of either sign, smoothly through 0."""
    small, real = abs(square) < _SERIES_BELOW, square > 0
    x = jnp.sqrt(jnp.where(small, 1, abs(square)))
    imaginary = jnp.where(real, 0, x)
    cos = jnp.where(real, jnp.cos(x), jnp.cosh(imaginary))
    sinc = jnp.where(real, jnp.sin(x), jnp.sinh(imaginary)) / x
    return (
        jnp.where(small, polynomial(_COS_SERIES, square), cos),
        jnp.where(small, polynomial(_SINC_SERIES, square), sinc),
    )


class FitzHughNagumoStrang(AbstractModelSolver):
    """Strang splitting of `models.fitzhugh_nagumo`: strong order 1.

    It follows the cubic part of the drift for h/2, the linear SDE dy = M y dt + σ dW
    for h, and the cubic part for h/2. The linear SDE's noise, ∫exp((h − r) M) σ dW,
    is expanded in W, H and K, so that it lies on the path up to O(h^(7/2)).

    Source: Buckwar, Samson, Tamborrino and Tubikanec, "A splitting method for SDEs
    with locally Lipschitz drift"; Foster, section 5.3.3.
    """

    model: ClassVar = "fitzhugh_nagumo"
    parameters: ClassVar = ("epsilon", "gamma", "beta", "sigma")
    levy_area: ClassVar[type] = diffrax.SpaceTimeTimeLevyArea
    minimal_levy_area: ClassVar[type] = diffrax.AbstractSpaceTimeTimeLevyArea

    def fields(self, y: State, p: Parameters) -> tuple[State, State]:
        return drift(y, p), jnp.broadcast_to(p["sigma"], y.shape)

    def check(self, step: Step, y: State) -> None:
        require_field(step.increment, "K", "FitzHughNagumoStrang")
        super().check(step, y)

    def advance(self, step: Step, y: State) -> tuple[State, None]:
        p, h = self.parameters_of(step, y), like(step.signed_dt, y)
        integrals = gaussian_integrals(step.increment)
        noise = jnp.zeros_like(y)
        for integral in stored((integrals.Wtt, integrals.Wt, integrals.W)):
            noise = jnp.sign(h) * _times_M(noise, p) + p["sigma"] * like(integral, y)
        y = linear_flow(h, cubic_flow(h / 2, y, p), p) + noise
        return cubic_flow(h / 2, y, p), None

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.0
