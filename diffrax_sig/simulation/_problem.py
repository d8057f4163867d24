"""What `simulate`, `convergence` and `mlmc` need to know of an equation."""

import abc
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import as_float, describe, is_traced, require
from .._numerics import all_finite
from ..solvers._base import MirroredField


class AbstractSDE(eqx.Module):
    """An initial value problem that is not yet tied to a Brownian path or a solver."""

    y0: eqx.AbstractVar[PyTree[Array]]
    t0: eqx.AbstractVar[float]
    t1: eqx.AbstractVar[float]
    args: eqx.AbstractVar[PyTree]
    noise_shape: eqx.AbstractVar[PyTree[jax.ShapeDtypeStruct]]

    @abc.abstractmethod
    def terms(
        self, path: diffrax.AbstractBrownianPath, solver: diffrax.AbstractSolver
    ) -> diffrax.MultiTerm:
        """Terms for which `solver` converges to this equation's solution."""

    @abc.abstractmethod
    def default_solver(self, *, adaptive: bool) -> diffrax.AbstractSolver:
        """The best method that is valid for this equation."""

    @abc.abstractmethod
    def check_solver(self, solver: diffrax.AbstractSolver, *, adaptive: bool) -> None:
        """Raise if `solver` would not converge to the solution."""

    @property
    def direction(self) -> int:
        return 1 if self.t0 < self.t1 else -1

    @property
    def time_dtype(self) -> np.dtype:
        return np.result_type(np.float32, *(y.dtype for y in jax.tree.leaves(self.y0)))

    @property
    def size(self) -> int:
        return sum(y.size for y in jax.tree.leaves(self.y0))


def forward_terms(
    sde: AbstractSDE, path: diffrax.AbstractBrownianPath, solver: diffrax.AbstractSolver
) -> diffrax.MultiTerm:
    """The terms on the solver's clock `direction` · t, on which `path` is already."""
    terms = sde.terms(path, solver)
    if sde.direction > 0:
        return terms
    fields: Any = lambda terms: [term.vector_field for term in terms.terms]
    f, g = fields(terms)
    mirrored = [MirroredField(f, negate=True), MirroredField(g, negate=False)]
    return eqx.tree_at(fields, terms, mirrored)


def check_sde(sde: Any) -> None:
    if not isinstance(sde, AbstractSDE):
        raise TypeError(
            f"sde must be a diffrax_sig.SDE, but got {describe(sde)}; write "
            "SDE(drift, diffusion, y0, t0, t1)."
        )


def as_interval(t0: Any, t1: Any) -> tuple[float, float]:
    t0, t1 = as_float("t0", t0), as_float("t1", t1)
    return require((t0, t1), t0 != t1, "t0 and t1 must be distinct", t0=t0, t1=t1)


def as_state(y0: Any, name: str = "y0") -> PyTree[Array]:
    """Real arrays of one dtype. A list of numbers is an array, not a pytree."""

    def is_numbers(x: Any) -> bool:
        return isinstance(x, list) and all(
            (isinstance(y, list) and is_numbers(y))
            or (eqx.is_array_like(y) and not np.ndim(y))
            for y in x
        )

    y0 = jax.tree.map(
        lambda x: jnp.asarray(x) if is_numbers(x) else x, y0, is_leaf=is_numbers
    )
    leaves = jax.tree.leaves(y0)
    if not leaves or any(
        not eqx.is_array_like(y) or jnp.iscomplexobj(y) for y in leaves
    ):
        raise TypeError(
            f"{name} must be a real number, an array or a pytree of them, but got "
            f"{describe(y0)}; give a complex state as its real and imaginary parts."
        )
    if not any(np.size(y) for y in leaves):
        raise ValueError(f"{name} must hold at least one number, but it is empty.")
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*leaves, float)
    dtype = np.float64 if dtype == np.float64 else np.float32
    y0 = jax.tree.map(lambda y: jnp.asarray(y, dtype), y0)
    finite = all_finite(y0)
    # A traced state that is not finite is reported with the failed paths.
    return y0 if is_traced(finite) else require(y0, finite, f"{name} must be finite")


def as_args(args: PyTree) -> PyTree:
    """Python floats become weakly typed arrays, so that new values do not recompile."""
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, args)
