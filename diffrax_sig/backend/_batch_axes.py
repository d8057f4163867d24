"""What vmap has done to a primitive that runs a function of one path."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


class BatchAxes(NamedTuple):
    """The axes that vmap has added, outermost first, and which inputs have them.

    Bit k of a mask says that a value has axis k. Its own axes come after those.
    """

    sizes: tuple[int, ...]
    masks: tuple[int, ...]

    @property
    def every(self) -> int:
        return 2 ** len(self.sizes) - 1

    def of(self, mask: int) -> list[int]:
        return [k for k in range(len(self.sizes)) if mask >> k & 1]

    def spread(self, x: Any, mask: int, wider: int) -> Array:
        """A value with the axes of `mask`, repeated along the others of `wider`."""
        if mask == wider:
            return x
        have, want = self.of(mask), self.of(wider)
        own = jnp.shape(x)[len(have) :]
        dimensions = [*map(want.index, have), *range(len(want), len(want) + len(own))]
        return lax.broadcast_in_dim(
            x, [*(self.sizes[k] for k in want), *own], dimensions
        )

    def mapped(self, function: Callable[..., Any], masks: Sequence[int]) -> Any:
        """A function of one path, under a vmap for each axis that an operand has."""
        for k in reversed(self.of(functools.reduce(operator.or_, masks, 0))):
            function = jax.vmap(
                function, tuple(0 if m >> k & 1 else None for m in masks)
            )
        return function

    def added(
        self, inputs: Sequence[Array], axes: Sequence[int | None]
    ) -> tuple[list[Array], "BatchAxes"]:
        """For a batching rule: its inputs with the new axis first, and all the axes."""
        pairs = list(zip(inputs, axes, self.masks, strict=True))
        size = next(x.shape[k] for x, k, _ in pairs if k is not None)
        masks = tuple(2 * mask + (k is not None) for _, k, mask in pairs)
        moved = [x if k is None else jnp.moveaxis(x, k, 0) for x, k, _ in pairs]
        return moved, BatchAxes((size, *self.sizes), masks)
