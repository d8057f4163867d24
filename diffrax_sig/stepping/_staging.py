"""Keeping XLA's CPU compiler from computing the stages of a step over and over.

It fuses a cheap operation into every kernel that reads it, and into each place where
a kernel reads it at another index. When the fields mix coordinates, the work then grows
exponentially with the number of stages: 30-fold for a splitting in three dimensions.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
from jaxtyping import Array, ArrayLike, PyTree

from ..backend import stored, well_scaled
from ._base import Step, Y
from ._structure import is_separable


def staged(step: Step, y: Y) -> Step:
    """The same step, with each value of a field stored unless all of it can fuse."""
    if is_separable(step, y):
        return step
    return _Staged(*(getattr(step, x.name) for x in dataclasses.fields(step)))


class _Staged(Step):
    """Its fields are jitted, so that all the stages of a step share one trace."""

    def drift(self, c: ArrayLike, y: Y) -> Y:
        return self._drift(self._clock(c, y, self.drift_term), y)

    def diffusion(self, c: ArrayLike, y: Y) -> Callable[[PyTree[Array]], Y]:
        return functools.partial(self._noise, self._clock(c, y, self.noise_term), y)

    @functools.cached_property
    def _drift(self) -> Callable[[Array, Y], Y]:
        term, args, control = self.drift_term, self.args, self.drift_control
        return jax.jit(lambda t, y: stored(term.vf_prod(t, y, args, control)))

    @functools.cached_property
    def _noise(self) -> Callable[[Array, Y, PyTree[Array]], Y]:
        term, args = self.noise_term, self.args
        noise = lambda t, y, w: term.prod(term.vf(t, y, args), well_scaled(w))
        return jax.jit(lambda t, y, w: stored(noise(t, y, w)))
