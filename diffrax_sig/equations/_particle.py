"""What the equations of a particle in a potential share."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._checks import describe_shapes, require
from .._numerics import like, replaced
from ..stepping import (
    Noise,
    gradient_leaves,
    name_of,
    per_leaf,
    require_sign,
    unwrapped,
)
from ..tracing import Traced, TracedFunction
from ._fields import as_field, explained
from ._problem import AbstractSDE, Calculus, as_interval, as_state

Gradient = Callable[[PyTree[Array], PyTree], PyTree[Array]]


class AbstractParticleSDE(AbstractSDE):
    """An SDE whose state starts with (x, v), with additive noise in v alone."""

    grad_f: eqx.AbstractVar[Gradient]
    _traced: eqx.AbstractVar[Traced]
    calculus: ClassVar[Calculus] = "ito"
    noise: ClassVar[Noise] = "additive"
    reading: ClassVar[None] = None
    is_particle: ClassVar[bool] = True

    @property
    def noise_shape(self) -> PyTree[jax.ShapeDtypeStruct]:
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.y0[0]
        )

    @property
    def gradient(self) -> TracedFunction:
        """`grad_f` as it was when the equation was made."""
        return TracedFunction(self.grad_f, self._traced)

    def up_to_date(self) -> "AbstractParticleSDE":
        if (gradient := self.gradient).fits(self.y0[0], self.args):
            return self._with_fit_events()
        traced = traced_gradient(gradient.function, self.y0[0], self.args)
        new = replaced(self, grad_f=gradient.function, _traced=traced)
        return new._with_fit_events()

    def without_breaks(self) -> "AbstractParticleSDE":
        return replaced(self, grad_f=self.gradient)

    def check_solver(self, solver: diffrax.AbstractSolver, *, adaptive: bool) -> None:
        # The noise is additive, so the calculus does not matter.
        if isinstance(
            unwrapped(solver), diffrax.ItoMilstein | diffrax.StratonovichMilstein
        ):
            raise ValueError(
                f"{name_of(solver)} is Euler's method when the noise is additive; use "
                "diffrax.Euler(), or leave solver=None to have a better one chosen."
            )


def as_forward_interval(t0: Any, t1: Any) -> tuple[float, float]:
    t0, t1 = as_interval(t0, t1)
    expected = "t1 must be after t0 (diffrax.diffeqsolve can run the terms backwards)"
    return require((t0, t1), t0 < t1, expected, t0=t0, t1=t1)


def as_phase(x0: Any, v0: Any) -> tuple[PyTree[Array], PyTree[Array]]:
    """A position, and a velocity of its shapes and dtype that is zero by default."""
    x0 = as_state(x0, "x0")
    v0 = jax.tree.map(jnp.zeros_like, x0) if v0 is None else as_state(v0, "v0")
    if describe_shapes(v0) != describe_shapes(x0):
        raise ValueError(
            f"v0 must have x0's shape {describe_shapes(x0)}, but got "
            f"{describe_shapes(v0)}."
        )
    return x0, jax.tree.map(like, v0, x0)


def as_coefficient(
    name: str, value: Any, x0: PyTree[Array], *, zero_allowed: bool = False
) -> PyTree[Array]:
    """A positive number or array for each leaf of x0."""
    leaves = per_leaf(name, as_state(value, name), x0)
    leaves = require_sign(name, leaves, zero_allowed=zero_allowed)
    return jax.tree.structure(x0).unflatten(leaves)


def traced_gradient(grad_f: Any, x: PyTree[Array], args: PyTree) -> Traced:
    """The trace of `grad_f`, if it is a gradient at x."""
    as_field("grad_f", grad_f, "x, args")
    return TracedFunction.of("grad_f", grad_f, x, args, call=_gradient).traced


def _gradient(grad_f: Gradient, x: PyTree[Array], args: PyTree) -> PyTree[Array]:
    leaves = gradient_leaves(functools.partial(explained, "grad_f", grad_f), x, args)
    return jax.tree.structure(x).unflatten(leaves)


# For a pickle from before traces were kept.
UNTRACED = Traced.unfit(_gradient)
