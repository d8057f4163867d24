"""Writing a program out as one LLVM function, which runs a block of paths in lanes.

What all lanes share is computed once, as scalars. A loop or a branch whose test differs by
lane runs under a mask, for as long as any lane needs it.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._scalars import Node, Unfit
from ._analysis import Analysis
from ._arithmetic import ARITHMETIC, WITH_PARAMETERS
from ._draws import emit_draws
from ._elementary import ELEMENTARY
from ._ir import BOOL, F64, I8, I32, I64, U32, Code, Module, Value, procedure
from ._program import Branch, Loop, Program

# More copies of an elementary function cost more to compile than its calls do to run.
_MOST_INLINED = 8
_ALWAYS_CALLED = {"erf_inv", "pow"}
# A case with fewer nodes is run whether or not any lane takes it.
_CHEAP_CASE = 24
_CACHE_LINE = 64
# A constant within this factor of 1 takes no product far out of range.
_WELL_SCALED = 2.0**16


class _Scaled(NamedTuple):
    """A node times a shared factor: constants of this size, and perhaps one unknown."""

    vector: int
    factor: Value
    size: float
    is_unknown: bool


class Emitter:
    """Defines `@block(stop, buffers, scratch, first)`.

    `buffers` points to the inputs, the tables, the constants and the outputs in turn. The
    constants are data, so that programs that differ in them alone share their code.

    Attributes:
        constants: Filled as they are met.
        scratch_bytes: What each thread needs.
    """

    def __init__(
        self,
        module: Module,
        program: Program,
        analysis: Analysis,
        lanes: int,
        noise_lanes: int,
        constants_at: int,
    ):
        self.program, self.analysis = program, analysis
        self.lanes, self.noise_lanes = lanes, noise_lanes
        self.code = Code(module)
        self.constants: list[float] = []
        self.scratch_bytes = 0
        self._constants_at = constants_at
        self._values: dict[int, Any] = {}
        # For a shared value, the line that is kept free for spreading it over the lanes.
        self._spare_lines: dict[int, int] = {}
        self._spread: dict[int, Value] = {}
        self._scaled: dict[int, _Scaled] = {}
        self._mask: Value | None = None
        self._copies = collections.Counter(
            program.nodes[x].name for x in analysis.live if x in analysis.varying
        )

    def emit(self) -> None:
        code = self.code
        self._constants = self._buffer(self._constants_at)
        self._entry_line = len(code.lines)
        code.lines.append("")
        first = Value(code, "%first", I32, 1).tiled(self.lanes)
        self._path = first + code.ramp(range(self.lanes))
        self._run_program()
        code.define(
            "block", "ptr %stop, ptr %buffers, ptr noalias %scratch, i32 %first"
        )

    def _run_program(self) -> None:
        self._run(self.analysis.nodes[self.program.region_of(0)])

    def _run(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            node = self.program.nodes[number]
            if number not in self._values and node.name not in ("argument", "result"):
                rule = getattr(self, f"_emit_{node.name}", self._elementwise)
                self._keep(number, rule(number, node))

    def _keep(self, number: int, value: Any) -> None:
        self._values[number] = value
        if isinstance(value, Value) and value.lanes < self.lanes:
            self._spare_lines[number] = len(self.code.lines)
            self.code.lines.append("")

    def _lanes_of(self, number: int) -> int:
        return self.lanes if number in self.analysis.varying else 1

    def _get(self, number: int, lanes: int | None = None) -> Value:
        """A shared value is spread where it is made, which may be outside this loop."""
        value = self._values[number]
        if lanes is None or value.lanes == lanes:
            return value
        if number not in self._spread:
            lines, self.code.lines = self.code.lines, []
            self._spread[number] = value.tiled(lanes)
            lines[self._spare_lines[number]] = "\n".join(self.code.lines)
            self.code.lines = lines
        return self._spread[number]

    def _elementwise(self, number: int, node: Node) -> Value:
        name, lanes = node.name, self._lanes_of(number)
        xs = [self._get(x, lanes) for x in node.operands]
        if name in WITH_PARAMETERS:
            return WITH_PARAMETERS[name](xs[0], node.dtype, node.detail[1])
        if name == "pow":
            xs[1] = xs[1].astype(node.dtype)
        if name in ELEMENTARY:
            xs = [x.rounded for x in xs]
            is_many = self._copies[name] > _MOST_INLINED or name in _ALWAYS_CALLED
            if is_many:
                return self.code.outlined(name, ELEMENTARY[name], *xs)
            return ELEMENTARY[name](*xs).rounded
        if name not in ARITHMETIC:
            raise Unfit(f"the operation {name}")
        is_product = name == "mul" and node.dtype.kind == "f"
        value = self._product(number, node) if is_product else ARITHMETIC[name](*xs)
        # A product with other uses must be the same number in all of them.
        return value if self.analysis.uses[number] == 1 else value.rounded

    def _product(self, number: int, node: Node) -> Value:
        """Shared factors are multiplied first, as scalars, where that cannot overflow."""
        lanes, varying = self._lanes_of(number), self.analysis.varying
        shared, own = sorted(node.operands, key=varying.__contains__)
        if shared in varying or own not in varying:
            return self._get(shared, lanes) * self._get(own, lanes)
        known, factor = self.program.value(shared), self._get(shared).rounded
        new = _Scaled(
            own, factor, 1.0 if known is None else abs(float(known)), known is None
        )
        old = self._scaled.get(own)
        if old and not (old.is_unknown and new.is_unknown):
            sizes = old.size, new.size, old.size * new.size
            if all(1 / _WELL_SCALED < x < _WELL_SCALED for x in sizes):
                factor = (old.factor * factor).rounded
                new = _Scaled(
                    old.vector, factor, sizes[2], old.is_unknown or new.is_unknown
                )
        self._scaled[number] = new
        spread = self._get(shared, lanes) if new.vector == own else factor.tiled(lanes)
        return self._get(new.vector) * spread

    def _emit_region(self, *_: Any) -> None:
        return None

    def _emit_constant(self, _: int, node: Node) -> Value:
        x = node.detail
        if node.dtype.kind != "f" or abs(x) in (0, 1, np.inf) or np.isnan(x):
            return self.code.constant(x, node.dtype)
        pointer = self.code.address(self._constants, F64, len(self.constants))
        self.constants.append(float(x))
        return self.code.load(pointer, F64).astype(node.dtype)

    def _emit_path(self, *_: Any) -> Value:
        return self._path

    def _emit_captured(self, number: int, node: Node) -> Any:
        return self._values.get(node.operands[1])  # A buffer's version has none.

    def _buffer(self, position: int) -> str:
        pointer = self.code.put(f"getelementptr ptr, ptr %buffers, i64 {position}")
        return self.code.put(f"load ptr, ptr {pointer}")

    def _emit_input(self, _: int, node: Node) -> str:
        return self._buffer(node.detail)

    def _emit_output(self, _: int, node: Node) -> str:
        return self._buffer(self._constants_at + 1 + node.detail)

    def _allocated(self, size: int) -> str:
        pointer = self.code.address("%scratch", I8, self.scratch_bytes)
        self.scratch_bytes += -(-size // _CACHE_LINE) * _CACHE_LINE
        return pointer

    def _emit_scratch(self, number: int, node: Node) -> str:
        """One more entry takes what the lanes that sit out would store."""
        entries = node.shape[0] * self._lanes_of(number) + 1
        return self._allocated(entries * node.dtype.itemsize)

    def _emit_array(self, number: int, node: Node) -> str:
        base, lanes = self._emit_scratch(number, node), self._lanes_of(number)
        for k, x in enumerate(node.operands):
            pointer = self.code.address(base, node.dtype, k * lanes)
            self._store(pointer, self._get(x, lanes))
        return base

    def _store(self, pointer: str, x: Value) -> None:
        if self._mask is not None and x.lanes > 1:
            x = self._mask.where(x, self.code.load(pointer, x.dtype, x.lanes))
        self.code.store(pointer, x)

    def _place(self, buffer: int, index: int) -> Value:
        """Where the entry lies, for a buffer that holds a vector or a number in each."""
        i, lanes = self._get(index), self._lanes_of(buffer)
        last = self.program.nodes[buffer].shape[0] - 1
        if i.constant is not None:
            return self.code.constant(min(max(int(i.constant), 0), last) * lanes, I64)
        i = i.view(U32).intrinsic("umin", last)
        if lanes == 1:
            return i.view(I32)
        dtype = I32 if i.lanes > 1 and (last + 1) * lanes < 2**31 else I64
        i = i.astype(dtype) * lanes
        return i if i.lanes == 1 else i + self.code.ramp(range(lanes)).astype(dtype)

    def _emit_load(self, number: int, node: Node) -> Value:
        code, buffer = self.code, self.program.buffer_of(node.operands[0])
        if not self.program.nodes[buffer].shape[0]:
            return code.constant(0, node.dtype, self._lanes_of(number))
        base, place = self._values[buffer], self._place(buffer, node.operands[1])
        if place.lanes == 1:
            pointer = code.address(base, node.dtype, place)
            return code.load(pointer, node.dtype, self._lanes_of(buffer))
        operands = base, code.constant(0, node.dtype, self.lanes), place
        if self._is_outermost(number):
            return code.outlined("gather", _load_lanes, *operands)
        return _load_lanes(*operands)

    def _is_outermost(self, number: int) -> bool:
        """Whether it runs once a block, so that its size matters more than its speed."""
        return self.program.region_of(number) == self.program.region_of(0)

    def _emit_store(self, number: int, node: Node) -> None:
        code, (version, index, value) = self.code, node.operands
        buffer = self.program.buffer_of(version)
        base = self._values[buffer]
        if self.program.nodes[buffer].name == "output":
            place = self._get(index, self.lanes)
            operands = place, self._get(value, self.lanes), self._masked(place >= 0)
            code.outlined("output", _store_some_lanes, base, *operands)
            return
        lanes = self._lanes_of(buffer)
        place, x = self._place(buffer, index), self._get(value, lanes)
        if place.lanes == 1:
            self._store(code.address(base, node.dtype, place), x)
            return
        if self._mask is not None:
            place = self._mask.where(place, self.program.nodes[buffer].shape[0] * lanes)
        code.outlined("scatter", _store_lanes, base, place, x)

    def _emit_draws(self, number: int, node: Node) -> tuple[str, list[int], int]:
        """Where a step's numbers lie, which they are, and the width of their rows."""
        words, lanes = list(map(self._get, node.operands)), self._lanes_of(number)
        wanted, tags, width = sorted(self.analysis.slots[number]), None, lanes
        has_one_key = all(map(self._is_outermost, node.operands[:2]))
        has_one_key &= self.analysis.refilled is None
        if has_one_key and words[2].lanes == 1 and not self._is_outermost(number):
            tags, width = f"%tags{number}", self.noise_lanes
            self.code.lines[self._entry_line] += (
                f"{tags} = alloca [2 x i64]\n"
                f"store [2 x i64] [i64 -1, i64 -1], ptr {tags}\n"
            )
        size = 4 * (width * len(wanted) + self.noise_lanes)
        room = self._allocated(size * (1 + bool(tags))), self._allocated(size)
        widths = lanes, width, self.noise_lanes
        first = emit_draws(node.detail, wanted, words, *room, tags, *widths)
        return first, wanted, width

    def _emit_draw(self, number: int, node: Node) -> Value:
        first, wanted, width = self._values[node.operands[0]]
        pointer = self.code.address(
            first, node.dtype, wanted.index(node.detail) * width
        )
        return self.code.load(pointer, node.dtype, self._lanes_of(number))

    def _emit_error(self, number: int, node: Node) -> Value:
        code, which = self.code, self._get(node.operands[1]) + (1 + node.detail)
        which = self._largest(which)
        # The first error stands, since cutting loops short may cause others.
        code.put(f"cmpxchg ptr %stop, i32 0, {which} monotonic monotonic")
        return code.constant(0, I32, self._lanes_of(number))

    def _emit_block_max(self, _: int, node: Node) -> Value:
        return self._largest(self._get(node.operands[0]))

    def _largest(self, count: Value) -> Value:
        if count.lanes == 1:
            return count
        count = count if self._mask is None else self._mask.where(count, 0)
        name = f"llvm.vector.reduce.umax.v{count.lanes}i{8 * count.dtype.itemsize}"
        return self.code.call(name, [count], count.dtype)

    def _carried(self, number: int) -> list[tuple[int, int | None]]:
        """The live slots of a loop or a branch that hold numbers, and their results."""
        detail = self.program.nodes[number].detail
        values = detail.starts if isinstance(detail, Loop) else detail.results[0]
        slots = sorted(self.analysis.slots[number].items())
        return [x for x in slots if not self.program.is_buffer(values[x[0]])]

    def _masked(self, holds: Value) -> Value:
        return holds if self._mask is None else holds & self._mask

    def _may_go_on(self) -> Value:
        return (
            self.code.value("load atomic i32, ptr %stop monotonic, align 4", I32, 1)
            == 0
        )

    def _emit_loop(self, number: int, node: Node) -> None:
        loop: Loop = node.detail
        starts = [
            self._get(loop.starts[k], self._lanes_of(loop.arguments[k]))
            for k, _ in self._carried(number)
        ]
        every = self.code.constant(True, BOOL, self.lanes)
        is_masked = self._lanes_of(loop.test) > 1
        self._iterate(number, starts, self._masked(every) if is_masked else None)

    def _iterate(
        self,
        number: int,
        starts: Sequence[Value],
        entering: Value | None,
        enough: Callable[[Value], Value] = Value.any,
    ) -> tuple[list[Value], Value]:
        """The last values, and the lanes that would go on.

        If the test differs by lane, one more value marks which of `entering` are left.
        """
        loop: Loop = self.program.nodes[number].detail
        outer, slots, tests = self._mask, self._carried(number), []

        def test(*values: Value) -> Value:
            for (k, _), value in zip(slots, values, strict=False):
                self._keep(loop.arguments[k], value)
            self._mask = outer if entering is None else values[-1]
            self._run(self.analysis.needed_by(loop.test, loop.region))
            more = self._get(loop.test)
            tests.append(more := more if entering is None else more & values[-1])
            return enough(more) if loop.is_counted else enough(more) & self._may_go_on()

        def body(*values: Value) -> list[Value]:
            self._mask = outer if entering is None else tests[0]
            self._run(self.analysis.nodes[loop.region])
            self._mask, ends = outer, []
            for (k, result), old in zip(slots, values, strict=False):
                new = self._get(loop.ends[k], old.lanes)
                is_kept = entering is not None and result is not None
                ends.append(tests[0].where(new, old) if is_kept else new)
            return ends if entering is None else ends + tests

        starts = starts if entering is None else [*starts, entering]
        ends = self.code.loop(starts, test, body)[: len(slots)]
        self._keep_results(slots, ends)
        return ends, tests[0]

    def _emit_branch(self, number: int, node: Node) -> None:
        branch: Branch = node.detail
        code, outer, which = self.code, self._mask, self._get(branch.which)
        slots = self._carried(number)
        blank = lambda x: code.constant(
            0, self.program.nodes[x].dtype, self._lanes_of(x)
        )
        values = [blank(result) for _, result in slots]
        for k, (region, results) in enumerate(
            zip(branch.regions, branch.results, strict=True)
        ):
            nodes, is_last = self.analysis.nodes[region], k == len(branch.regions) - 1
            taken = which <= 0 if k == 0 else which >= k if is_last else which == k
            taken = self._masked(taken) if which.lanes > 1 else taken

            def case(
                nodes: Any = nodes,
                results: Any = results,
                taken: Value = taken,
                old: Any = values,
                k: int = k,
            ) -> list[Value]:
                self._mask = taken if which.lanes > 1 else outer
                self._run(nodes)
                self._mask, pairs = outer, zip(slots, old, strict=True)
                new = [(self._get(results[slot], x.lanes), x) for (slot, _), x in pairs]
                return [taken.where(*x) if k and which.lanes > 1 else x[0] for x in new]

            if self._is_cheap(nodes) and (k == 0 or which.lanes > 1):
                values = case()
            else:
                values = code.when(taken.any(), case, values)
        self._keep_results(slots, values)

    def _is_cheap(self, nodes: Sequence[int]) -> bool:
        names = [self.program.nodes[x].name for x in nodes]
        work = [x for x in names if x not in ("captured", "region")]
        is_plain = all(x in ARITHMETIC or x in WITH_PARAMETERS for x in work)
        return is_plain and len(work) < _CHEAP_CASE

    def _keep_results(self, slots: Sequence[Any], values: Sequence[Value]) -> None:
        for (_, result), value in zip(slots, values, strict=True):
            if result is not None:
                self._keep(result, value)


def _load_lanes(base: str, like: Value, places: Value) -> Value:
    code, dtype = places.code, like.dtype
    read = lambda k: code.load(code.address(base, dtype, code.lane(places, k)), dtype)
    return code.by_lane(places, read)


@procedure
def _store_lanes(base: str, places: Value, values: Value) -> None:
    code = places.code
    for k in (code.constant(k, I32) for k in range(places.lanes)):
        pointer = code.address(base, values.dtype, code.lane(places, k))
        code.store(pointer, code.lane(values, k))


@procedure
def _store_some_lanes(base: str, places: Value, values: Value, mask: Value) -> None:
    """Lanes are read back from memory, which takes little code."""
    code, copies = places.code, []
    for x in (places, values, mask):
        copies.append(code.put(f"alloca [{x.lanes} x i64], align 64"))
        code.store(copies[-1], x)

    def store(k: Value) -> None:
        pairs = zip(copies, (places, values, mask), strict=True)
        place, value, is_on = (
            code.load(code.address(p, x.dtype, k), x.dtype) for p, x in pairs
        )
        code.when(
            is_on,
            lambda: code.store(code.address(base, value.dtype, place), value) or [],
        )

    code.when(mask.any(), lambda: code.repeat(mask.lanes, store) or [])
