"""The first time that a path reaches a barrier.

The loop only finds the step in which that happens, and keeps it. The time and the state
inside that step are worked out once, when the path is finished.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._checks import describe, is_traced
from .._numerics import like, select
from .._printing import summarised
from ..backend import is_staging
from ..equations import AbstractSDE
from ._base import AbstractFunctionObserver
from ._crossing import on_barrier, passage_fraction
from ._derivatives import TIME, influence, survival_flaw, warning_in_derivatives
from ._level import Level
from ._line_search import Number
from ._stage import AbstractStage, Flag, Saved, Stop, clock_order
from ._stretch import Between, Function, Stretch, Time, Y


class _Pair(NamedTuple):
    time: Float[Array, "..."]
    survival: Float[Array, "..."]


class Passage(_Pair):
    """What `FirstPassage` finds.

    Attributes:
        time: The first time that fn ≤ 0, or infinity. It jumps with the parameters, so
            its derivative is biased and warns; see `MeanPassageTime`.
        survival: The probability of no passage given the steps, which is continuous in
            the parameters. It is 0 or 1 where paths stop, or no noise drives fn.
    """

    __slots__ = ()

    @property
    def time(self) -> Float[Array, "..."]:
        time = super().time
        if not is_traced(time) or is_staging():
            return time
        # In forward mode outside jit, that it is read is all that shows of its use.
        return warning_in_derivatives(time, TIME, staged=False)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.time, self.survival))

    def __getitem__(self, index: Any) -> Any:
        return self.survival if index in (1, -1) else tuple(self)[index]

    def __repr__(self) -> str:
        return summarised("Passage", time=super().time, survival=self.survival)


class PassageMemory(NamedTuple):
    """The memory of a passage. `last` is its step once it has `passed`.

    `earlier` is the time that was found by the run that this one goes on from.
    """

    passed: Bool[Array, ""]
    survival: Number
    last: tuple[Time, Time, Y, Y, PyTree[Array], Between | None, Any]
    earlier: Time | None = None

    def step(self, like_this: Stretch) -> Stretch:
        fields = dict(zip(_KEPT, self.last, strict=True))
        return dataclasses.replace(like_this, **fields)


_KEPT = "t0", "t1", "y0", "y1", "W", "between", "wall"


class FirstPassage(AbstractFunctionObserver, AbstractStage):
    """The first time that fn(t, y, args) ≤ 0, as a `Passage`, with weak order 2.

    With a₀ and a₁ the distances of a step's ends from the barrier in units of the noise,
    the path touches it in between with probability exp(−2 a₀ a₁/h). The time is drawn
    from the law of that bridge's passage. What the noise does not drive directly, such
    as a position, is interpolated by a cubic. A path that starts at fn ≤ 0 has time t0.

    Attributes:
        fn: Returns one real number, such as y − 90 or 1 − |y|². It is differentiated
            three times. For several barriers, take the least of their distances.
        stop: End the path there. Later saved states are the state on the barrier, other
            observers see nothing later, and adaptive steps go on to another path.
    """

    fn: Function
    stop: bool = eqx.field(static=True, default=False)
    samples_between: ClassVar[bool] = True
    most_values: ClassVar[int | None] = 1

    def __check_init__(self) -> None:
        if not isinstance(self.stop, bool | np.bool_):
            raise TypeError(
                f"stop must be True or False, but got {describe(self.stop)}."
            )

    @property
    def stops(self) -> bool:
        return bool(self.stop)

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.fn,)

    def init(self, empty: Stretch) -> tuple[PassageMemory, Flag]:
        memory = self.start(empty)
        return memory, self.stops and memory.passed

    def start(self, empty: Stretch) -> PassageMemory:
        clear = empty.value(self.fn, empty.t0, empty.y0).reshape(()) > 0
        # Only the shapes of these count, and a kernel should not draw them twice.
        empty = dataclasses.replace(
            empty, between=jax.tree.map(jnp.ones_like, empty.between)
        )
        last: Any = tuple(getattr(empty, name) for name in _KEPT)
        return PassageMemory(~clear, like(clear, empty.t0), last)

    def resume(
        self, first: PassageMemory, earlier: list[Array]
    ) -> tuple[PassageMemory, Flag]:
        time, survival = earlier
        passed = first.passed | (time != np.inf)
        memory = PassageMemory(passed, first.survival * survival, first.last, time)
        return memory, self.stops and passed

    def apply(
        self, memory: PassageMemory, step: Stretch
    ) -> tuple[PassageMemory, Y, Flag]:
        memory = self.update(memory, step)
        return memory, step.y1, self.stops and memory.passed

    def update(self, memory: PassageMemory, step: Stretch) -> PassageMemory:
        passed, survival = Level.of(step, self.fn).passage()
        kept = step.free
        if kept is not step:  # The walls' push may be what takes it past the barrier.
            by_walls = ~Level.of(kept, self.fn).passage()[0]
            kept = dataclasses.replace(kept, y1=select(by_walls, step.y1, kept.y1))
        now = tuple(getattr(kept, name) for name in _KEPT)
        last = select(memory.passed, memory.last, now)
        passed, survival = memory.passed | passed, memory.survival * survival
        return PassageMemory(passed, survival, last, memory.earlier)

    def apply_jump(
        self, memory: PassageMemory, jump: Stretch
    ) -> tuple[PassageMemory, Flag]:
        landed = self.start(dataclasses.replace(jump, y0=jump.y1))
        last = select(memory.passed, memory.last, landed.last)
        passed, survival = (
            memory.passed | landed.passed,
            memory.survival * landed.survival,
        )
        return PassageMemory(
            passed, survival, last, memory.earlier
        ), self.stops and passed

    def hold(
        self, old: PassageMemory, new: PassageMemory, was_done: Flag, done: Flag
    ) -> PassageMemory:
        # The last step may hold this passage too. `cut` sets the survival.
        return select(was_done, old, new._replace(survival=old.survival))

    def limit_step(self, memory: PassageMemory, step: Stretch) -> Flag:
        return self.is_crowded(memory, step)

    def is_crowded(self, memory: PassageMemory, step: Stretch) -> Flag:
        """Whether noise that leads away from the barrier could meet another in the step."""
        crowded = Level.of(step, self.fn).is_crowded
        # The survival goes on falling after a passage has been sampled.
        matters = ~memory.passed | (not self.stops and memory.survival > 0)
        return crowded is not False and matters & crowded

    def locate(
        self, memory: PassageMemory, blank: Stretch
    ) -> tuple[Passage, Stop | None]:
        time, part = self.located(memory, blank)
        stop = None if part is None else Stop(time, part, memory.passed)
        return Passage(time, memory.survival), stop

    def located(
        self, memory: PassageMemory, like_this: Stretch
    ) -> tuple[Time, Stretch | None]:
        """The time of the passage, and with `stop` the part of its step up to then."""
        step = memory.step(like_this)
        # Only a path that starts past the barrier, or has not moved, has an empty step.
        empty = step.h == 0
        t1 = jnp.where(empty, step.t0 + step.sde.direction, step.t1)
        level = Level.of(dataclasses.replace(step, t1=t1), self.fn)
        d0, d1 = level.values
        c, leaps = self._fraction(level)
        c = jnp.where(empty | (d0 <= 0), 0, c)
        t = step.t0 + c * (step.t1 - step.t0)
        broken = jnp.isnan(d0) | (~empty & jnp.isnan(d1))
        time = jnp.where(memory.passed, jnp.where(broken, np.nan, t), np.inf)
        if memory.earlier is not None:
            time = jnp.where(memory.earlier != np.inf, memory.earlier, time)
        if not self.stop:
            return time, None
        y, W, wall = on_barrier(level, c, t, leaps)
        y, W = select(empty, (step.y0, step.W), (y, W))
        return time, dataclasses.replace(step, t1=t, y1=y, W=W, wall=wall)

    def _fraction(self, level: Level) -> tuple[Number, Any]:
        return passage_fraction(level)

    def cut(self, memory: Passage, stop: Stop) -> Passage:
        mine, end = (clock_order(t, stop.part.sde) for t in (memory.time, stop.time))
        time = jnp.where(mine <= end, memory.time, np.inf)
        return Passage(time, like(time == np.inf, time))

    def finish(self, memory: Passage, saved: Saved) -> Passage:
        return memory

    def with_warnings(self, result: Passage, sde: AbstractSDE) -> Passage:
        if influence(self.fn, sde) == "none":
            return result
        if flaw := survival_flaw(self.fn, sde):
            return warning_in_derivatives(result, flaw)
        time, survival = jax.tree.leaves(result)
        return Passage(warning_in_derivatives(time, TIME, eager=is_staging()), survival)


class _UndatedPassage(FirstPassage):
    def _fraction(self, level: Level) -> tuple[Number, Any]:
        return jnp.zeros_like(level.step.h), False


def undated(stage: AbstractStage) -> AbstractStage:
    """The stage for a run that never stops, and reads no passage's time but for a NaN.

    Finding the time inside a step costs more than a few steps do.
    """
    return _UndatedPassage(stage.fn) if type(stage) is FirstPassage else stage
