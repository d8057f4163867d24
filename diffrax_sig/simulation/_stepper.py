"""One path of an SDE under a solver, a step at a time.

Fixed steps need none of the bookkeeping in `diffrax.diffeqsolve`. A plain scan over
these steps compiles sooner, and differentiates in both modes at a few times its cost.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ._problem import AbstractSDE, forward_terms


class Carry(NamedTuple):
    y: PyTree[Array]
    solver_state: Any
    ok: Bool[Array, ""]


class Stepper(eqx.Module):
    sde: AbstractSDE
    solver: diffrax.AbstractSolver

    def start(
        self,
        t0: Float[Array, ""],
        t1: Float[Array, ""],
        path: diffrax.AbstractBrownianPath,
    ) -> Carry:
        """The state at t0, where [t0, t1] is the first step on the solver's clock."""
        terms = forward_terms(self.sde, path, self.solver)
        state = self.solver.init(terms, t0, t1, self.sde.y0, self.sde.args)
        return Carry(self.sde.y0, state, jnp.asarray(True))

    def advance(
        self,
        carry: Carry,
        t0: Float[Array, ""],
        t1: Float[Array, ""],
        path: diffrax.AbstractBrownianPath,
    ) -> Carry:
        terms = forward_terms(self.sde, path, self.solver)
        y, _, _, state, result = self.solver.step(
            terms, t0, t1, carry.y, self.sde.args, carry.solver_state, False
        )
        return Carry(y, state, carry.ok & diffrax.is_okay(result))
