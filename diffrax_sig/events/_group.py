"""All of an equation's events, as they act together on one step of one path."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, UInt32

from .._numerics import all_finite, any_of, from_arrays, to_arrays
from ..backend import seldom
from ..brownian import Slot, Stream
from ..equations import AbstractSDE, is_event
from ..observe import Reflection, Stretch
from ._barriers import Barriers, Entries
from ._base import (
    AbstractJumpEvent,
    AbstractRecordedEvent,
    Fault,
    Flag,
    Memory,
    Occurrences,
    Time,
    Y,
    cuts_steps,
)
from ._draws import Draws
from ._jumps import Jumps, sobol_shapes
from ._project import Project
from ._pushes import reflected
from ._reflect import Reflect
from ._reset import Reset
from ._scheduled import Scheduled
from ._thresholds import Thresholds
from ._walls import Walls

Key = UInt32[Array, " 2"]
_PLACE = " as events"
_SHARED = f"the noise{_PLACE}"


class EventMemories(NamedTuple):
    """What one path's events remember.

    Attributes:
        keys: That of each event's stream, and last that of the noise inside steps.
        each: That of each event.
        cuts: How many events have cut steps. It numbers the noise of the next cut, which
            solves with other steps so share.
        parts: How many parts of steps have been looked into.
        fault: A `Fault`, or 0.
    """

    keys: tuple[Key, ...]
    each: tuple[Memory, ...]
    cuts: Int[Array, ""]
    parts: Int[Array, ""]
    fault: Int[Array, ""]

    def stream(self, k: int) -> Stream:
        return Stream(*self.keys[k])

    def with_memory(self, k: int, memory: Memory) -> "EventMemories":
        return self._replace(each=(*self.each[:k], memory, *self.each[k + 1 :]))

    def with_own(self, k: int, own: Any) -> "EventMemories":
        return self.with_memory(k, self.each[k]._replace(own=own))

    def failed(self, holds: Any, fault: Fault) -> "EventMemories":
        """A path keeps its first fault."""
        if holds is False:
            return self
        is_new = holds & (self.fault == 0)
        return self._replace(fault=jnp.where(is_new, np.int32(fault), self.fault))


@dataclasses.dataclass(frozen=True)
class EventGroup:
    """The events of the equation of `step`, in that step. They act in their own order.

    Attributes:
        words: Those of the path's Sobol point, if it is one.
    """

    step: Stretch
    words: UInt32[Array, " words"] | None = None

    @staticmethod
    def names(sde: AbstractSDE) -> list[str]:
        """By which a later run knows each memory, in the order of `EventMemories.keys`."""
        pairs = jax.tree.leaves_with_path(sde.events, is_event)
        names = [f"{x.name}{_PLACE}{jax.tree_util.keystr(path)}" for path, x in pairs]
        return names and [*names, _SHARED]

    @staticmethod
    def is_name(name: str) -> bool:
        return name.partition(" as ")[2].startswith("events")

    @staticmethod
    def results(sde: AbstractSDE, memories: EventMemories) -> PyTree[Occurrences]:
        pairs = zip(_members(sde), memories.each, strict=True)
        results = (event.result(memory, sde.time_dtype) for event, memory in pairs)
        return jax.tree.structure(sde.events, is_event).unflatten(results)

    @staticmethod
    def log_likelihood(sde: AbstractSDE, memories: EventMemories) -> Array | None:
        """Σ log rate(τ) − ∫ rate dt over the `scored` jumps, but for a constant."""
        pairs = zip(_members(sde), memories.each, strict=True)
        clocks = [m.own for x, m in pairs if isinstance(x, Jumps) and x.scored]
        return sum(x.logs - x.level for x in clocks) if clocks else None  # pyright: ignore

    @staticmethod
    def kept(sde: AbstractSDE, memories: EventMemories) -> dict[str, list[Array]]:
        """For a later run, by name."""
        parts = zip(memories.keys, [*memories.each, memories[2:4]], strict=True)
        return dict(zip(EventGroup.names(sde), map(to_arrays, parts), strict=True))

    @staticmethod
    def last_scheduled(
        sde: AbstractSDE, memories: EventMemories | None = None
    ) -> dict[str, list[Array]]:
        """In place of `kept`, for copies of a path that must draw numbers of their own.

        All that they need is when each `Scheduled` last jumped, on the solver's clock.
        """
        never = jnp.asarray(-np.inf, sde.time_dtype)
        return {
            name: [never if memories is None else memories.each[k].own.last]
            for k, name in enumerate(EventGroup.names(sde)[:-1])
            if isinstance(sde.event_list[k], Scheduled)
        }

    @staticmethod
    def result_bytes(sde: AbstractSDE) -> int:
        """About, for one path. The state that a later run takes has a copy."""
        numbers = sum(np.prod(x.shape) * (x.record + 2) for x in _members(sde))
        return 2 * int(numbers) * sde.time_dtype.itemsize

    def of_kind(self, kind: Any) -> Iterator[tuple[int, Any]]:
        members = enumerate(_members(self.step.sde))
        return ((k, x) for k, x in members if isinstance(x, kind))

    def _draws(self, k: int, stream: Stream) -> Draws:
        if self.words is None:
            return Draws(stream)
        shapes = sobol_shapes(self.step.sde)
        first, size = sum(map(math.prod, shapes[:k])), math.prod(shapes[k])
        own = self.words[first : first + size].reshape(shapes[k])
        return Draws(stream, own if size else None)

    def _barriers(self, group: Any, kind: Any) -> Any:
        events = [x for _, x in self.of_kind(kind)]
        return group(events, self.step) if events else None

    @functools.cached_property
    def thresholds(self) -> Thresholds | None:
        return self._barriers(Thresholds, Reset)

    @functools.cached_property
    def walls(self) -> Walls | None:
        return self._barriers(Walls, Reflect)

    @property
    def cut_steps(self) -> bool:
        return cuts_steps(self.step.sde)

    @property
    def may_be_due_at_start(self) -> bool:
        return not all(isinstance(x, Jumps) for _, x in self.of_kind(AbstractJumpEvent))

    def start(
        self, key: Key, earlier: Sequence[list[Array] | None]
    ) -> tuple[EventMemories, Y]:
        """At the start of the step. `earlier` is by `names`, if the run goes on."""
        step, members = self.step, _members(self.step.sde)
        # What is new in a later run must not repeat the numbers of an earlier one.
        bits = jax.lax.bitcast_convert_type(step.t0.astype(np.float32), np.uint32)
        number = bits + np.uint32(1) if earlier else 0

        stream = lambda k: Stream(*Stream(*key).words(number, Slot.EVENTS, offset=k))
        *given, shared = earlier or [None] * (len(members) + 1)

        def begun(k: int, event: AbstractRecordedEvent) -> tuple[Key, Memory]:
            own = stream(k + 1)
            first = jnp.stack(own), event.start(self._draws(k, own), step)
            return first if given[k] is None else _resumed(event, first, given[k], step)

        keys, each = zip(*(begun(k, x) for k, x in enumerate(members)), strict=True)
        first, y = (jnp.stack(stream(0)), (jnp.int32(0), jnp.int32(0))), step.y0
        last, (cuts, parts) = first if shared is None else from_arrays(first, shared)
        memories = EventMemories((*keys, last), each, cuts, seldom(parts), jnp.int32(0))
        if self.walls:
            t = step.inside(step.t0)
            memories = memories.failed(self.walls.is_outside(t, y), Fault.OUTSIDE)
            y = self.walls.confined(t, y)[0]
        return memories, y

    def advanced(self, memories: EventMemories, step: Stretch) -> tuple[Any, Any, Any]:
        """After a step or a part of one, whether an event is due, and if a rate was bad."""
        due = bad = False
        for k, event in self.of_kind(AbstractJumpEvent):
            own, is_due, is_bad = event.advanced(memories.each[k].own, step)
            memories = memories.with_own(k, own)
            due, bad = any_of([due, is_due]), any_of([bad, is_bad])
        return memories, due, bad

    def are_near(self) -> Any:
        """Whether the step may have met a barrier."""
        return any_of(x.are_near(self.step) for x in (self.thresholds, self.walls) if x)

    def next_times(self, memories: EventMemories, t: Time, y: Y) -> list[Time]:
        """Of those that cut steps, on the solver's clock."""
        pairs = self.of_kind(AbstractJumpEvent)
        return [x.next_time(memories.each[k].own, t, y, self.step) for k, x in pairs]

    def fired(
        self, memories: EventMemories, t: Time, y: Y, due: list[Flag], crossed: Any
    ) -> tuple[EventMemories, Y, Any]:
        """After the first that is `due` or has `crossed`, if any, and whether there was."""
        step, before, any_fired, any_due = self.step, y, False, False
        masks = iter(self.thresholds.by_event(crossed) if self.thresholds else ())
        pairs = zip(self.of_kind(AbstractJumpEvent), due, strict=True)
        for (k, event), is_due in pairs:
            mask = event.happens(t, before, step)
            if isinstance(event, Reset):
                mask, is_due = mask | (own := next(masks)), is_due | own.any()
            mask = mask & is_due & jnp.logical_not(any_fired)
            known = memories.each[k], self._draws(k, memories.stream(k))
            memory, y, is_stuck = event.fired(*known, t, y, mask, step)
            memories = memories.with_memory(k, memory).failed(
                is_stuck, Fault.STILL_TRUE
            )
            any_fired, any_due = any_fired | mask.any(), any_due | is_due
        return memories._replace(cuts=memories.cuts + jnp.int32(any_due)), y, any_fired

    def confined(
        self, memories: EventMemories, t: Time, y: Y, pushes: Entries | float = 0.0
    ) -> tuple[EventMemories, Y, Entries]:
        """The state inside the walls, and the pushes with those that this took."""
        assert self.walls
        y, more = self.walls.confined(inside := self.step.inside(t), y)
        is_behind = ~(self.walls.values(inside, y) >= 0).all() & all_finite(y)
        return memories.failed(is_behind, Fault.OUTSIDE), y, pushes + more

    def reflected(
        self, memories: EventMemories, step: Stretch
    ) -> tuple[EventMemories, Stretch, Entries]:
        """A step or a part of one as the walls leave it, and their pushes."""
        walls, t = self.walls, self.step.inside(step.t1)
        assert walls
        y, pushes = reflected(walls, step)
        memories, y, pushes = self.confined(memories, step.t1, y, pushes)
        reflection = Reflection(step.y1, lambda y: walls.confined(t, y)[0])
        return memories, dataclasses.replace(step, y1=y, reflection=reflection), pushes

    def pushed(
        self, memories: EventMemories, t: Time, pushes: Entries
    ) -> EventMemories:
        assert self.walls
        pairs = zip(self.of_kind(Reflect), self.walls.by_event(pushes), strict=True)
        for (k, event), push in pairs:
            memory = event.noted(memories.each[k], t, push > 0)
            memories = memories.with_memory(k, memory._replace(own=memory.own + push))
        return memories

    def projected(
        self, memories: EventMemories, t: Time, y: Y, holds: Any
    ) -> tuple[EventMemories, Y, Any]:
        """Unless the flag is False, and whether that changed the state."""
        changes = []
        for k, event in self.of_kind(Project):
            new = event.fn(t, y, self.step.args)
            changes.append(holds & jnp.logical_not(eqx.tree_equal(new, y)))
            y = jax.tree.map(lambda a, b: jnp.where(holds, a, b), new, y)
            memories = memories.with_memory(
                k, event.noted(memories.each[k], t, changes[-1])
            )
        return memories, y, any_of(changes)

    def constrained(self, t: Time, y: Y) -> Y:
        """A state that something else has moved, projected and put inside the walls."""
        for _, event in self.of_kind(Project):
            y = event.fn(t, y, self.step.args)
        return self.walls.confined(t, y)[0] if self.walls else y

    def limit_step(self, tolerance: Any) -> Any:
        """Whether an adaptive step is too long. It reads neither y1 nor the noise."""
        step = self.step
        flags = [x.is_too_long(step, tolerance) for _, x in self.of_kind(Jumps)]
        if barriers := self._barriers(Barriers, Reset | Reflect):
            flags.append(barriers.are_crowded(step))
        if self.walls and self.walls.are_curved:
            # No estimate sees the error of a wall's curvature, which is of second order.
            flags.append(self.walls.turn(step) > jnp.sqrt(tolerance))
        return any_of(flags)


def _members(sde: AbstractSDE) -> list[AbstractRecordedEvent]:
    return sde.event_list  # pyright: ignore[reportReturnType]


def _resumed(event: Any, first: Any, leaves: Any, step: Stretch) -> Any:
    found = from_arrays(first, leaves)
    if isinstance(event, Scheduled) and len(leaves) == 1:  # From `last_scheduled`.
        found = first[0], first[1]._replace(own=first[1].own._replace(last=leaves[0]))
    if found is None:
        raise ValueError(
            f"{event.name} cannot continue from start, where it had another shape; "
            "give it the same record, and as many entries, in both runs."
        )
    key, memory = found
    return key, memory._replace(own=event.resumed(memory.own, step))
