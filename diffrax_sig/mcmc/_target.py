"""The user's log-density, as a function of one flat vector."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from .._checks import as_function, describe, is_traced
from .._numerics import like
from ..backend import Backend, Job, Lanes, by_kernel, is_transforming, traced_once
from ..equations import as_state
from ..tracing import TracedFunction
from ._host import namespace

LogDensity = Callable[[PyTree[Array]], Float[Array, ""]]

# With more coordinates, a step has too many operations for the kernel. With more work in
# the log-density, XLA's loops over the data are sooner.
_MOST_COORDINATES, _MOST_WORK = 18, 5000


class Target(eqx.Module):
    """A log-density, the layout of its argument, and the back end that is to run it."""

    logdensity_fn: TracedFunction
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    backend: Backend | None = eqx.field(static=True)

    @staticmethod
    def of(
        logdensity_fn: LogDensity,
        positions: PyTree[Array],
        *,
        batched: bool = True,
        backend: Backend | None = "xla",
    ) -> "Target":
        """The target for positions whose first axis runs over chains, if `batched`."""
        as_function("logdensity_fn", logdensity_fn, "position")
        leaves, structure = jax.tree.flatten(positions)
        shapes = tuple(x.shape[int(batched) :] for x in leaves)
        first = structure.unflatten(
            np.zeros(shape, x.dtype) for shape, x in zip(shapes, leaves, strict=True)
        )
        traced = TracedFunction.of("logdensity_fn", logdensity_fn, first)
        if (
            traced.traced.work > _MOST_WORK
            or sum(map(math.prod, shapes)) > _MOST_COORDINATES
        ):
            backend = backend or "xla"
        return Target(traced, structure, shapes, backend)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, positions: PyTree[Array]) -> Float[Array, "chains d"]:
        leaves = jax.tree.leaves(positions)
        return namespace(leaves).concatenate([x.reshape(len(x), -1) for x in leaves], 1)

    def evaluate(self, points: Any, width: int) -> tuple[Any, Any]:
        """Log-densities and gradients. Eagerly, one program serves any number of points.

        `width` is the number of chains.
        """
        if is_traced(self, points):
            return _evaluate(self, points)
        is_native = self.backend != "xla" and not is_transforming()
        # The kernel's call costs more than its points, and a climb has four for a chain.
        width = 4 * max(width, 4) if is_native else width
        padded = np.resize(points, (-(-len(points) // width), width, self.size))
        blocks = [(_by_kernel if is_native else _evaluate)(self, x) for x in padded]
        if is_traced(blocks):
            values, gradients = map(jnp.concatenate, zip(*blocks, strict=True))
        else:
            values, gradients = map(np.concatenate, zip(*blocks, strict=True))
        return values[: len(points)], gradients[: len(points)]

    def unflatten(self, flat: Any) -> PyTree[Array]:
        """Split the last axis into the leaves of a position."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return self.structure.unflatten(
            flat[..., start:end].reshape(flat.shape[:-1] + shape)
            for start, end, shape in zip(ends, ends[1:], self.shapes, strict=False)
        )

    def with_gradient(self, flat: Float[Array, " d"]) -> tuple[Array, Array]:
        return traced_once(_with_gradient, self, flat)

    def __call__(self, flat: Float[Array, " d"]) -> Float[Array, ""]:
        value = self.logdensity_fn(self.unflatten(flat))
        if not eqx.is_array_like(value) or jnp.ndim(value) or jnp.iscomplexobj(value):
            raise ValueError(
                f"logdensity_fn must return one real number, but returned "
                f"{describe(value)}; sum over the coordinates."
            )
        return like(value, flat)


def _with_gradient(target: Target, flat: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(target)(flat)


def _of_rows(target: Target, indices: Array, points: Array) -> tuple[Any, None]:
    return Lanes.of(indices).map(target.with_gradient)(points), None


def _by_kernel(target: Target, points: np.ndarray) -> tuple[Any, Any]:
    program, count = Partial(_of_rows, target), len(points)
    job = Job(
        program, count, 1, target.size, target.size, count, is_brief=True, rows=points
    )
    mapped = by_kernel(job, target.backend)
    return mapped.each if mapped else _evaluate(target, points)


@eqx.filter_jit
def _evaluate(target: Target, points: Any) -> tuple[Array, Array]:
    return jax.vmap(target.with_gradient)(points)


def as_position(position: Any) -> PyTree[Array]:
    """Floating-point arrays. Python integers are read as floats, integer arrays not."""
    for leaf in jax.tree.leaves(position):
        if eqx.is_array(leaf) and not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise TypeError(
                f"initial_position must be floating-point, but holds {describe(leaf)}; "
                "convert it with .astype(float), or sum a discrete variable out."
            )
    return as_state(position, "initial_position")
