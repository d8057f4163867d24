"""The forms that a user's diffusion takes, and the Itô-Stratonovich correction."""

from collections.abc import Callable
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import describe, describe_shapes
from .._numerics import add, like
from .._tracing import depends_on, is_coordinatewise
from ..solvers._brackets import differentiating, size, sum_over, unit
from ..solvers._roots import with_flat_roots

Y = PyTree[Array]
Field = Callable[[Any, Y, PyTree], PyTree]
Noise = Literal["additive", "scalar", "diagonal", "commutative", "general"]

# Up to this many columns, a sum of products fuses with the step and beats a dot product.
_UNROLLED_COLUMNS = 8


class Diffusion(eqx.Module):
    """A user's diffusion, in a form that `diffrax.ControlTerm` reads as intended."""

    field: Field
    form: Literal["diagonal", "matrix", "operator"] = eqx.field(static=True)
    noise_shape: PyTree[jax.ShapeDtypeStruct] = eqx.field(static=True)

    def __init__(self, field: Field, t: Array, y: Y, args: PyTree):
        self.field = field
        value = eqx.filter_eval_shape(evaluate, field, t, y, args)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), y)
        if isinstance(value, lx.AbstractLinearOperator):
            self.form, self.noise_shape = "operator", value.in_structure()
            value = value.out_structure()
            if describe_shapes(value) == describe_shapes(y):
                return
        elif jax.tree.structure(value) == jax.tree.structure(y):
            pairs = list(zip(jax.tree.leaves(value), jax.tree.leaves(y), strict=True))
            if all(g.shape in (x.shape, ()) for g, x in pairs):
                self.form, self.noise_shape = "diagonal", state
                return
            columns = pairs[0][0].shape[-1:]
            if all(g.shape == x.shape + columns for g, x in pairs):
                self.form = "matrix"
                self.noise_shape = jax.ShapeDtypeStruct(columns, pairs[0][1].dtype)
                return
        raise ValueError(
            f"diffusion must return y0's shape {describe_shapes(y)} for diagonal noise, "
            "or that with a last axis for the Brownian motions, but returned "
            f"{describe_shapes(value)}."
        )

    def __call__(self, t: ArrayLike, y: Y, args: PyTree) -> Any:
        value = evaluate(self.field, t, y, args)
        if self.form != "diagonal":
            return value
        value = jax.tree.map(lambda g, x: jnp.broadcast_to(g, x.shape), value, y)
        if isinstance(value, jax.Array) and value.ndim == 0:
            return value
        return lx.DiagonalLinearOperator(value)

    def times(self, t: ArrayLike, y: Y, args: PyTree, w: PyTree[Array]) -> Y:
        return _product(self(t, y, args), w)

    def as_matrix(self, t: ArrayLike, y: Y, args: PyTree) -> PyTree:
        """The dense form, for Diffrax's Milstein solvers."""
        return jax.jacfwd(lambda w: self.times(t, y, args, w))(self._filled(0))

    def _filled(self, value: int) -> PyTree[Array]:
        return jax.tree.map(
            lambda x: jnp.full(x.shape, value, x.dtype), self.noise_shape
        )

    def structure(self, t: Array, y: Y, args: PyTree) -> Noise:
        """The narrowest class of noise that tracing can prove."""
        total = lambda x: self.times(t, x, args, self._filled(1))
        if not depends_on(total, y):
            return "additive"
        if size(self.noise_shape) == 1:
            return "scalar"
        value = eqx.filter_eval_shape(self, t, y, args)
        if isinstance(value, lx.DiagonalLinearOperator) and is_coordinatewise(
            lambda x: self(t, x, args).diagonal, y
        ):
            return "diagonal"
        return "general"

    def self_derivative(self, noise: Noise, t: ArrayLike, y: Y, args: PyTree) -> Y:
        """Σ_j g_j′ g_j, which is twice the Itô drift minus the Stratonovich drift."""

        def along(w: PyTree[Array]) -> Y:
            column = lambda x: self.times(t, x, args, w)
            return jax.jvp(column, (y,), (column(y),))[1]

        ones = self._filled(1)
        with differentiating(
            "The drift is converted between Itô and Stratonovich",
            "use a solver of the SDE's own calculus",
        ):
            if noise in ("scalar", "diagonal"):
                return along(ones)
            return sum_over(size(ones), lambda j: along(unit(ones, j)), y)


class NoiseTerm(diffrax.ControlTerm):
    """A `ControlTerm` whose small products stay elementwise."""

    def prod(self, vf: Any, control: PyTree[Array]) -> Y:
        return _product(vf, control)


def _product(value: Any, w: PyTree[Array]) -> Y:
    if isinstance(value, lx.AbstractLinearOperator):
        return value.mv(w)

    def leaf(g: Array) -> Array:
        if w.ndim == 1 and 0 < w.size <= _UNROLLED_COLUMNS:
            return add(*(g[..., j] * w[j] for j in range(w.size)))
        return jnp.tensordot(g, w, axes=w.ndim)

    return jax.tree.map(leaf, value)


def evaluate(field: Field, t: ArrayLike, y: Y, args: PyTree) -> Any:
    """A user's field, as an operator or as arrays in the state's dtype."""
    rest = None

    def arrays(y: Y) -> PyTree[Array]:
        nonlocal rest
        value = field(t, y, args)
        if isinstance(y, jax.Array) and isinstance(value, list | tuple):
            value = jnp.asarray(value)
        if not isinstance(value, lx.AbstractLinearOperator):
            value = jax.tree.map(lambda x: like(_real(x), jax.tree.leaves(y)[0]), value)
        value, rest = eqx.partition(value, eqx.is_array)
        return value

    return eqx.combine(with_flat_roots(arrays, y), rest)


def _real(x: Any) -> ArrayLike:
    if not eqx.is_array_like(x) or jnp.iscomplexobj(x):
        raise TypeError(
            f"drift and diffusion must return real numbers, but one gave {describe(x)}; "
            "give a complex state as its real and imaginary parts."
        )
    return x
