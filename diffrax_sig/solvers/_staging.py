"""Keeping XLA's CPU compiler from computing the stages of a step over and over.

It fuses a cheap operation into every kernel that reads it, and into each place where
a kernel reads it at another index. When the fields mix coordinates, the work then grows
exponentially with the number of stages: 30-fold for a splitting in three dimensions.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ._base import Step, Y
from ._structure import is_separable


def staged(step: Step, y: Y) -> Step:
    """The same step, with each value of a field stored unless all of it can fuse."""
    if jax.default_backend() != "cpu" or is_separable(step, y):
        return step
    return _Staged(*(getattr(step, x.name) for x in dataclasses.fields(step)))


class _Staged(Step):
    def drift(self, c: ArrayLike, y: Y) -> Y:
        return stored(super().drift(c, y))

    def diffusion(self, c: ArrayLike, y: Y) -> Callable[[PyTree[Array]], Y]:
        apply = super().diffusion(c, y)
        return lambda w: stored(apply(w))


def stored(y: Y) -> Y:
    """y, behind a branch. A barrier alone is dropped before XLA fuses on the CPU."""
    always = jax.lax.optimization_barrier(jnp.asarray(True))
    return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.negative, x), y)
