"""Underdamped Langevin dynamics as a problem for `simulate` and `convergence`."""

from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from .._numerics import unpickling
from ..solvers import SORT
from ..stepping import LangevinNoise, traits_of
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
from ._problem import as_args


class LangevinSDE(AbstractParticleSDE):
    """dx = v dt, dv = −γ v dt − u ∇f(x) dt + sqrt(2γu kT) dW, on the state (x, v).

    Its stationary density is proportional to exp(−(f(x) + v²/(2u))/kT). The default
    solver is `SORT`, and `BAOAB` suits long averages. Diffrax's Langevin solvers and every
    solver for additive noise work too.

    Args:
        grad_f: The potential's gradient, as a function of (x, args).
        x0: A number, an array or a pytree of them. Its dtype sets the precision.
        t0: The start, which must not be traced.
        t1: The end, which is after t0 and must not be traced.
        v0: Shaped like x0. The default is zero.
        gamma: The friction: a number, or a number or an array for each leaf of x0.
        u: The inverse mass, in the same forms.
        kT: The temperature in the units of f, in the same forms. It may be 0.
        args: Passed to `grad_f`. New values here or in a coefficient do not recompile.
        events: As for `SDE`. Their functions take the whole state as y.
    """

    grad_f: Gradient
    y0: tuple[PyTree[Array], PyTree[Array]]
    t0: float
    t1: float
    gamma: PyTree[Array]
    u: PyTree[Array]
    kT: PyTree[Array]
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
        gamma: PyTree[ArrayLike] = 1.0,
        u: PyTree[ArrayLike] = 1.0,
        kT: PyTree[ArrayLike] = 1.0,
        args: PyTree = None,
        events: PyTree[AbstractEvent] = None,
    ):
        self.grad_f, self.y0, self.args = grad_f, as_phase(x0, v0), as_args(args)
        self.t0, self.t1 = as_forward_interval(t0, t1)
        self.gamma = as_coefficient("gamma", gamma, self.y0[0], zero_allowed=True)
        self.u = as_coefficient("u", u, self.y0[0])
        self.kT = as_coefficient("kT", kT, self.y0[0], zero_allowed=True)
        self._traced = traced_gradient(grad_f, self.y0[0], self.args)
        self.events = None if events is None else self.with_events(events).events

    __setstate__ = unpickling(kT=1.0, events=None, _traced=UNTRACED)

    @property
    def friction(self) -> PyTree[Array]:
        return self.gamma

    def terms(
        self,
        path: diffrax.AbstractBrownianPath,
        solver: diffrax.AbstractSolver | None = None,
    ) -> diffrax.MultiTerm:
        """The terms for `diffrax.diffeqsolve`, by default for a Langevin solver."""
        self._warn_if_events_are_lost(path)
        drift: Any = diffrax.UnderdampedLangevinDriftTerm(
            self.gamma, self.u, self.gradient
        )
        is_own = solver is None or traits_of(solver).langevin
        noise = LangevinNoise(self.gamma, self.u, self.kT, path, in_control=is_own)
        return diffrax.MultiTerm(drift if is_own else diffrax.ODETerm(drift.vf), noise)

    def default_solver(self, *, adaptive: bool) -> diffrax.AbstractSolver:
        return SORT()
