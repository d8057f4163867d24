"""Adaptive Langevin dynamics as a problem for `simulate` and `convergence`."""

import diffrax
import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import as_positive, as_scalar
from .._numerics import like, unpickling
from ..solvers import ShiftedRalston, Thermostat
from ..stepping import ThermostatDrift, ThermostatNoise
from ..tracing import Traced
from ._event import AbstractEvent
from ._particle import (
    UNTRACED,
    AbstractParticleSDE,
    Gradient,
    as_coefficient,
    as_forward_interval,
    as_phase,
    traced_gradient,
)
from ._problem import as_args, as_state


class ThermostatSDE(AbstractParticleSDE):
    """Adaptive Langevin dynamics, whose friction ξ steers the temperature to 1/β.

        dx = v/m dt
        dv = −ξ v/m dt − ∇f(x) dt + σ dW
        dξ = Σ (v²/m² − 1/(βm)) dt / ν

    The state is (x, v, ξ), where v is the momentum. Its stationary density is
    proportional to exp(−β (f(x) + Σ v²/(2m) + ν (ξ − βσ²/2)²/2)). The default solver is
    `Thermostat`, and `ShiftedRalston` for adaptive steps. Source: Foster, section 6.

    Args:
        grad_f: The potential's gradient, as a function of (x, args).
        x0: A number, an array or a pytree of them. Its dtype sets the precision.
        t0: The start, which must not be traced.
        t1: The end, which is after t0 and must not be traced.
        v0: Shaped like x0. The default is zero.
        xi0: The first friction. The default is its stationary mean, βσ²/2.
        sigma: The strength of the noise.
        beta: The inverse temperature.
        nu: The inertia of the friction.
        mass: A number, or a number or an array for each leaf of x0.
        args: Passed to `grad_f`.
        events: As for `SDE`. Their functions take the whole state as y.
    """

    grad_f: Gradient
    y0: tuple[PyTree[Array], PyTree[Array], Array]
    t0: float
    t1: float
    sigma: Array
    beta: Array
    nu: Array
    mass: PyTree[Array]
    args: PyTree
    events: PyTree[AbstractEvent]
    _traced: Traced = eqx.field(static=True, repr=False)

    def __init__(
        self,
        grad_f: Gradient,
        x0: PyTree[ArrayLike],
        t0: float,
        t1: float,
        *,
        v0: PyTree[ArrayLike] | None = None,
        xi0: ArrayLike | None = None,
        sigma: ArrayLike = 1.0,
        beta: ArrayLike = 1.0,
        nu: ArrayLike = 1.0,
        mass: PyTree[ArrayLike] = 1.0,
        args: PyTree = None,
        events: PyTree[AbstractEvent] = None,
    ):
        x, v = as_phase(x0, v0)
        leaf = jax.tree.leaves(x)[0]
        self.grad_f, self.args = grad_f, as_args(args)
        self.t0, self.t1 = as_forward_interval(t0, t1)
        self.sigma = like(as_positive("sigma", sigma), leaf)
        self.beta = like(as_positive("beta", beta), leaf)
        self.nu = like(as_positive("nu", nu), leaf)
        self.mass = as_coefficient("mass", mass, x)
        xi0 = self.beta * self.sigma**2 / 2 if xi0 is None else as_scalar("xi0", xi0)
        self.y0 = x, v, like(as_state(xi0, "xi0"), leaf)
        self._traced = traced_gradient(grad_f, self.y0[0], self.args)
        self.events = None if events is None else self.with_events(events).events

    __setstate__ = unpickling(events=None, _traced=UNTRACED)

    def terms(
        self,
        path: diffrax.AbstractBrownianPath,
        solver: diffrax.AbstractSolver | None = None,
    ) -> diffrax.MultiTerm:
        """The terms for `diffrax.diffeqsolve`, which are the same for every solver."""
        self._warn_if_events_are_lost(path)
        drift = ThermostatDrift(self.gradient, self.mass, self.beta, self.nu)
        noise = ThermostatNoise(self.sigma, path)
        return diffrax.MultiTerm(diffrax.ODETerm(drift), noise)

    def default_solver(self, *, adaptive: bool) -> diffrax.AbstractSolver:
        return ShiftedRalston() if adaptive else Thermostat()
