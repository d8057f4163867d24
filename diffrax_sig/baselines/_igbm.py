"""Closed-form steps for IGBM, dy = a (b − y) dt + σ y dW.

Throughout, ã = a + σ²/2, z = σW − ã h, c = a b h and φ(z) = (exp(z) − 1)/z.
"""

import abc
import math
import typing
from typing import Any, ClassVar, Literal

import diffrax
import equinox as eqx
from jaxtyping import Array

from .._numerics import like, safe_divide
from ..signature import Given, Increment, space_space_time_mean
from ..stepping import AbstractGivenSolver, Step, Traits
from ._exponential import exp, phi
from ._increment_only import AbstractIncrementSolver
from ._model import AbstractModelSolver, Parameters

Scheme = Literal["L1", "L2", "S1", "S2"]

_GAUSS_LEGENDRE = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 4 / 9), (0.5 + 0.15**0.5, 5 / 18))


class AbstractIGBMSolver(AbstractModelSolver):
    """y' = exp(z) y + c w, where each method has a weight w of its own."""

    model: ClassVar = "igbm"
    parameters: ClassVar = ("a", "b", "sigma")

    @abc.abstractmethod
    def weight(self, step: Step, z: Array, sigma: Array) -> Array:
        """An estimate of the mean over the step of the growth from then to its end."""

    def fields(self, y: Array, p: Parameters) -> tuple[Array, Array]:
        return p["a"] * (p["b"] - y) - p["sigma"] ** 2 / 2 * y, p["sigma"] * y

    def advance(self, step: Step, y: Array) -> tuple[Array, None]:
        a, b, sigma = self.parameters_of(step, y).values()
        h = like(step.signed_dt, y)
        z = sigma * like(step.increment.W, y) - (a + sigma**2 / 2) * h
        return exp(z) * y + a * b * h * self.weight(step, z, sigma), None


class IGBMLogODE(AbstractGivenSolver, AbstractIGBMSolver):
    """The log-ODE step for `models.igbm` in closed form: strong order 1.5, weak order 2.

        y' = exp(z) y + a b φ(z) (h − σ h H + σ² L)

    Here z = σW − (a + σ²/2) h, φ(z) = (exp(z) − 1)/z, and L is the conditional mean of
    the space-space-time area. It costs one exponential, and is the fastest way to
    solve IGBM. Source: Foster, Lyons and Oberhauser, "An optimal polynomial
    approximation of Brownian motion", for "WH"; Foster, section 5.3.1.

    Attributes:
        given: "WH", "WHn" or "WHK". None takes the most that the path offers.
    """

    given: Given | None = eqx.field(static=True, default=None)
    traits: ClassVar[Traits] = Traits(exact_drift=True, weak_order=2)

    def weight(self, step: Step, z: Array, sigma: Array) -> Array:
        given = self.conditioning(step)
        L = like(space_space_time_mean(step.increment, given, diagonal=True), z)
        per_h = like(safe_divide(1, abs(step.signed_dt)), z)
        return phi(z) * (1 - sigma * like(step.increment.H, z) + sigma**2 * per_h * L)

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.5


class IGBMParabolaODE(AbstractIGBMSolver):
    """`models.igbm` along the parabola that has the path's W and H: order 1.

        y' = exp(z) y + a b h ∫ exp(z (1 − u) − 6σH u (1 − u)) du    over [0, 1]

    z is as in `IGBMLogODE`, and the integral takes three Gauss-Legendre nodes.
    Source: Foster, section 5.3.1.
    """

    levy_area: ClassVar[type] = diffrax.SpaceTimeLevyArea

    def weight(self, step: Step, z: Array, sigma: Array) -> Array:
        bulge = 6 * sigma * like(step.increment.H, z)
        terms = [w * exp((1 - u) * (z - u * bulge)) for u, w in _GAUSS_LEGENDRE]
        return sum(terms[1:], terms[0])

    def order(self, terms: Any) -> int:
        return 1

    def strong_order(self, terms: Any) -> float:
        return 1.0


class IGBMLinearODE(AbstractIGBMSolver, AbstractIncrementSolver):
    """`models.igbm` along a straight line, after Wong and Zakai: order 1.

        y' = exp(z) y + a b h φ(z)

    z and φ are as in `IGBMLogODE`. Source: Foster, section 5.3.1.
    """

    def weight(self, step: Step, z: Array, sigma: Array) -> Array:
        return phi(z)


class IGBMSplitting(AbstractIGBMSolver, AbstractIncrementSolver):
    """Lie-Trotter and Strang splittings of `models.igbm`: order 1.

    They alternate between geometric Brownian motion, which multiplies y by G = exp(z)
    with z as in `IGBMLogODE`, and adding c = a b h:

        "L1":  y' = G (y + c)              "S1":  y' = G (y + c/2) + c/2
        "L2":  y' = G y + c                "S2":  y' = G2 (G1 y + c)

    G1 and G2 belong to the two half steps. Their increments are taken as W/2 ± √3 H,
    which have the right joint law and need no second query of the path.

    Source: Tubikanec, Tamborrino, Lansky and Buckwar, "Qualitative properties of
    different numerical methods for the inhomogeneous geometric Brownian motion";
    Foster, section 5.3.1.

    Attributes:
        scheme: "L1", "L2", "S1" or "S2".
    """

    scheme: Scheme = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.scheme not in typing.get_args(Scheme):
            raise ValueError(
                f'scheme must be "L1", "L2", "S1" or "S2", but got {self.scheme!r}.'
            )

    @property
    def levy_area(self) -> type[Increment]:
        needs_H = self.scheme == "S2"
        return diffrax.SpaceTimeLevyArea if needs_H else diffrax.BrownianIncrement

    @property
    def minimal_levy_area(self) -> type[Increment]:
        if self.scheme == "S2":
            return diffrax.AbstractSpaceTimeLevyArea
        return diffrax.AbstractBrownianIncrement

    def weight(self, step: Step, z: Array, sigma: Array) -> Array:
        if self.scheme == "S2":
            return exp(z / 2 - math.sqrt(3) * sigma * like(step.increment.H, z))
        early = {"L1": 1, "L2": 0, "S1": 1 / 2}[self.scheme]
        return early * exp(z) + (1 - early)
