"""The states of a batch of paths, laid out for a loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...tracing import varying
from .._scalars import from_cells
from ._arrays import stored
from ._unrolled import Unrolled, unroll


@dataclasses.dataclass(frozen=True)
class LaneStep:
    """`function(carry, own, drawn, *shared) -> carry` of one path, for a whole batch.

    It runs unrolled if it is small. A leaf of the carry that no path changes in its own
    way, such as a solver's coefficients, has no axis over the paths.
    """

    _function: Unrolled
    _axes: PyTree[int | None]
    _in_axes: tuple[Any, ...]
    _lanes: int

    @staticmethod
    def of(
        function: Callable[..., Any],
        start: Callable[..., Any],
        own: PyTree[Array],
        drawn: PyTree[Array],
        *shared: Any,
    ) -> tuple["LaneStep", PyTree]:
        """The step, and the first carry `start(own, drawn, *shared)` in its layout.

        The paths lie along the first axis of `own` and the last of `drawn`.
        """
        inputs = own, drawn, *shared
        in_axes = 0, last_axes(drawn), *[None] * len(shared)
        lanes = next(x.shape[-1] for x in jax.tree.leaves(drawn) if x.ndim)
        examples = _one_path(inputs, in_axes)
        begin = unroll(start, *examples, budget=0)
        step = unroll(function, jax.eval_shape(begin, *examples), *examples)
        begun = lambda *inputs: step.pack(begin(*inputs))
        shapes, flags, axes = jax.eval_shape(begun, *examples), None, None
        widened = lambda x, flag: jax.ShapeDtypeStruct(
            (lanes,) * flag + x.shape, x.dtype
        )
        after = varying(begun, in_axes, *inputs)
        while jax.tree.leaves(flags) != jax.tree.leaves(after):
            flags = after
            axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
            carry = jax.tree.map(widened, shapes, flags)
            after = jax.tree.map(
                max, flags, varying(step, (axes, *in_axes), carry, *inputs)
            )
        carry = jax.vmap(begun, in_axes, axes)(*inputs)
        return LaneStep(step, axes, in_axes, lanes), carry

    def __call__(self, carry: PyTree, own: Any, drawn: Any, *shared: Any) -> PyTree:
        in_axes = [self._axes, *self._in_axes]
        if not self._function.fits:  # Or each use of the noise would transpose it.
            drawn = jax.tree.map(_lanes_first, drawn)
            in_axes[2] = jax.tree.map(lambda x: 0 if x.ndim else None, drawn)
        return jax.vmap(self._function, in_axes, self._axes)(carry, own, drawn, *shared)

    def spread(self, carry: PyTree) -> PyTree:
        """The carry with a first axis over the paths on every leaf, still in cells."""
        return jax.vmap(lambda x: x, (self._axes,), axis_size=self._lanes)(carry)

    def as_noise(self, carry: PyTree) -> PyTree:
        """The carry as noise for another step."""
        move = lambda x, spread, axis: (
            x if axis is None and not x.ndim else jnp.moveaxis(spread, 0, -1)
        )
        return jax.tree.map(move, carry, self.spread(carry), self._axes)

    def arrays(self, carry: PyTree) -> PyTree[Array]:
        """The carry as ordinary arrays, with a first axis over the paths."""
        return from_cells(self.spread(carry))


def last_axes(drawn: PyTree[Array]) -> PyTree[int | None]:
    return jax.tree.map(lambda x: x.ndim - 1 if x.ndim else None, drawn)


def _lanes_first(x: Array) -> Array:
    if x.ndim < 2:
        return x
    x = jnp.moveaxis(x, -1, 0)
    return stored(x) if jnp.issubdtype(x.dtype, jnp.floating) else x


def _one_path(inputs: Any, in_axes: Any) -> Any:
    """The shapes that a vmap would give its function."""
    shapes = []
    abstract = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype)
    record = lambda *xs: shapes.append(jax.tree.map(abstract, xs))
    jax.eval_shape(jax.vmap(record, in_axes), *inputs)
    return shapes[0]
