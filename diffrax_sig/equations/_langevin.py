"""Underdamped Langevin dynamics as a problem for `simulate` and `convergence`."""

from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from ..solvers import SORT
from ..stepping import traits_of
from ._particle import (
    AbstractParticleSDE,
    Gradient,
    as_coefficient,
    as_forward_interval,
    as_phase,
    checked_gradient,
)
from ._problem import as_args


class LangevinSDE(AbstractParticleSDE):
    """dx = v dt, dv = −γ v dt − u ∇f(x) dt + sqrt(2γu) dW, on the state (x, v).

    Its stationary density is proportional to exp(−f(x) − v²/(2u)). The default solver is
    `SORT`. Diffrax's Langevin solvers and every solver for additive noise work too.

    Args:
        grad_f: The potential's gradient, as a function of (x, args).
        x0: A number, an array or a pytree of them. Its dtype sets the precision.
        t0: The start, which must not be traced.
        t1: The end, which is after t0 and must not be traced.
        v0: Shaped like x0. The default is zero.
        gamma: The friction: a number, or a number or an array for each leaf of x0.
        u: The inverse mass, in the same forms.
        args: Passed to `grad_f`. New values here, in `gamma` or in `u` do not recompile.
    """

    grad_f: Gradient
    y0: tuple[PyTree[Array], PyTree[Array]]
    t0: float
    t1: float
    gamma: PyTree[Array]
    u: PyTree[Array]
    args: PyTree
    _fingerprint: int = eqx.field(static=True)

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
        args: PyTree = None,
    ):
        self.grad_f, self.y0, self.args = grad_f, as_phase(x0, v0), as_args(args)
        self.t0, self.t1 = as_forward_interval(t0, t1)
        self.gamma = as_coefficient("gamma", gamma, self.y0[0], zero_allowed=True)
        self.u = as_coefficient("u", u, self.y0[0])
        self._fingerprint = checked_gradient(grad_f, self.y0[0], self.args)

    @property
    def friction(self) -> PyTree[Array]:
        return self.gamma

    def terms(
        self,
        path: diffrax.AbstractBrownianPath,
        solver: diffrax.AbstractSolver | None = None,
    ) -> diffrax.MultiTerm:
        """The terms for `diffrax.diffeqsolve`, by default for a Langevin solver."""
        drift: Any = diffrax.UnderdampedLangevinDriftTerm(
            self.gamma, self.u, self.grad_f
        )
        if solver is not None and not traits_of(solver).langevin:
            drift = diffrax.ODETerm(drift.vf)
        noise = diffrax.UnderdampedLangevinDiffusionTerm(self.gamma, self.u, path)
        return diffrax.MultiTerm(drift, noise)

    def default_solver(self, *, adaptive: bool) -> diffrax.AbstractSolver:
        return SORT()
