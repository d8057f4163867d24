"""The forms that a user's diffusion takes, and the Itô-Stratonovich correction."""

from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import describe_shapes
from .._numerics import add, like
from ..backend import well_scaled
from ..stepping import ReadField, differentiating, size, sum_over, unit
from ..tracing import TracedFunction
from ._fields import Y, evaluate

Form = Literal["diagonal", "matrix", "operator"]

# Up to this many columns, a sum of products fuses with the step and beats a dot product.
_UNROLLED_COLUMNS = 8


def form_of(value: Any, y: Y) -> tuple[Form, PyTree[jax.ShapeDtypeStruct]]:
    """How to read a value of the diffusion, and the shape of its real noise."""
    real = lambda x, shape: jax.ShapeDtypeStruct(shape, jnp.finfo(x.dtype).dtype)
    alike = lambda tree: jax.tree.map(lambda x: real(x, x.shape), tree)
    if isinstance(value, lx.AbstractLinearOperator):
        if describe_shapes(value.out_structure()) == describe_shapes(y):
            return "operator", alike(value.in_structure())
        value = value.out_structure()
    elif jax.tree.structure(value) == jax.tree.structure(y):
        pairs = list(zip(jax.tree.leaves(value), jax.tree.leaves(y), strict=True))
        if all(g.shape in (x.shape, ()) for g, x in pairs):
            return "diagonal", alike(y)
        columns = pairs[0][0].shape[-1:]
        if all(g.shape == x.shape + columns for g, x in pairs):
            return "matrix", real(pairs[0][1], columns)
    raise ValueError(
        f"diffusion must return y0's shape {describe_shapes(y)} for diagonal noise, "
        "or that with a last axis for the Brownian motions, but returned "
        f"{describe_shapes(value)}."
    )


def as_operator(form: Form, value: Any, y: Y) -> Any:
    """A value of the diffusion, in a form that `diffrax.ControlTerm` reads as intended."""
    if form != "diagonal":
        return value
    value = jax.tree.map(lambda g, x: jnp.broadcast_to(g, x.shape), value, y)
    if isinstance(value, jax.Array) and value.ndim == 0:
        return value
    return lx.DiagonalLinearOperator(value)


def product(value: Any, w: PyTree[Array]) -> Y:
    if isinstance(value, lx.AbstractLinearOperator):
        cast = lambda x, wanted: x.astype(wanted.dtype)
        return value.mv(jax.tree.map(cast, w, value.in_structure()))

    def leaf(g: Array) -> Array:
        v = like(w, g)
        if v.ndim == 1 and 0 < v.size <= _UNROLLED_COLUMNS:
            return add(*(g[..., j] * v[j] for j in range(v.size)))
        return jnp.tensordot(g, v, axes=v.ndim)

    return jax.tree.map(leaf, value)


class Diffusion(ReadField):
    field: TracedFunction
    form: Form = eqx.field(static=True)
    noise_shape: PyTree[jax.ShapeDtypeStruct] = eqx.field(static=True)

    def __call__(self, t: ArrayLike, y: Y, args: PyTree) -> Any:
        value = evaluate(self.field, t, y, args)
        return as_operator(self.form, value, y)

    def times(self, t: ArrayLike, y: Y, args: PyTree, w: PyTree[Array]) -> Y:
        return product(self(t, y, args), w)

    def as_matrix(self, t: ArrayLike, y: Y, args: PyTree) -> PyTree:
        """The dense form, for Diffrax's Milstein solvers."""
        return jax.jacfwd(lambda w: self.times(t, y, args, w))(self._filled(0))

    def _filled(self, value: int) -> PyTree[Array]:
        return jax.tree.map(
            lambda x: jnp.full(x.shape, value, x.dtype), self.noise_shape
        )

    def self_derivative(self, t: ArrayLike, y: Y, args: PyTree) -> Y:
        """Σ_j g_j′ g_j, which is twice the Itô drift minus the Stratonovich drift."""

        def along(w: PyTree[Array]) -> Y:
            column = lambda x: self.times(t, x, args, w)
            return jax.jvp(column, (y,), (column(y),))[1]

        ones, is_real = self._filled(1), not jnp.iscomplexobj(jax.tree.leaves(y)[0])
        with differentiating(
            "The drift is converted between Itô and Stratonovich",
            "use a solver of the SDE's own calculus",
        ):
            if size(ones) == 1 or self.reading.coordinatewise:
                return along(ones)
            if self.reading.rowwise and self.form == "matrix" and is_real:
                # Row i depends on y_i alone, so one derivative serves every column.
                everywhere = jax.tree.map(jnp.ones_like, y)
                g, slopes = jax.jvp(lambda x: self(t, x, args), (y,), (everywhere,))
                return product(jax.tree.map(jnp.multiply, g, well_scaled(slopes)), ones)
            return sum_over(size(ones), lambda j: along(unit(ones, j)), y)


class NoiseTerm(diffrax.ControlTerm):
    """A `ControlTerm` whose small products stay elementwise, and conjugate nothing."""

    def prod(self, vf: Any, control: PyTree[Array]) -> Y:
        return product(vf, control)
