"""An SDE that knows its calculus and the structure of its noise."""

import typing
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._checks import as_function, describe_shapes
from .._numerics import combine
from .._tracing import fingerprint
from ._boundary import warn_if_pushed_through_zero
from ._choice import check_solver_for, default_solver_for
from ._diffusion import Diffusion, Field, Noise, NoiseTerm, Y, evaluate
from ._problem import AbstractSDE, as_args, as_interval, as_state

Calculus = Literal["ito", "stratonovich"]
_SOLVERS_OF = {
    "ito": diffrax.AbstractItoSolver,
    "stratonovich": diffrax.AbstractStratonovichSolver,
}


class SDE(AbstractSDE):
    """dy = drift(t, y, args) dt + diffusion(t, y, args) dW, from y0 at t0 to t1.

    The solution is the same under every solver: the drift is converted by autodiff to
    the calculus that the solver converges to. That costs one derivative of the
    diffusion for scalar or diagonal noise, m for m other noises, and none for additive
    noise. If t1 < t0, the Itô integral is taken in the direction of the solve. A root
    such as sqrt(maximum(y, 0)) is given the derivative 0 where it vanishes. The
    conversion cannot see a jump in the diffusion: solve such an equation with a solver of
    its own calculus, which for Itô's is `diffrax.Euler()`.

    Args:
        drift: Returns a pytree shaped like y.
        diffusion: Returns a pytree shaped like y (or of scalars) for one Brownian
            motion in each coordinate, one shaped `y.shape + (m,)` for m shared Brownian
            motions, or a lineax operator.
        y0: A number, an array or a pytree of them. Its dtype sets the precision.
        t0: The start, which must not be traced.
        t1: The end, which must not be traced.
        calculus: "ito" or "stratonovich".
        args: Passed to both fields. New floats or arrays here do not recompile; new
            Python integers do.
        commutative: Declares that g_i′ g_j = g_j′ g_i for all columns of the diffusion,
            which allows a higher order. Additive, scalar and coordinatewise diagonal
            noise is recognised without it.

    Attributes:
        noise: "additive", "scalar", "diagonal", "commutative" or "general".
    """

    drift: Field
    diffusion: Field
    y0: Y
    t0: float
    t1: float
    calculus: Calculus = eqx.field(static=True)
    args: PyTree
    noise: Noise = eqx.field(static=True)
    _form: Diffusion
    _fingerprint: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        drift: Field,
        diffusion: Field,
        y0: PyTree[ArrayLike],
        t0: float,
        t1: float,
        calculus: Calculus = "ito",
        args: PyTree = None,
        *,
        commutative: bool = False,
    ):
        self.drift = as_function("drift", drift, "t, y, args")
        self.diffusion = as_function("diffusion", diffusion, "t, y, args")
        if calculus not in typing.get_args(Calculus):
            raise ValueError(
                f'calculus must be "ito" or "stratonovich", but got {calculus!r}.'
            )
        self.y0, self.calculus, self.args = as_state(y0), calculus, as_args(args)
        self.t0, self.t1 = as_interval(t0, t1)
        t = jnp.asarray(self.t0, self.time_dtype)
        jax.eval_shape(lambda: _drift_value(drift, t, self.y0, self.args))
        form = Diffusion(diffusion, t, self.y0, self.args)
        noise = form.structure(t, self.y0, self.args)
        self.noise = "commutative" if commutative and noise == "general" else noise
        self._fingerprint = tuple(
            fingerprint(field, t, self.y0, self.args) for field in (drift, diffusion)
        )
        # The field is held once, so that its parameters are differentiated once.
        self._form = eqx.tree_at(lambda x: x.field, form, None)

    @property
    def noise_shape(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self._form.noise_shape

    def terms(
        self, path: diffrax.AbstractBrownianPath, solver: diffrax.AbstractSolver
    ) -> diffrax.MultiTerm:
        """The terms for `diffrax.diffeqsolve` from t0 to t1, in the solver's calculus."""
        diffusion = eqx.tree_at(
            lambda x: x.field, self._form, self.diffusion, is_leaf=lambda x: x is None
        )
        weight = 0.0
        if self.noise != "additive" and not isinstance(
            solver, _SOLVERS_OF[self.calculus]
        ):
            weight = self.direction * (-0.5 if self.calculus == "ito" else 0.5)
        f: Any = _Drift(self.drift, diffusion, self.noise, weight)
        g: Any = diffusion
        term = NoiseTerm
        if isinstance(solver, diffrax.ItoMilstein):
            g, term = diffusion.as_matrix, diffrax.ControlTerm
        return diffrax.MultiTerm(diffrax.ODETerm(f), term(g, path))

    def default_solver(self, *, adaptive: bool) -> diffrax.AbstractSolver:
        return default_solver_for(self.noise, self.noise_shape, adaptive=adaptive)

    def check_solver(self, solver: diffrax.AbstractSolver, *, adaptive: bool) -> None:
        check_solver_for(self.noise, solver, adaptive=adaptive)
        converts = self.calculus == "ito" and not isinstance(solver, _SOLVERS_OF["ito"])
        has_flow = getattr(solver, "noise_flow", None) is not None
        if converts and self.noise != "additive" and not has_flow:
            warn_if_pushed_through_zero(self)


class _Drift(eqx.Module):
    """The user's drift plus `weight` times Σ_j g_j′ g_j."""

    field: Field
    diffusion: Diffusion
    noise: Noise = eqx.field(static=True)
    weight: float = eqx.field(static=True)

    def __call__(self, t: ArrayLike, y: Y, args: PyTree) -> Y:
        value = _drift_value(self.field, t, y, args)
        if self.weight == 0:
            return value
        correction = self.diffusion.self_derivative(self.noise, t, y, args)
        return combine((1, value), (self.weight, correction))


def _drift_value(drift: Field, t: ArrayLike, y: Y, args: PyTree) -> Y:
    value = evaluate(drift, t, y, args)
    if jax.tree.structure(value) != jax.tree.structure(y) or any(
        f.shape not in (x.shape, ())
        for f, x in zip(jax.tree.leaves(value), jax.tree.leaves(y), strict=True)
    ):
        raise ValueError(
            f"drift must return y0's shape {describe_shapes(y)}, but returned "
            f"{describe_shapes(value)}."
        )
    return jax.tree.map(lambda f, x: jnp.broadcast_to(f, x.shape), value, y)
