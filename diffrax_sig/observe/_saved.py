"""Observers that are read off what the loop saves."""

from typing import Any, ClassVar

import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics import add, select
from ..equations import AbstractSDE
from ..stepping import size
from ._base import AbstractFunctionObserver
from ._stage import AbstractStage, Flag, Saved, Stop
from ._stretch import Function, Stretch, Y, value_of


class At(AbstractFunctionObserver, AbstractStage):
    """fn(t, y, args) at given times, such as an option's fixings, as [path, time, ...].

    Values are never interpolated: steps end on these times as they do on save times. So
    the paths are those that `simulate` gives with these times among its `ts`.

    Args:
        ts: The times, sorted from t0 to t1.
        fn: Returns a number, an array or a pytree of them.
    """

    ts: ArrayLike
    fn: Function
    has_memory: ClassVar[bool] = False

    def __init__(self, ts: ArrayLike, fn: Function):
        self.ts, self.fn = ts, fn

    def planned(self) -> tuple["At", Any]:
        # The fixings go among the loop's times, where new ones do not recompile.
        return At(0, self.fn), () if self.ts is None else self.ts

    def result_bytes(self, sde: AbstractSDE, times: int, value: int) -> int:
        return times * value

    def finish(self, memory: None, saved: Saved) -> PyTree[Array]:
        return self.values(saved.ts, saved.ys, saved.args)

    def values(self, ts: Float[Array, " times"], ys: Y, args: PyTree) -> PyTree[Array]:
        """The result for one path, from its states at the fixings."""
        return jax.vmap(lambda t, y: value_of(self.fn, t, y, args))(ts, ys)


class Noise(AbstractStage):
    """W(t) − W(t0) at the save times, with the axes [path, time, ...].

    It is the Brownian motion that drove the path, for a control variate, a change of
    measure or a comparison with an exact solution.
    """

    saves_memory: ClassVar[bool] = True

    def init(self, empty: Stretch) -> tuple[PyTree[Array], Flag]:
        return empty.W, False

    def apply(self, memory: Any, step: Stretch) -> tuple[PyTree[Array], Y, Flag]:
        return add(memory, step.W), step.y1, False

    def cut(self, memory: Any, stop: Stop) -> PyTree[Array]:
        return select(stop.happened, add(memory, stop.part.W), memory)

    def result_bytes(self, sde: AbstractSDE, times: int, value: int) -> int:
        return times * size(sde.noise_shape) * sde.time_dtype.itemsize

    def finish(self, memory: Any, saved: Saved) -> PyTree[Array]:
        return saved.memories


class Events(AbstractStage):
    """What the equation's events did, as in a run's `.events`.

    It is how a payoff in `expectation` or `mlmc` reads a count or a local time.
    """

    has_memory: ClassVar[bool] = False

    def finish(self, memory: None, saved: Saved) -> PyTree[Array]:
        if saved.events is None:
            raise ValueError(
                "observe.Events reads the equation's events, but it has none; pass events= "
                "to the equation."
            )
        return saved.events
