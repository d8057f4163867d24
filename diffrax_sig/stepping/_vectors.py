"""A state as one real vector, for the solvers that do linear algebra on it."""

import dataclasses

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import describe_shapes
from .._numerics import like
from ..signature import flatten
from ._base import Y
from ._brackets import size, unflatten

Vector = Float[Array, " n"]

# Of any matrix that is formed and factorised.
MOST_ENTRIES = 2**24


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Those of states like y. A complex number takes two, side by side."""

    y: Y

    @property
    def _is_complex(self) -> bool:
        return any(map(jnp.iscomplexobj, jax.tree.leaves(self.y)))

    def vector(self, x: Y) -> Vector:
        x = like(flatten(x), flatten(self.y))
        return jnp.stack([x.real, x.imag], axis=1).ravel() if self._is_complex else x

    def state(self, v: Vector) -> Y:
        return unflatten(
            self.y, jax.lax.complex(v[::2], v[1::2]) if self._is_complex else v
        )

    def matrix(self, linear: PyTree) -> Array:
        """A linear map of states as a number, a diagonal, a matrix or 2 × 2 blocks."""
        A, real = self._as_array(linear), flatten(self.y).real
        if not self._is_complex:
            if jnp.iscomplexobj(A):
                raise TypeError(
                    "linear is complex, but y0 is real; make y0 complex too."
                )
            return like(A, real)
        if A.ndim < 2 and not jnp.iscomplexobj(A):
            return like(jnp.repeat(A, 2) if A.ndim else A, real)
        A = A if A.ndim else jnp.broadcast_to(A, real.shape)
        a, b = like(A.real, real), like(A.imag, real)
        blocks = jnp.stack([jnp.stack([a, -b], -1), jnp.stack([b, a], -1)], axis=1)
        return blocks if A.ndim == 1 else blocks.reshape(2 * len(A), -1)

    def _as_array(self, linear: PyTree) -> Array:
        y, n = self.y, size(self.y)
        if isinstance(linear, lx.AbstractLinearOperator):
            got = f"an operator from {linear.in_size()} to {linear.out_size()} numbers"
            if linear.in_size() == linear.out_size() == n:
                if n * n > MOST_ENTRIES and not lx.is_diagonal(linear):
                    raise ValueError(
                        f"linear would be a {n} × {n} matrix, over the limit of "
                        f"{MOST_ENTRIES} numbers; solve in a basis where it is diagonal, "
                        "or use diffrax_sig.ShiftedDIRK."
                    )
                A = (
                    lx.diagonal(linear)
                    if lx.is_diagonal(linear)
                    else linear.as_matrix()
                )
                return A.reshape(()) if n == 1 else A
        else:
            got, leaves = (
                f"the shape {describe_shapes(linear)}",
                jax.tree.leaves(linear),
            )
            if len(leaves) == leaves[0].size == 1:
                return leaves[0].reshape(())
            shapes = [np.shape(x) for x in jax.tree.leaves(y)]
            if jax.tree.structure(linear) == jax.tree.structure(y) and all(
                a.shape in ((), shape) for a, shape in zip(leaves, shapes, strict=True)
            ):
                return flatten(list(map(jnp.broadcast_to, leaves, shapes)))
            if len(leaves) == 1 and leaves[0].shape in ((n,), (n, n)):
                return leaves[0]
        raise ValueError(
            f"linear must be a number, a diagonal of y0's shape {describe_shapes(y)} or a "
            f"{n} × {n} matrix, but got {got}."
        )
