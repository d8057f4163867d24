"""Lanes that take the next path when theirs ends, for a loop whose length differs by path.

The program is what comes before that loop, the loop, and what comes after. The first part
runs under a mask for the lanes with a new path, and the last for those that have ended.
"""

import collections
from collections.abc import Sequence
from typing import Any

from ._analysis import Analysis
from ._emit import Emitter
from ._ir import BOOL, I8, I32, I64, Value
from ._program import Loop, Program
from ._runtime import BlockQueue

# Refilling costs about an iteration, so it waits until one lane in so many is idle.
_LANES_PER_IDLE = 8
# Lanes no longer agree on a counter. That may make this much more of the work vectors.
_MOST_GROWTH = 1.15
# Each refill may clear and copy the buffers, whose entries count as this much of a node.
_COST_OF_AN_ENTRY = 1 / 4


def analysed(program: Program, outputs: Sequence[int]) -> Analysis:
    """With a loop to refill, if one that is uneven does nearly all the work."""
    plain = Analysis(program, outputs)
    nodes, root = program.nodes, program.region_of(0)
    sizes = {
        x: plain.size_of(x)
        for x in plain.nodes[root]
        if nodes[x].name == "loop" and not nodes[x].detail.is_counted
    }
    if not sizes or any(nodes[x].name == "block_max" for x in plain.live):
        return plain
    main = max(sizes, key=sizes.__getitem__)
    entries = sum(nodes[x].shape[0] for x in plain.varying if nodes[x].shape)
    others = 2 * (sum(sizes.values()) - sizes[main]) + _COST_OF_AN_ENTRY * entries
    if nodes[main].detail.test not in plain.varying or others > sizes[main]:
        return plain
    refilled = Analysis(program, outputs, main)
    return (
        refilled if len(refilled.varying) < _MOST_GROWTH * len(plain.varying) else plain
    )


class RefillingEmitter(Emitter):
    """Its block goes on until the queue is empty."""

    def _run_program(self) -> None:
        main: Any = self.analysis.refilled
        numbers = self.analysis.nodes[self.program.region_of(0)]
        before, after = (numbers[: (k := numbers.index(main))], numbers[k + 1 :])
        loop: Loop = self.program.nodes[main].detail
        code, held, slots = self.code, self._held(main, before), self._carried(main)

        def begin(fresh: Value | None, kept: Sequence[Value] = ()) -> list[Value]:
            """What outlasts an iteration: the values in `held`, then the loop's own."""
            self._mask = fresh
            self._run(before)
            wanted = *held, *(loop.starts[k] for k, _ in slots)
            values = [self._get(x, self.lanes).rounded for x in wanted]
            values = values if fresh is None else list(map(fresh.where, values, kept))
            self._values.update(zip(held, values, strict=False))
            self._scaled.clear()
            return values

        if self.lanes == 1:  # The same arithmetic, and so the same bits.
            self._iterate(main, begin(None)[len(held) :], None)
            self._run(after)
            return

        def serve(*state: Value) -> list[Value]:
            self._path, fresh, running, fewest, *kept = state
            values, busy = begin(fresh, kept), fresh | running
            enough = lambda more: _count(_bits(more)) > fewest
            ends, running = self._iterate(main, values[len(held) :], busy, enough)
            self._mask = ended = busy & ~running
            self._run(after)
            paths, fresh, is_last = self._take(ended)
            paths, fewest = fresh.where(paths, self._path), is_last.where(0, fewest)
            return [paths, fresh, running, fewest, *values[: len(held)], *ends]

        blank = lambda x: code.constant(0, self.program.nodes[x].dtype, self.lanes)
        state = [
            self._path,
            *(code.constant(x, BOOL, self.lanes) for x in (True, False)),
            code.constant(self.lanes - max(self.lanes // _LANES_PER_IDLE, 1), I64),
            *map(blank, (*held, *(loop.starts[k] for k, _ in slots))),
        ]
        goes_on = lambda _, fresh, running, *rest: (
            (fresh | running).any() & self._may_go_on()
        )
        code.loop(state, goes_on, serve)

    def _held(self, main: int, before: Sequence[int]) -> list[int]:
        """Those of a path's own numbers from before the loop that are needed later."""
        analysis, loop, early = (
            self.analysis,
            self.program.nodes[main].detail,
            set(before),
        )
        later = (x for x in analysis.live if x > loop.region and x not in early)
        uses = collections.Counter(y for x in later for y in analysis.sources[x])
        for k, result in analysis.slots[main].items():
            is_read = loop.arguments[k] in analysis.sources
            uses[loop.starts[k]] -= is_read + (result is not None)
        uses[loop.test] += 1
        is_number = lambda x: (
            not self.program.is_buffer(x) and self.program.nodes[x].dtype is not None
        )
        return [
            x for x in before if uses[x] > 0 and x in analysis.varying and is_number(x)
        ]

    def _take(self, idle: Value) -> tuple[Value, Value, Value]:
        """The next paths for these lanes, which of them got one, and if none is left."""
        code, bits = self.code, _bits(idle)

        def field(name: str) -> str:
            offset = getattr(BlockQueue, name).offset - BlockQueue.stop.offset
            return code.address("%stop", I8, offset)

        add = lambda name, x: code.value(
            f"atomicrmw add ptr {field(name)}, {x} monotonic", I64, 1
        )
        first = add("taken", wanted := _count(bits))
        left = (code.load(field("paths"), I64) - first).intrinsic("smax", 0)
        # The run is not over before this block's first paths are counted too.
        add("done", left.intrinsic("smin", wanted))
        one = code.constant(1, I64, self.lanes)
        below = (one << code.ramp(range(self.lanes)).astype(I64)) - 1
        turns = _count(bits.tiled(self.lanes) & below)
        paths = (first.tiled(self.lanes) + turns).astype(I32)
        return paths, idle & (turns < left.tiled(self.lanes)), left <= wanted


def _bits(mask: Value) -> Value:
    packed = mask.code.put(f"bitcast {mask} to i{mask.lanes}")
    how = "zext" if mask.lanes < 64 else "bitcast"
    return mask.code.value(f"{how} i{mask.lanes} {packed} to i64", I64, 1)


def _count(bits: Value) -> Value:
    return bits.intrinsic("ctpop")
