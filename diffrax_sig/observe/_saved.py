"""Observers that are read off what the loop saves, and so add nothing to a step."""

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from ._base import AbstractFunctionObserver
from ._stretch import Function, Y, value_of


class At(AbstractFunctionObserver):
    """fn(t, y, args) at fixing times, with the axes [path, time, ...].

    Values are never interpolated: steps land on the fixings as they do on save times. So
    a fixing that falls inside a step cuts it, and the paths are then those that
    `simulate` gives with the fixings among its `ts`.

    Args:
        ts: The fixing times, sorted from t0 to t1.
        fn: Returns a number, an array or a pytree of them.
    """

    ts: ArrayLike
    fn: Function

    def __init__(self, ts: ArrayLike, fn: Function):
        self.ts, self.fn = ts, fn

    def values(self, ts: Float[Array, " times"], ys: Y, args: PyTree) -> PyTree[Array]:
        """The result for one path, from its states at the fixings."""
        return jax.vmap(lambda t, y: value_of(self.fn, t, y, args))(ts, ys)


class Noise(eqx.Module):
    """W(t) − W(t0) at the save times, with the axes [path, time, ...].

    It is the Brownian motion that drove the path, for a control variate, a change of
    measure or a comparison with an exact solution.
    """
