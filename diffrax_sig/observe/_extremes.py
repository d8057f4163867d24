"""The largest and the smallest value along a path, in continuous time."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..signature import flatten
from ._base import AbstractFunctionObserver, AbstractObserver
from ._entries import by_entry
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
        low = by_entry(step, values, so_far.size, lambda level: level.minimum)
        return unravel(self.side * jnp.minimum(self.side * so_far, low))

    def after_jump(self, memory: Any, t: Time, y: Y, args: PyTree) -> PyTree[Array]:
        further = jnp.minimum if self.side > 0 else jnp.maximum
        return jax.tree.map(further, memory, value_of(self.fn, t, y, args))


class Minimum(_AbstractExtreme):
    """The least value of fn(t, y, args) over continuous time, with weak order 2.

    Each step samples the minimum of a Brownian bridge in units of the noise that drives
    fn, so the result has the right law but is not a function of the steps alone. It is at
    most 0 exactly when `FirstPassage(fn)` finds a time. What the noise does not drive
    directly, such as a position, is interpolated by a cubic.

    The cost is linear in the number of entries if each is driven by one noise, or if there
    are few noises. An entry that is not linear in the state must also read one coordinate
    alone, and not t. Otherwise each entry takes a gradient of its own.

    Attributes:
        fn: Returns a real number, or an array or a pytree for a minimum of each entry.
    """

    fn: Function
    side: ClassVar[int] = 1


class Maximum(_AbstractExtreme):
    """The greatest value of fn(t, y, args) over continuous time; see `Minimum`."""

    fn: Function
    side: ClassVar[int] = -1
