"""What all events share: their count and their record, and a jump of the state."""

import abc
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks import as_count, describe
from .._numerics import like
from .._printing import summarised
from ..equations import AbstractEvent, AbstractSDE, applied, as_field, explained
from ..observe import Stretch
from ..tracing import FieldReading, TracedFunction, depends_on, read_field
from ._draws import Draws

Y = PyTree[Array]
Time = Float[Array, ""]
Flag = Bool[Array, ""]
Mask = Bool[Array, "..."]
Function = Callable[[Any, Y, PyTree], Any]


class Fault(enum.IntEnum):
    """Why an event ended a path. These are values of the engine's `Status`."""

    BAD_RATE = 7
    OUTSIDE = 8
    STILL_TRUE = 9
    PILED_UP = 10


class Occurrences(eqx.Module):
    """What one event did. For an array `fn`, its axes follow that over the paths.

    Attributes:
        count: How often it happened.
        times: When it first did, up to `record` times along a last axis, padded with inf.
        local_time: For `Reflect`, the distance by which each wall has pushed the path.
    """

    count: Int[Array, "paths ..."]
    times: Float[Array, "paths ... record"]
    local_time: Float[Array, "paths ..."] | None = None

    def __repr__(self) -> str:
        more = {} if self.local_time is None else {"local_time": self.local_time}
        return summarised("Occurrences", count=self.count, times=self.times, **more)


def is_occurrences(x: Any) -> bool:
    """For `is_leaf`."""
    return isinstance(x, Occurrences)


class Memory(NamedTuple):
    """Of one event along one path. `times` is flat, and `own` depends on the kind."""

    count: Int[Array, "..."]
    times: Float[Array, " recorded"] | None
    own: Any


class AbstractRecordedEvent(AbstractEvent):
    """An event that is counted. It has no memory of its own unless it says so."""

    record: eqx.AbstractVar[int]

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its count."""
        return ()

    @property
    def watched(self) -> tuple[Any, FieldReading] | None:
        return None

    def first(self, draws: Draws, step: Stretch) -> Any:
        """Its own memory at the start of this step."""
        return None

    def resumed(self, earlier: Any, step: Stretch) -> Any:
        """The same, in a run that goes on from another."""
        return earlier

    def start(self, draws: Draws, step: Stretch) -> Memory:
        size = math.prod(self.shape) * self.record
        times = jnp.full(size, np.inf, step.t0.dtype) if size else None
        return Memory(jnp.zeros(self.shape, np.int32), times, self.first(draws, step))

    def noted(self, memory: Memory, t: Time, mask: Mask) -> Memory:
        """With one more occurrence for each entry of the mask."""
        count, times, own = memory
        if times is not None:
            rows = np.arange(count.size, dtype=np.int32).reshape(count.shape)
            has_room = mask & (count < self.record)
            places = jnp.where(has_room, rows * self.record + count, times.size)
            times = times.at[places].set(t, mode="drop", wrap_negative_indices=False)
        return Memory(count + like(mask, count), times, own)

    def result(self, memory: Memory, dtype: Any) -> Occurrences:
        times = jnp.zeros(0, dtype) if memory.times is None else memory.times
        times = times.reshape(*self.shape, self.record)
        places = jnp.broadcast_to(jnp.arange(self.record, dtype=np.int32), times.shape)
        are_kept = places < memory.count[..., None]
        return Occurrences(memory.count, jnp.where(are_kept, times, np.inf))


class AbstractJumpEvent(AbstractRecordedEvent):
    """An event at a time of its own, which cuts a step, and calls the user's `jump`."""

    jump: eqx.AbstractVar[Callable[..., Y]]

    def advanced(self, own: Any, step: Stretch) -> tuple[Any, Any, Any]:
        """Its memory after a step, whether it is then due, and whether its rate was bad."""
        return own, False, False

    @abc.abstractmethod
    def next_time(self, own: Any, t: Time, y: Y, step: Stretch) -> Time:
        """From (t, y) in this step, when it is next due, on the solver's clock."""

    def own_time(self, own: Any, t: Time, step: Stretch) -> Time:
        """That of its jump, when the path is at t."""
        return t

    def happens(self, t: Time, y: Y, step: Stretch) -> Mask:
        """At that time, for each entry."""
        return jnp.asarray(True)

    def rewound(
        self, memory: Memory, draws: Draws, t: Time, y: Y, step: Stretch
    ) -> Any:
        """Its own memory once it has happened at y, and has been counted."""
        return memory.own

    def cleared(self, t: Time, y: Y, mask: Mask, step: Stretch) -> tuple[Y, Any]:
        """The state after its jump, and whether that leaves it due for good."""
        return y, False

    def fired(
        self, old: Memory, draws: Draws, t: Time, y: Y, mask: Mask, step: Stretch
    ) -> tuple[Memory, Y, Flag]:
        """After a jump of the mask's entries, if any, and whether it is still due."""
        t = self.own_time(old.own, t, step)
        new = self.noted(old, t, mask)

        def jumped() -> tuple[Any, Y, Flag]:
            jump = lambda key: self.jump(
                t, y, step.args, key, *[mask] * bool(self.shape)
            )
            after = draws.marked(old.count.sum(dtype=np.int32), jump)
            after, is_stuck = self.cleared(t, after, mask, step)
            return self.rewound(new, draws, t, y, step), after, jnp.asarray(is_stuck)

        held = lambda: (old.own, y, jnp.asarray(False))
        own, after, is_stuck = jax.lax.cond(mask.any(), jumped, held)
        return new._replace(own=own), after, is_stuck

    def is_random(self, sde: AbstractSDE) -> bool:
        t, y, args, key, *mask = self.jump_example(sde)
        return depends_on(lambda key: self.jump(t, y, args, key, *mask), key)

    def jump_example(self, sde: AbstractSDE) -> tuple[Any, ...]:
        """Arguments of the traced `jump`, which takes a key as its two words."""
        masks = [np.ones(self.shape, bool)] * bool(self.shape)
        return *point_of(sde), np.zeros(2, np.uint32), *masks

    def traced_jump(self, sde: AbstractSDE) -> TracedFunction:
        name, jump = f"{self.name}'s jump", self.jump
        if not isinstance(jump, TracedFunction):
            as_field(name, jump, "t, y, args, key" + ", mask" * bool(self.shape))
        call = functools.partial(_jump, name)
        return TracedFunction.of(name, jump, *self.jump_example(sde), call=call)

    def fits(self, sde: AbstractSDE) -> bool:
        return has_trace(self.jump, *self.jump_example(sde))


def cuts_steps(sde: AbstractSDE) -> bool:
    """Whether an event may cut a step."""
    return any(isinstance(x, AbstractJumpEvent) for x in sde.event_list)


def as_record(record: Any) -> int:
    return as_count("record", record, least=0, most=2**24)


def point_of(sde: AbstractSDE) -> tuple[Any, Y, PyTree]:
    """Arguments of the right types for a function of (t, y, args)."""
    return np.zeros((), sde.time_dtype), sde.y0, sde.args


def has_trace(function: Any, *arguments: Any) -> bool:
    return isinstance(function, TracedFunction) and function.fits(*arguments)


def read_numbers(
    name: str, function: Function, sde: AbstractSDE
) -> tuple[TracedFunction, FieldReading]:
    """A function that gives real numbers, traced and read."""
    call, (t, y, args) = functools.partial(_numbers, name), point_of(sde)
    traced = TracedFunction.of(name, function, t, y, args, call=call)
    return traced, read_field(applied, t, y, (traced, args))


def _numbers(name: str, function: Function, t: Time, y: Y, args: PyTree) -> Array:
    value = explained(name, function, t, y, args)
    leaves = jax.tree.leaves(value)
    are_numbers = leaves and all(map(eqx.is_array_like, leaves))
    if not (are_numbers and (eqx.is_array_like(value) or type(value) in (list, tuple))):
        raise TypeError(
            f"{name} must return a number or an array, but gave {describe(value)}."
        )
    if any(jnp.result_type(x) == np.bool_ for x in leaves):
        raise TypeError(
            f"{name} must return numbers, but gave a condition; write 1 - y for a barrier "
            "at y = 1, or jnp.where(condition, rate, 0) for a rate."
        )
    if any(map(jnp.iscomplexobj, leaves)) or not all(map(np.size, leaves)):
        raise TypeError(f"{name} must return real numbers, but gave {describe(value)}.")
    return jnp.asarray(jax.tree.map(lambda x: like(x, t), value))


def _jump(
    name: str, jump: Any, t: Time, y: Y, args: PyTree, words: Any, *mask: Any
) -> Y:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return new_state(name, jump, t, y, args, key, *mask)


def new_state(name: str, function: Any, t: Time, y: Y, *more: Any) -> Y:
    """function(t, y, ...), which must be like y.

    It may be in a higher precision, since jax.random draws in JAX's default one.
    """
    value, structure = explained(name, function, t, y, *more), jax.tree.structure(y)
    try:
        leaves = list(map(_as_array, structure.flatten_up_to(value)))
    except (TypeError, ValueError):
        leaves = []
    olds = jax.tree.leaves(y)
    if len(leaves) != len(olds) or not all(map(_is_like, leaves, olds)):
        raise TypeError(
            f"{name} must return a new state with y's shape and dtype, {_types(y)}, but "
            f"returned {_types(value)}."
        )
    return structure.unflatten(map(like, leaves, olds))


def _as_array(x: Any) -> Array:
    if not (eqx.is_array_like(x) or isinstance(x, list | tuple)):
        raise TypeError
    return jnp.asarray(x)


def _is_like(new: Array, old: Array) -> bool:
    """A Python number takes the state's type."""
    if jax.typeof(new).weak_type:
        return new.shape == old.shape and new.dtype.kind in "if" + old.dtype.kind
    is_as_wide = new.dtype.kind == old.dtype.kind and np.can_cast(old.dtype, new.dtype)
    return new.shape == old.shape and is_as_wide


def _types(tree: PyTree) -> str:
    def one(x: Any) -> Any:
        return f"{jnp.result_type(x)}{list(np.shape(x))}" if eqx.is_array_like(x) else x

    return str(jax.tree.map(one, tree)).replace("'", "")
