"""The largest and the smallest value along a path, in continuous time."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..signature import flatten
from ._base import AbstractFunctionObserver, AbstractObserver
from ._level import Level, kinds
from ._stretch import Function, Stretch, Time, Y, value_of


class _AbstractExtreme(AbstractFunctionObserver, AbstractObserver):
    samples_between: ClassVar[bool] = True
    most_values: ClassVar[int | None] = 1024
    side: ClassVar[int]

    def start(self, t: Time, y: Y, args: PyTree) -> PyTree[Array]:
        return value_of(self.fn, t, y, args)

    def update(self, memory: Any, step: Stretch) -> PyTree[Array]:
        (so_far, unravel), step = ravel_pytree(memory), step.seen_by(self.fn)
        values = lambda t, y: self.side * flatten(step.value(self.fn, t, y))
        form = kinds(step, values)

        def lowest(chosen: Any) -> Array:
            entry = lambda t, y: jnp.where(chosen, values(t, y), 0).sum()
            return Level(step, entry, *form).minimum

        if so_far.size == 1:
            low = Level(step, lambda t, y: values(t, y)[0], *form).minimum[None]
        else:
            low = jax.vmap(lowest)(np.eye(so_far.size, dtype=bool))
        return unravel(self.side * jnp.minimum(self.side * so_far, low))


class Minimum(_AbstractExtreme):
    """The least value of fn(t, y, args) over continuous time, with weak order 2.

    Each step samples the minimum of a Brownian bridge in units of the noise that drives
    fn, so the result has the right law but is not a function of the steps alone. It is at
    most 0 exactly when `FirstPassage(fn)` finds a time. What the noise does not drive
    directly, such as a position, is interpolated by a cubic.

    Attributes:
        fn: Returns a real number, or an array or a pytree for a minimum of each entry.
    """

    fn: Function
    side: ClassVar[int] = 1


class Maximum(_AbstractExtreme):
    """The greatest value of fn(t, y, args) over continuous time; see `Minimum`."""

    fn: Function
    side: ClassVar[int] = -1
