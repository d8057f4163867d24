"""The two ways in which a path's program is traced: alone, or for a batch side by side.

The kernel takes the first, and supplies the lanes itself. XLA needs the second.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ._markers import in_memory
from ._scalars import from_cells
from ._xla import LaneStep

# Of so many paths, a run may keep more than of the others.
SAMPLED_PATHS = 8


@dataclasses.dataclass(frozen=True)
class _PlainStep:
    """Has the methods of `LaneStep`, with nothing to lay out."""

    _function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> PyTree:
        return self._function(*arguments)

    spread = as_noise = arrays = staticmethod(lambda carry: carry)


@dataclasses.dataclass(frozen=True)
class Lanes:
    """`count` paths, or with None one path whose values have no axis over paths.

    That axis is the last one of noise, and the first one of anything else.
    """

    count: int | None

    @staticmethod
    def of(indices: Int[Array, "*paths"]) -> "Lanes":
        return Lanes(len(indices) if indices.ndim else None)

    def map(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of one path, for all of them."""
        return (
            function if self.count is None else jax.vmap(function, axis_size=self.count)
        )

    def step(
        self, function: Callable[..., Any], start: Callable[..., Any], *inputs: Any
    ) -> tuple[LaneStep | _PlainStep, PyTree]:
        """See `LaneStep.of`."""
        if self.count is None:
            return _PlainStep(function), start(*inputs)
        return LaneStep.of(function, start, *inputs)

    def sampled(self, tree: PyTree[Array]) -> PyTree[Array]:
        """At most `SAMPLED_PATHS` of the paths, spread evenly up to the last."""
        if self.count is None:
            return tree
        stride = math.ceil(self.count / SAMPLED_PATHS)
        chosen = slice((self.count - 1) % stride, None, stride)
        return jax.tree.map(lambda x: x[chosen], tree)

    def repeated(self, tree: PyTree[Array], rows: int) -> PyTree[Array]:
        """Rows for a loop to fill, each a copy of the tree."""
        tree = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), tree)
        return in_memory(tree) if self.count is None else tree

    def by_path(self, rows: PyTree) -> PyTree[Array]:
        """Such rows, after the axis over the paths."""
        if self.count is None:
            return rows
        return jax.tree.map(lambda x: x.swapaxes(0, 1), from_cells(rows))
