"""A pytree of stages, run together along one path."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks import is_traced
from .._numerics import any_of, select, to_arrays
from ..equations import AbstractSDE
from ..observe import (
    AbstractStage,
    Between,
    Saved,
    Stop,
    Stretch,
    as_stages,
    clock_order,
    read_observer,
    with_trace,
    with_warnings,
)
from ..tracing import find_jump_times, find_jump_tracers
from ._schedule import (
    count_times,
    for_any_path,
    ordered_ends,
    save_times,
    warn_of_hidden_jumps,
)

Y = PyTree[Array]
Time = Float[Array, ""]
Done = Bool[Array, ""] | None
_STOPPING = "a stopping "


class Memories(NamedTuple):
    """The memory of each stage is in one of these, and None is in the other."""

    unsaved: tuple[Any, ...]
    saved: tuple[Any, ...]

    @property
    def each(self) -> list[Any]:
        return [a if b is None else b for a, b in zip(*self, strict=True)]


class Stages(eqx.Module):
    """Stages that have been checked against an equation. They run in order.

    Attributes:
        members: One for each leaf of the user's pytree, whose shape is `structure`.
        times: The save times and the fixings, in order. A loop lands on them and saves.
        saves: Where in `times` the save times are.
        fixings: The same for each stage that has times of its own.
        jumps: An observed function may jump in t.
        poles: One divides by something that time may take to zero.
        state_jumps: For each stage, whether its function jumps in y.
        value_bytes: The size of what the function of each stage returns.
    """

    members: tuple[AbstractStage, ...]
    times: Float[Array, " times"]
    saves: Int[Array, " saves"]
    fixings: tuple[Int[Array, " fixings"] | None, ...]
    structure: Any = eqx.field(static=True)
    jumps: bool = eqx.field(static=True)
    poles: bool = eqx.field(static=True)
    state_jumps: tuple[bool, ...] = eqx.field(static=True)
    value_bytes: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(observe: PyTree, sde: AbstractSDE, ts: Float[Array, " saves"]) -> "Stages":
        """`ts` is from `save_times`."""
        given, structure = as_stages(observe)
        _check_stops(given)
        given = [with_trace(x, sde) for x in given]
        read = [read_observer(x.source, sde) for x in given]
        readings = [reading for reading, _ in read if reading]
        planned = [x.planned() for x in given]
        wanted = [_checked_fixings(*pair, sde) for pair in planned]
        times, clock = ts, lambda times: sde.direction * times
        xp: Any = jnp if is_traced(ts, wanted) else np
        if more := [x for x in wanted if x is not None]:
            if xp is np:
                more = [np.setdiff1d(np.concatenate(more), ts)]
            times = clock(xp.sort(clock(xp.concatenate([ts, *more]))))
        rows = lambda x: xp.searchsorted(clock(times), clock(x)).astype(np.int32)
        return Stages(
            tuple(stage for stage, _ in planned),
            times,
            rows(ts),
            tuple(jax.tree.map(rows, wanted)),
            structure,
            any(x.jumps_in_time for x in readings),
            any(x.poles_in_time for x in readings),
            tuple(x is not None and "jump" in x.in_state for x, _ in read),
            tuple(size for _, size in read),
        )

    def with_jump_times(
        self,
        sde: AbstractSDE,
        breaks: Float[np.ndarray, " breaks"],
        per_path: PyTree = None,
    ) -> Float[np.ndarray, " more"]:
        """The breaks, then the times inside the span at which a function jumps.

        In that order the cuts at the breaks keep their noise.
        """
        if not self.jumps:
            return breaks
        times = for_any_path(self._jump_times, sde, per_path)
        return np.append(breaks, times[~np.isin(times, breaks.astype(times.dtype))])

    def _jump_times(self, sde: AbstractSDE) -> np.ndarray:
        t, span = np.zeros((), sde.time_dtype), sorted([sde.t0, sde.t1])
        value = lambda t, y, parameters: parameters[0](t, y, parameters[1])
        functions = [fn for x in self.members for fn in x.functions]
        calls = [(value, t, sde.y0, (fn, sde.args)) for fn in functions]
        tracers = [x for call in calls for x in find_jump_tracers(*call)]
        warn_of_hidden_jumps(sde, tracers)
        found = [find_jump_times(*call, *span) for call in calls]
        times = np.unique(np.concatenate([np.empty(0), *found]).astype(t.dtype))
        low, high = ordered_ends(sde)
        return times[(low < times) & (times < high)]

    @property
    def observers(self) -> list[Any]:
        """As the user gave them, but each `fn` is a `TracedFunction`."""
        return [x.source for x in self.members]

    @property
    def names(self) -> list[str | None]:
        """By which a later run knows each stage, if it has a memory."""
        numbered = self.structure.unflatten(range(len(self.members)))
        places = (
            jax.tree_util.keystr(x) for x, _ in jax.tree.leaves_with_path(numbered)
        )
        return [
            f"{_STOPPING * x.stops}{type(x.source).__name__} as observe{place}"
            if x.has_memory
            else None
            for x, place in zip(self.members, places, strict=True)
        ]

    @staticmethod
    def name_stops(name: str) -> bool:
        return name.startswith(_STOPPING)

    def result_bytes(self, sde: AbstractSDE) -> int:
        """About how large the results of one path are."""
        triples = zip(self.members, self.fixings, self.value_bytes, strict=True)
        return sum(
            x.result_bytes(sde, (self.saves if rows is None else rows).size, value)
            for x, rows, value in triples
        )

    @property
    def samples_between(self) -> bool:
        """Whether a step needs a `Between`."""
        return any(x.samples_between for x in self.members)

    @property
    def changes_state(self) -> bool:
        return any(x.changes_state for x in self.members)

    @property
    def stops(self) -> bool:
        return any(x.stops for x in self.members)

    @property
    def jumps_in_state(self) -> bool:
        """Whether an observed function jumps in y, which its derivatives miss."""
        return any(self.state_jumps)

    def with_warnings(
        self, sde: AbstractSDE, states: PyTree, observed: PyTree
    ) -> tuple[PyTree, PyTree]:
        """What all paths gave, with a warning in each derivative that would mislead."""
        results = self.structure.flatten_up_to(observed)
        states, results = with_warnings(
            self.members, self.state_jumps, sde, states, results
        )
        return states, self.structure.unflatten(results)

    def init(
        self, first: Stretch, earlier: tuple[Any, ...] = ()
    ) -> tuple[Memories, Done]:
        """From the first step, of which only t0 and y0 count. None is never done."""
        zeros = jax.tree.map(jnp.zeros_like, first.W)
        empty = dataclasses.replace(first, t1=first.t0, y1=first.y0, W=zeros)
        pairs = [x.init(empty) for x in self.members]
        for k, leaves in enumerate(earlier):
            if leaves is not None:
                pairs[k] = self.members[k].resume(pairs[k][0], leaves)
        done = _any(done for _, done in pairs) if self.stops else None
        return self._packed([memory for memory, _ in pairs]), done

    def apply(
        self, memories: Memories, step: Stretch, was_done: Done
    ) -> tuple[Memories, Y, Done]:
        """Each stage sees the end that the one before it left."""
        old, new, flags = memories.each, [], []
        for stage, memory in zip(self.members, old, strict=True):
            memory, y1, done = stage.apply(memory, step)
            step = dataclasses.replace(step, y1=y1)
            new.append(memory)
            flags.append(done)
        if was_done is None:
            return self._packed(new), step.y1, None
        done = _any([was_done, *flags])
        triples = zip(self.members, old, new, strict=True)
        held = [stage.hold(a, b, was_done, done) for stage, a, b in triples]
        return self._packed(held), step.y1, done

    def apply_jump(
        self, memories: Memories, jump: Stretch, was_done: Done, happened: Any
    ) -> tuple[Memories, Done]:
        """If an event has `happened`."""
        old = memories.each
        pairs = [x.apply_jump(m, jump) for x, m in zip(self.members, old, strict=True)]
        new = self._packed(select(happened, [memory for memory, _ in pairs], old))
        if was_done is None:
            return new, None
        return new, was_done | (happened & _any(done for _, done in pairs))

    def limit_step(self, memories: Memories, step: Stretch) -> Bool[Array, ""]:
        pairs = zip(self.members, memories.each, strict=True)
        return _any(stage.limit_step(memory, step) for stage, memory in pairs)

    def finish(
        self, sde: AbstractSDE, y: Y, memories: Memories, saved: tuple, events: PyTree
    ) -> tuple[Y, PyTree[Array], Y, dict[str, list[Array]]]:
        """The states at the save times, the results, and the last state and memories.

        `saved` holds the state and `Memories.saved` at each of `times`.
        """
        t, (ys, tables) = self.times[0], saved
        blank = stretch_of(sde, self, (t, t, None, None), None, None)
        pairs = zip(self.members, memories.each, strict=True)
        located = [stage.locate(memory, blank) for stage, memory in pairs]
        last = [memory for memory, _ in located]
        if self.stops:
            stop = functools.reduce(_earlier, [x for _, x in located if x is not None])
            last = [x.cut(m, stop) for x, m in zip(self.members, last, strict=True)]
            later = stop.happened & (sde.direction * (self.times - stop.part.t0) > 0)
            ends = stop.part.y1, self._packed(last).saved
            ys, tables = _overwritten(later, (ys, tables), ends)
            y = select(stop.happened, stop.part.y1, y)
        take = lambda tree, rows: jax.tree.map(lambda x: x[rows], tree)

        def result(stage: AbstractStage, memory: Any, table: Any, rows: Any) -> Any:
            rows = self.saves if rows is None else rows
            ts, states, table = take((self.times, ys, table), rows)
            return stage.finish(memory, Saved(ts, states, table, sde.args, events))

        results = map(result, self.members, last, tables, self.fixings)
        named = {k: to_arrays(x) for k, x in zip(self.names, last, strict=True) if k}
        return take(ys, self.saves), self.structure.unflatten(results), y, named

    def _packed(self, memories: list[Any]) -> Memories:
        pairs = list(zip(self.members, memories, strict=True))
        return Memories(
            tuple(None if x.saves_memory else memory for x, memory in pairs),
            tuple(memory if x.saves_memory else None for x, memory in pairs),
        )


def stretch_of(
    sde: AbstractSDE,
    stages: Stages | None,
    ends: tuple[Time, Time, Y, Y],
    increment: Any,
    between: Between | None,
) -> Stretch:
    """A step whose times are on the solver's clock."""
    t0, t1, y0, y1 = ends
    noise = (getattr(increment, name, None) for name in "WHK")
    fields: Any = sde.direction * t0, sde.direction * t1, y0, y1, *noise, sde, between
    jumps = bool(stages and stages.jumps) or sde.jumps_in_time
    poles = bool(stages and stages.poles) or sde.poles_in_time
    return Stretch(*fields, jumps=jumps, poles=poles)


def least_result_bytes(observe: PyTree, sde: AbstractSDE) -> int:
    """A bound on `Stages.result_bytes` that reads neither functions nor fixings."""
    fixings = (x.planned()[1] for x in as_stages(observe)[0])
    count = sum(count_times(x) for x in fixings if x is not None)
    return count * sde.time_dtype.itemsize


def _any(flags: Iterable[Any]) -> Bool[Array, ""]:
    return jnp.asarray(any_of(flags))


def _check_stops(stages: list[AbstractStage]) -> None:
    whole = [x for x in stages if x.needs_whole_path]
    if whole and any(x.stops for x in stages):
        raise ValueError(
            f"{type(whole[0].source).__name__} needs every path to run to t1, but got an "
            "observer with stop=True; leave stop out, or read that observer's .time."
        )


def _checked_fixings(stage: AbstractStage, ts: Any, sde: AbstractSDE) -> Array | None:
    try:
        return None if ts is None else save_times(sde, ts)
    except ValueError as error:
        raise ValueError(f"{type(stage.source).__name__}'s {error}") from None


def _earlier(a: Stop, b: Stop) -> Stop:
    """Of two stops. If both happened, they lie in one step."""
    walls = [x.part.wall for x in (b, a) if x.part.wall is not None]

    def fields(stop: Stop) -> tuple[Any, ...]:
        part = stop.part
        wall = 0 * walls[0] if walls and part.wall is None else part.wall
        return stop.time, part.t1, part.y1, part.W, wall

    first = clock_order(b.time, b.part.sde) < clock_order(a.time, a.part.sde)
    time, t1, y1, W, wall = select(first, fields(b), fields(a))
    part = dataclasses.replace(a.part, t1=t1, y1=y1, W=W, wall=wall)
    return Stop(time, part, a.happened | b.happened)


def _overwritten(rows: Bool[Array, " times"], table: PyTree, value: PyTree) -> PyTree:
    fill = lambda xs, x: jnp.where(rows.reshape(-1, *[1] * x.ndim), x[None], xs)
    return jax.tree.map(fill, table, value)
