"""What a loop runs after each step of a solver."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics import from_arrays, select
from ..equations import AbstractSDE
from ._stretch import Function, Stretch, Time, Y

Flag = Bool[Array, ""] | bool


class Stop(NamedTuple):
    """Where a path ended before t1, if it did.

    Attributes:
        time: Infinity if it did not.
        part: Its last step, up to that time.
        happened: Whether it did.
    """

    time: Time
    part: Stretch
    happened: Flag


class Saved(NamedTuple):
    """What a loop kept of one path at a stage's fixings, or else at the save times.

    `memories` are the stage's own, if it `saves_memory`. `events` is what those did.
    """

    ts: Float[Array, " times"]
    ys: Y
    memories: PyTree[Array]
    args: PyTree
    events: PyTree = None


class AbstractStage(eqx.Module):
    """Sees both ends of each step of one path, and may change the end or stop the path.

    A loop calls `init`, then `apply` for each step that it keeps and `apply_jump` for each
    event. After the loop come `locate`, `cut` if some stage `stops`, and `finish`. A later
    run can `resume` from the memory that `finish` was given.

    Attributes:
        samples_between: `apply` reads `Stretch.between`.
        changes_state: `apply` may return another y1, so a solver cannot reuse its fields.
        has_memory: There is something to `resume` from.
        saves_memory: The memory, of floats, is kept at each save time as the state is.
        needs_whole_path: Its result would be wrong in a run whose paths stop.
    """

    samples_between: ClassVar[bool] = False
    changes_state: ClassVar[bool] = False
    has_memory: ClassVar[bool] = True
    saves_memory: ClassVar[bool] = False
    needs_whole_path: ClassVar[bool] = False

    @property
    def source(self) -> Any:
        """The object that the user gave."""
        return self

    @property
    def stops(self) -> bool:
        """Whether it can end a path."""
        return False

    @property
    def functions(self) -> tuple[Function, ...]:
        """Those that it reads all along a path, on whose jumps in t steps must land."""
        return ()

    def planned(self) -> tuple["AbstractStage", Any]:
        """The stage for a compiled loop, and its fixings: times to land on, or None."""
        return self, None

    def init(self, empty: Stretch) -> tuple[Any, Flag]:
        """The first memory, and whether the path is done, from a step of length zero."""
        return None, False

    def resume(self, first: Any, earlier: list[Array]) -> tuple[Any, Flag]:
        """As `init`, from its memory and the leaves of an earlier run's last one."""
        memory = from_arrays(first, earlier)
        if memory is None and (earlier or first is not None):
            raise ValueError(
                f"{type(self.source).__name__} cannot continue from start, where it had "
                "another shape or type; observe the same quantity in both runs."
            )
        return memory, False

    def apply(self, memory: Any, step: Stretch) -> tuple[Any, Y, Flag]:
        """The next memory, the state at the step's end, and whether the path is done."""
        return memory, step.y1, False

    def apply_jump(self, memory: Any, jump: Stretch) -> tuple[Any, Flag]:
        """After an event has taken the state from y0 to y1, in a step of length zero."""
        return memory, False

    def limit_step(self, memory: Any, step: Stretch) -> Flag:
        """Whether an adaptive step is too long. It must not read y1 or the noise."""
        return False

    def hold(self, old: Any, new: Any, was_done: Flag, done: Flag) -> Any:
        """The memory to go on with. The step in which a path stops is left to `cut`."""
        return select(done, old, new)

    def locate(self, memory: Any, blank: Stretch) -> tuple[Any, Stop | None]:
        """Do the work that was put off in the loop. A stage that `stops` says where."""
        return memory, None

    def cut(self, memory: Any, stop: Stop) -> Any:
        """The memory with the last part of a path that may have stopped."""
        return memory

    def result_bytes(self, sde: AbstractSDE, times: int, value: int) -> int:
        """For one path, about. `value` is the size of what its function returns."""
        return value

    @abc.abstractmethod
    def finish(self, memory: Any, saved: Saved) -> PyTree[Array]:
        """The result for the path."""

    def with_warnings(self, result: Any, sde: AbstractSDE) -> PyTree[Array]:
        """The results of all paths, marked where their derivatives would mislead."""
        return result


def clock_order(time: Time, sde: AbstractSDE) -> Time:
    """Sorts times of events along the solve, with NaN first and infinity last."""
    never = select(time > 0, time, -float("inf"))
    return select(abs(time) < float("inf"), sde.direction * time, never)
