"""Lie brackets [u, v] = v′u − u′v of an SDE's fields, from directional derivatives."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import jax
import jax.flatten_util
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics import add, combine, like
from ..tracing import with_flat_roots
from ._base import Step, Y

VectorField = Callable[[Y], Y]

# What JAX raises for a callback, a foreign call or a primitive with no rule.
NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)
# Unrolled terms fuse with the step, but each of them has to be compiled.
_MOST_UNROLLED = 4


def derivative(field: VectorField, y: Y, direction: Y) -> tuple[Y, Y]:
    """field(y) and field′(y) direction. A root that vanishes has derivative 0."""
    mended = functools.partial(with_flat_roots, field)
    return jax.jvp(mended, (y,), (jax.tree.map(like, direction, y),))


def bracket(u: VectorField, v: VectorField, y: Y) -> Y:
    """[u, v](y), from one derivative of each field."""
    v_y, v_along_u = derivative(v, y, u(y))
    return combine((1, v_along_u), (-1, derivative(u, y, v_y)[1]))


def noise_field(step: Step, c: ArrayLike, w: PyTree[Array]) -> VectorField:
    """y ↦ g(t, y) w, at the fraction c of the step."""
    return lambda y: step.diffusion(c, y)(w)


def drift_bracket(step: Step, c: float, w: PyTree[Array]) -> VectorField:
    """y ↦ [g w, h f](y), where the drift also carries time along."""
    now = like(c, step.t0)

    def field(y: Y) -> Y:
        noise = noise_field(step, c, w)(y)
        f, f_along_noise = derivative(lambda x: step.drift(c, x), y, noise)
        moving = lambda point: step.diffusion(*point)(w)
        _, noise_along_f = derivative(moving, (now, y), (1, f))
        return combine((1, f_along_noise), (-1, noise_along_f))

    return field


def area_bracket(step: Step, c: float, A: Float[Array, "m m"], y: Y) -> Y:
    """Σ_{i<j} A_ij [g_i, g_j](y), as Σ_j g_j′ (g A_j): m derivatives and not m²."""
    W, g = step.increment.W, step.diffusion(c, y)

    def term(j: ArrayLike) -> Y:
        column = noise_field(step, c, unit(W, j))
        return derivative(column, y, g(unflatten(W, A[:, j])))[1]

    return sum_over(len(A), term, y)


def sum_over(
    count: int, term: Callable[[ArrayLike], Y], y: Y, *, unroll: bool = True
) -> Y:
    """Σ term(j) for j < count, shaped like y, in the memory of a few terms."""
    zero = jax.tree.map(jnp.zeros_like, y)
    if unroll and count <= _MOST_UNROLLED:
        return add(zero, *map(term, range(count)))
    return jax.lax.fori_loop(0, count, lambda j, total: add(total, term(j)), zero)


def size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def unflatten(template: PyTree[Array], vector: Float[Array, " m"]) -> PyTree[Array]:
    """The inverse of `signature.flatten`."""
    with jax.numpy_dtype_promotion("standard"):
        flat, unravel = jax.flatten_util.ravel_pytree(template)
        return unravel(like(vector, flat))


def unit(template: PyTree[Array], j: ArrayLike) -> PyTree[Array]:
    """The j-th coordinate vector."""
    return unflatten(template, jnp.arange(size(template)) == j)


@contextlib.contextmanager
def differentiating(need: str, alternative: str) -> Iterator[None]:
    """Explain a failure to differentiate fields that are known to evaluate."""
    try:
        yield
    except NOT_DIFFERENTIABLE as error:
        cause = str(error).strip().partition("\n")[0]
        raise TypeError(
            f"{need} by forward-mode autodiff, which failed ({cause}); give that function "
            f"a jax.custom_jvp rule, or {alternative}."
        ) from error
