"""A step of an equation with events.

Most steps meet none. So a step is first taken whole, with a cheap test of each event, and
only if one may have happened is it taken again, a segment at a time: move up to the next
event, cut the segment short if it crosses a threshold, reflect it, show it to the stages,
and then let that one event jump.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics import all_finite, like, select
from ..backend import repeat_while
from ..brownian import Between, Parts, Remainder
from ..equations import forward_terms
from ..events import EventGroup, EventMemories, Fault
from ..observe import Stretch
from ..signature import flatten
from ._carry import Carry, Solved

if TYPE_CHECKING:
    from ._stepper import Stepper

Time = Float[Array, ""]
Flag = Bool[Array, ""]

MOST_EVENTS_IN_A_STEP = 10_000

# The slots of the stream for the noise inside steps. A cut takes up to three normals.
_CUT, _AREAS, _BETWEEN, _CROSSING = 0, 2, 3, 4


class _Progress(NamedTuple):
    """Part of the way through a step.

    Attributes:
        t: How far, on the solver's clock.
        error: The largest of the segments' estimates.
        is_certain: No threshold was crossed by chance. To reject the step for what follows
            from that would make crossings rarer, so later errors do not count.
    """

    carry: Carry
    t: Time
    goes_on: Flag
    rest: Remainder | None = None
    error: PyTree[Array] | None = None
    is_certain: Any = np.True_
    turns: Any = np.int32(0)


@dataclasses.dataclass(frozen=True)
class Segments:
    """A step, on the solver's clock. `whole` is how it goes without events."""

    stepper: "Stepper"
    t0: Time
    t1: Time
    path: diffrax.AbstractBrownianPath
    whole: Stretch

    @functools.cached_property
    def events(self) -> EventGroup:
        return EventGroup(self.whole, self.stepper.words)

    @functools.cached_property
    def parts(self) -> Parts:
        return Parts(self.path, self.t0, self.t1, self.events.thresholds is not None)

    def begin(self, carry: Carry) -> Carry:
        """With the events that are due at t0 itself."""
        if not self.events.may_be_due_at_start:
            return carry
        goes_on = self._goes_on(carry, self.t0, self.t0)
        return self._repeated(_Progress(carry, self.t0, goes_on), None).carry

    def finish(
        self, carry: Carry, solved: Solved
    ) -> tuple[Carry, PyTree[Array] | None]:
        """The carry at t1 and the estimate of its error, from the solver's whole step."""
        assert carry.events is not None
        events, step = self.events, self.whole
        memories, is_due, is_bad = events.advanced(carry.events, step)
        plain = self._projected(self._observed(carry, solved, step, memories), self.t1)
        if not (events.cut_steps or events.walls):
            return plain, solved.error
        is_rare = (is_due | is_bad | events.are_near()) & ~carry.has_ended
        carry = _either(is_rare, carry, plain)
        rest = self.parts.start() if events.cut_steps else None
        error = jax.tree.map(lambda x: jnp.where(is_rare, 0, abs(x)), solved.error)
        last = self._repeated(_Progress(carry, self.t0, is_rare, rest, error), solved)
        return last.carry, last.error

    def _repeated(self, first: _Progress, whole: Solved | None) -> _Progress:
        # No turn changes the keys, so they stay out of the loop.
        keys = _memories(first.carry).keys
        keyed = lambda x, keys: x._replace(
            carry=x.carry._replace(events=x.carry.events._replace(keys=keys))
        )
        turn = lambda x: keyed(self._turn(keyed(x, keys), whole), ())
        return keyed(repeat_while(lambda x: x.goes_on, turn, keyed(first, ())), keys)

    def _turn(self, at: _Progress, whole: Solved | None) -> _Progress:
        """Up to the next event, if there is a step to take, and through its jump."""
        events, end = self.events, self.t0 if whole is None else self.t1
        times = self._next_times(at.carry, at.t)
        count = events.thresholds.count if events.thresholds else 0
        crossed = jnp.zeros(count, bool)
        if whole is not None and not times:
            at, _ = self._moved(at, end, whole)
        elif whole is not None:
            t = functools.reduce(jnp.minimum, times, end)
            moved = lambda: self._moved(at, t, whole)
            at, crossed = jax.lax.cond(t > at.t, moved, lambda: (at, crossed))
        carry, is_live = at.carry, ~at.carry.has_ended & all_finite(at.carry.y)
        now, memories, y = self._time(at.t), _memories(carry), carry.y
        due = [is_live & (time <= at.t) for time in times]
        memories, y, fired = events.fired(memories, now, y, due, is_live & crossed)
        if events.walls and times:
            memories, y, pushes = events.confined(memories, now, y)
            memories = events.pushed(memories, now, pushes)
        carry = self._jumped(carry._replace(events=memories), at.t, y, fired)
        carry = self._restarted(self._projected(carry, at.t, restart=False))
        goes_on, turns = self._goes_on(carry, at.t, end), at.turns + 1
        piles_up = goes_on & (turns > MOST_EVENTS_IN_A_STEP)
        carry = carry._replace(events=_memories(carry).failed(piles_up, Fault.PILED_UP))
        return at._replace(carry=carry, turns=turns, goes_on=goes_on & ~piles_up)

    def _time(self, t: Time) -> Time:
        return self.stepper.sde.direction * t

    def _next_times(self, carry: Carry, t: Time) -> list[Time]:
        return self.events.next_times(_memories(carry), self._time(t), carry.y)

    def _goes_on(self, carry: Carry, t: Time, end: Time) -> Flag:
        soonest = functools.reduce(jnp.minimum, self._next_times(carry, t), np.inf)
        return ((t < end) | (soonest <= end)) & ~carry.has_ended & all_finite(carry.y)

    def _moved(self, at: _Progress, t: Time, whole: Solved) -> tuple[_Progress, Array]:
        """On to t, or to a threshold before it, and the entries that cross there."""
        events, memories = self.events, _memories(at.carry)
        at, solved, step = self._solved(at, t, whole)
        is_revealed = bool(events.thresholds or events.walls)
        between = self._between(memories)
        step = dataclasses.replace(step, between=between, is_revealed=is_revealed)
        crossed, pushes = jnp.zeros(0, bool), None
        if events.thresholds:
            at, step, crossed = self._until_crossing(at, step)
        if events.walls:
            memories, step, pushes = events.reflected(memories, step)
        memories, _, is_bad = events.advanced(memories, step)
        memories = memories.failed(is_bad & all_finite(step.y1), Fault.BAD_RATE)
        memories = memories._replace(parts=memories.parts + 1)
        carry = self._observed(at.carry, solved, step, memories)
        if pushes is not None:
            pushes = jnp.where(carry.has_ended, 0, pushes)
            memories = events.pushed(_memories(carry), step.t1, pushes)
            carry = carry._replace(events=memories)
        return at._replace(carry=carry), crossed

    def _solved(
        self, at: _Progress, t: Time, whole: Solved
    ) -> tuple[_Progress, Solved, Stretch]:
        """The solver's step on to t. The carry is not yet moved."""
        carry, solved, step, rest = at.carry, whole, self.whole, at.rest
        if self.events.cut_steps:
            normals = self._normals(_memories(carry), _CUT)
            path, rest = self.parts.take(rest, at.t, t, normals)
            solved = jax.lax.cond(
                (at.turns == 0) & (t == self.t1),
                lambda: _as_arrays(whole),
                lambda: _as_arrays(self.stepper.solve(carry, at.t, t, path)),
            )
            step = self.stepper.stretch(at.t, t, carry.y, solved.y, path, None)
        counted = lambda x: jnp.where(at.is_certain, abs(jax.lax.stop_gradient(x)), 0)
        error = jax.tree.map(jnp.maximum, at.error, jax.tree.map(counted, solved.error))
        return at._replace(t=t, rest=rest, error=error), solved, step

    def _until_crossing(
        self, at: _Progress, step: Stretch
    ) -> tuple[_Progress, Stretch, Array]:
        thresholds, memories, rest = (
            self.events.thresholds,
            _memories(at.carry),
            at.rest,
        )
        assert thresholds and rest
        normals = lambda slot, size, count: memories.stream(-1).draws(
            memories.parts, count, size, _CROSSING + slot
        )
        crossing = thresholds.crossing(step, normals)
        t, crosses = self._time(crossing.t), crossing.mask.any()
        unused = flatten(step.W) - flatten(crossing.W)
        returned = lambda: self.parts.returned(
            rest, unused, t, self._normals(memories, _AREAS)
        )
        at = at._replace(
            t=t,
            rest=jax.lax.cond(crosses, returned, lambda: rest),
            is_certain=at.is_certain & (~crosses | thresholds.is_past(step)),
        )
        return at, crossing.part_of(step), crossing.mask

    def _normals(self, memories: EventMemories, slot: int) -> Any:
        """Those of the next cut."""
        W, stream = flatten(self.whole.W), memories.stream(-1)
        draw = lambda count: stream.draws(memories.cuts, count, W.size, slot)
        return lambda count: [like(z, W) for z in draw(count)]

    def _between(self, memories: EventMemories) -> Between:
        """That of the next segment."""
        size = flatten(self.whole.W).size
        return Between(memories.stream(-1).draws(memories.parts, 1, size, _BETWEEN)[0])

    def _observed(
        self, carry: Carry, solved: Solved, step: Stretch, memories: EventMemories
    ) -> Carry:
        after = self.stepper.observe(carry, solved._replace(y=step.y1), step)
        if after.stopped is not None:
            memories = _either(after.stopped, carry.events, memories)
        return after._replace(events=memories)

    def _projected(self, carry: Carry, t: Time, *, restart: bool = True) -> Carry:
        given = _memories(carry), self._time(t), carry.y, ~carry.has_ended
        memories, y, changed = self.events.projected(*given)
        if changed is False:
            return carry
        carry = self._jumped(carry._replace(events=memories), t, y, changed)
        return self._restarted(carry) if restart else carry

    def _jumped(self, carry: Carry, t: Time, y: PyTree, happened: Any) -> Carry:
        stages, before = self.stepper.stages, carry.y
        if stages is None or carry.memories is None or happened is False:
            return carry._replace(y=y)
        now, none = self._time(t), jax.tree.map(jnp.zeros_like, self.whole.W)
        jump = dataclasses.replace(self.whole, t0=now, t1=now, y0=before, y1=y, W=none)
        memories, stopped = stages.apply_jump(
            carry.memories, jump, carry.stopped, happened
        )
        return carry._replace(y=y, memories=memories, stopped=stopped)

    def _restarted(self, carry: Carry) -> Carry:
        """What a solver remembers, such as the last force, may be of another state."""
        sde, solver, ends = self.stepper.sde, self.stepper.solver, (self.t0, self.t1)
        if not jax.tree.leaves(carry.solver_state):
            return carry
        terms = forward_terms(sde, self.path, solver, step=ends)
        state = solver.init(terms, *ends, carry.y, sde.args)
        state = jax.tree.map(like, state, carry.solver_state)
        return carry._replace(solver_state=state)


def _memories(carry: Carry) -> EventMemories:
    assert carry.events is not None
    return carry.events


def _either(flag: Flag, if_true: Any, if_false: Any) -> Any:
    """It leaves alone what both share, such as a long record of times."""
    choose = lambda a, b: a if a is b else select(flag, a, b)
    return jax.tree.map(choose, if_true, if_false)


def _as_arrays(solved: Solved) -> Solved:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), solved)
