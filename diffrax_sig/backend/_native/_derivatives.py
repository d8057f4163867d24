"""The derivatives of a function on lists of arrays, each as another such function.

They serve one path's function for the kernel, and that of all paths for XLA. The first
argument is an index, and has no derivative.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...tracing import with_varied
from .._markers import block_max

Flags = tuple[bool, ...]
Function = Callable[..., Sequence[Array]]


def _varied(function: Function, index: Any, xs: Any, moving: Flags, wanted: Any) -> Any:
    """Also the arguments that follow the function's own."""
    run, count = functools.partial(function, index), len(moving)
    return *with_varied(run, xs[:count], moving, wanted), list(xs[count:])


def tangent(function: Function, moving: Flags, wanted: Flags) -> Function:
    """From the inputs and the tangents of some, to the tangents of some outputs."""
    return lambda index, *xs: jax.jvp(*_varied(function, index, xs, moving, wanted))[1]


def cotangent(function: Function, moving: Flags, used: Flags) -> Function:
    """From the inputs and the cotangents of some outputs, to those of some inputs."""

    def pulled_back(index: Any, *xs: Array) -> Sequence[Array]:
        run, point, cotangents = _varied(function, index, xs, moving, used)
        return jax.vjp(run, *point)[1](cotangents)

    return pulled_back


def cotangent_by_columns(function: Function, moving: Flags, used: Flags) -> Function:
    """The same by forward mode along each input, for loops that have no reverse mode."""

    def pulled_back(index: Any, *xs: Array) -> Sequence[Array]:
        run, point, cotangents = _varied(function, index, xs, moving, used)

        def column(j: Array, found: list[Array]) -> list[Array]:
            hits = [j == x for x in _numbered([x.shape for x in point])]
            unit = [hit.astype(x.dtype) for hit, x in zip(hits, point, strict=True)]
            pairs = list(zip(jax.jvp(run, point, unit)[1], cotangents, strict=True))
            total = lambda x: sum(jnp.sum(a * b).astype(x.dtype) for a, b in pairs)
            return jax.tree.map(lambda hit, x: jnp.where(hit, total(x), x), hits, found)

        # The reader would write out a loop whose length it knew.
        count = block_max(jnp.int32(sum(x.size for x in point)))
        return lax.fori_loop(jnp.int32(0), count, column, [*map(jnp.zeros_like, point)])

    return pulled_back


def with_jacobian(
    function: Function, moving: Flags, wanted: Flags, shapes: Sequence[Any], axis: int
) -> Function:
    """The Jacobians of the wanted outputs, then all the outputs.

    Their columns lie along `axis`, one for each entry of arrays of these `shapes`, which
    are those of the moving inputs for one path.
    """

    def both(index: Any, *xs: Array) -> Sequence[Array]:
        run, point, _ = _varied(function, index, xs, moving, itertools.repeat(True))

        def column(hits: list[Any]) -> tuple[list[Array], list[Array]]:
            spread = lambda hit, x: jnp.broadcast_to(hit.astype(x.dtype), x.shape)
            outputs, changes = jax.jvp(run, point, list(map(spread, hits, point)))
            return list(itertools.compress(changes, wanted)), outputs

        numbers = _numbered(shapes)
        columns = range(sum(x.size for x in numbers))
        hits = [np.array([j == x for j in columns]) for x in numbers]
        jacobians, outputs = jax.vmap(column, out_axes=(axis, None))(hits)
        return [*jacobians, *outputs]

    return both


@functools.partial(jax.jit, static_argnums=2)
def applied(jacobians: list[Array], tangents: list[Array], own: Flags) -> list[Array]:
    """All paths' Jacobians times tangents, of which the `own` have a row for each."""
    pairs = zip(tangents, own, strict=True)
    rows = [x.reshape(len(x) if flag else 1, -1) for x, flag in pairs]
    ends = np.cumsum([x.shape[1] for x in rows])

    def product(jacobian: Array) -> Array:
        flat = jacobian.reshape(
            *jacobian.shape[:2], np.prod(jacobian.shape[2:], dtype=int)
        )
        blocks = zip(jnp.split(flat, ends[:-1], axis=1), rows, strict=True)
        terms = [(a * x.astype(a.dtype)[..., None]).sum(1) for a, x in blocks]
        return sum(terms[1:], terms[0]).reshape(len(flat), *jacobian.shape[2:])

    return list(map(product, jacobians))


def _numbered(shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Arrays whose entries count on from one to the next."""
    ends = np.cumsum([0, *(np.prod(x, dtype=int) for x in shapes)])
    spans = zip(itertools.pairwise(ends), shapes, strict=True)
    return [np.arange(*span, dtype=np.int32).reshape(x) for span, x in spans]
