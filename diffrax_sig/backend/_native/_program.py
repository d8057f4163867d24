"""One path's whole program: the graph of scalars, with loops, branches and memory.

A node has no place of its own. It runs in the innermost region that it depends on, so
whatever a loop does not change is computed before it.

Beside those of `Graph`, the nodes are:

- "path": the path's index. "region": the body of a loop or a case of a branch.
- "block_max": the largest of a count over the lanes.
- "loop", "branch", and "result", their output number `detail`.
- "argument": what a loop carries. "captured": an outer value, which keeps the work on
  it inside a case.
- "input", "output", "scratch", "array": buffers. An array starts as its operands.
- "load", "store": an entry of a buffer. A store gives the buffer's next version, and must
  be made after all loads from the last. Indices are clamped to the buffer.
- "draws", "draw": the random numbers of a counter, and one of them.
- "error": stops the run, with message number `detail` plus its second operand.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from .._scalars import Graph, Node, Unfit

INDEX, BOOL = np.dtype(np.int32), np.dtype(bool)


def _binary(primitive: Any, dtype: Any = None) -> Callable[..., "Scalar"]:
    return lambda self, other: self.apply(primitive, other, dtype=dtype)


@dataclasses.dataclass(frozen=True, slots=True)
class Scalar:
    """A node, with arithmetic that adds more. Division of integers truncates."""

    program: "Program"
    number: int

    @property
    def dtype(self) -> np.dtype:
        return self.program.nodes[self.number].dtype

    @property
    def value(self) -> Any:
        """None unless it is a constant."""
        return self.program.value(self.number)

    def like(self, x: Any) -> "Scalar":
        return x if isinstance(x, Scalar) else self.program.scalar(x, self.dtype)

    def apply(
        self, primitive: Any, *others: Any, dtype: Any = None, **params: Any
    ) -> "Scalar":
        operands = [self.number, *(self.like(x).number for x in others)]
        dtype = self.dtype if dtype is None else np.dtype(dtype)
        number = self.program.apply(primitive, operands, dtype, **params)
        return Scalar(self.program, number)

    def astype(self, dtype: Any) -> "Scalar":
        if self.dtype == dtype:
            return self
        return self.apply(lax.convert_element_type_p, dtype=dtype)

    def select(self, if_true: "Scalar", if_false: Any) -> "Scalar":
        cases = if_true.like(if_false), if_true
        return self.apply(lax.select_n_p, *cases, dtype=if_true.dtype)

    def __abs__(self) -> "Scalar":
        return self.apply(lax.abs_p)

    __add__, __sub__, __mul__ = map(_binary, (lax.add_p, lax.sub_p, lax.mul_p))
    __truediv__, __mod__ = map(_binary, (lax.div_p, lax.rem_p))
    __and__, __or__ = map(_binary, (lax.and_p, lax.or_p))
    __lshift__, __rshift__ = map(_binary, (lax.shift_left_p, lax.shift_right_logical_p))
    __lt__, __le__ = _binary(lax.lt_p, BOOL), _binary(lax.le_p, BOOL)
    __gt__, __ge__ = _binary(lax.gt_p, BOOL), _binary(lax.ge_p, BOOL)
    equals, differs = _binary(lax.eq_p, BOOL), _binary(lax.ne_p, BOOL)
    minimum, maximum = map(_binary, (lax.min_p, lax.max_p))


class Overwritten(Exception):
    """A buffer is needed as it was before a loop changed it in place."""


class Loop(NamedTuple):
    """While `test` holds, each of `arguments` goes from its start to its end."""

    region: int
    arguments: list[int]
    starts: list[int]
    ends: list[int]
    test: int
    is_counted: bool


class Branch(NamedTuple):
    """Case number `which` runs in its region, and gives its list of results."""

    which: int
    regions: list[int]
    results: list[list[int]]


Body = Callable[[list[Scalar]], tuple[Scalar, Sequence[Scalar]]]


class Program(Graph):
    """A graph that knows the region and the buffer of each node.

    Attributes:
        tables: Constant arrays, which are passed as inputs after the program's own.
        messages: Those of the errors.
    """

    def __init__(self, budget: int, inputs: int):
        super().__init__(budget)
        self.tables: list[np.ndarray] = []
        self.messages: list[str] = []
        self._inputs = inputs
        # For each node, the bit set of the regions that it depends on.
        self._depends: list[int] = []
        self._regions: list[int] = []
        self._buffers: dict[int, int] = {}
        self._overwritten: set[int] = set()
        self._table_nodes: dict[Hashable, Scalar] = {}
        self.open = self._region()

    def add(self, node: Node, key: Hashable) -> int:
        number = super().add(node, key)
        if number == len(self._depends):
            self._depends.append(self._depended(node.operands))
        return number

    def apply(
        self, primitive: Any, operands: Sequence[int], dtype: Any, **params: Any
    ) -> int:
        """A product is far quicker than a quotient, and as exact for a power of two."""
        is_real = primitive is lax.div_p and dtype.kind == "f"
        divisor = self.value(operands[1]) if is_real else None
        if (
            divisor is None
            or abs(np.frexp(divisor)[0]) != 0.5
            or not 1 < abs(divisor) < 2**64
        ):
            return super().apply(primitive, operands, dtype, **params)
        return self.apply(
            lax.mul_p, [operands[0], self.constant(1 / divisor, dtype)], dtype
        )

    def _guarded(self, number: int, guards: int) -> int:
        """Noise is finite, so that of a coordinate with no diffusion is never drawn."""
        if guards.bit_count() == 1 and guards.bit_length() - 1 in self.well_scaled:
            guards = 0
        return super()._guarded(number, guards)

    def settled(self, number: int, *, final: bool = False) -> int:
        """Every use of a node passes through here."""
        if number in self._overwritten:
            raise Overwritten
        return super().settled(number, final=final)

    def choice(self, number: int) -> tuple[int, ...] | None:
        """If a node is one of two constants, its test and those for false and true."""
        node = self.nodes[number]
        if node.name != "select_n" or self.nodes[node.operands[0]].dtype != BOOL:
            return None
        is_known = all(self.value(x) is not None for x in node.operands[1:])
        return node.operands if is_known else None

    def _simplified(
        self, name: str, operands: Sequence[int], dtype: Any, params: Any
    ) -> int | None:
        """A comparison may hold for either of two constants."""
        if name == "lt" and self.value(bound := operands[1]) is not None:
            cases = (self.choice(operands[0]) or ())[1:]
            answers = {bool(self.value(x) < self.value(bound)) for x in cases}
            if len(answers) == 1 and self.nodes[bound].dtype.kind == "i":
                return self.constant(answers.pop(), BOOL)
        return super()._simplified(name, operands, dtype, params)

    def region_of(self, number: int) -> int:
        return self._regions[max(self._depends[number].bit_length() - 1, 0)]

    def buffer_of(self, version: int) -> int:
        return self._buffers.get(version, version)

    def scalar(self, value: Any, dtype: Any = INDEX) -> Scalar:
        return Scalar(self, self.constant(value, dtype))

    def node(
        self,
        name: str,
        operands: Sequence[Scalar] = (),
        dtype: Any = None,
        detail: Hashable = None,
        size: int | None = None,
    ) -> Scalar:
        """Only a buffer has a `size`."""
        numbers = tuple(self.settled(x.number) for x in operands)
        node = Node(name, numbers, dtype, () if size is None else (size,), detail)
        if size is not None and size >= 2**31:
            raise Unfit("an array of 2^31 entries or more")
        return Scalar(self, self.add(node, detail))

    def table(self, values: np.ndarray) -> Scalar:
        key = values.dtype, values.tobytes()
        if key not in self._table_nodes:
            position = self._inputs + len(self.tables)
            node = self.node("input", (), values.dtype, position, values.size)
            self._table_nodes[key] = node
            self.tables.append(np.ascontiguousarray(values).ravel())
        return self._table_nodes[key]

    def scratch(self, dtype: Any, size: int) -> Scalar:
        return self.node("scratch", [self.open], dtype, len(self.nodes), size)

    def load(self, buffer: Scalar, index: Scalar) -> Scalar:
        return self.node("load", [buffer, index], buffer.dtype)

    def store(self, buffer: Scalar, index: Scalar, value: Scalar) -> Scalar:
        """An output's indices have 64 bits and are not clamped, but dropped below 0."""
        operands = [buffer, index, self._final(value)]
        stored = self.node("store", operands, buffer.dtype)
        self._overwritten.add(buffer.number)
        return self._version(stored.number, buffer.number)

    def error(self, messages: Sequence[str], which: Scalar, dtype: Any) -> Scalar:
        which = which.astype(INDEX).maximum(0).minimum(len(messages) - 1)
        first, self.messages = len(self.messages), [*self.messages, *messages]
        return self.node("error", [self.open, which], dtype, first)

    def loop(
        self, starts: Sequence[Scalar], body: Body, *, is_counted: bool = False
    ) -> list[Scalar]:
        """`body` gives whether to go on from some values, and the next ones.

        A loop that is not counted may never end, so it stays where it was written.
        """
        outer, region = self.open, self._region()
        first = []
        for x in starts:
            first.append(self._final(x).number)
            self._overwritten.update([x.number] * self.is_buffer(x.number))
        arguments = [
            self._part("argument", region.number, k, x) for k, x in enumerate(first)
        ]
        self.open = region
        test, ends = body(arguments)
        self.open, last = outer, [self._final(x).number for x in ends]
        carried = [x.number for x in arguments]
        loop = Loop(region.number, carried, first, last, test.number, is_counted)
        pinned = [] if is_counted else [outer.number]
        number = self._control("loop", loop, [*pinned, *first, *last, test.number])
        return [self._part("result", number, k, x) for k, x in enumerate(first)]

    def fold(
        self,
        count: int,
        starts: Sequence[Scalar],
        body: Callable[..., Sequence[Scalar]],
    ) -> list[Scalar]:
        """`body(i, *values)` for each i below `count`."""
        if count == 1:
            return list(body(self.scalar(0), *starts))
        turn = lambda xs: (xs[0] < count, [xs[0] + 1, *body(*xs)])
        return self.loop([self.scalar(0), *starts], turn, is_counted=True)[1:]

    def branch(
        self, which: Scalar, cases: Sequence[Callable[[], Iterable[Scalar]]]
    ) -> list[Scalar]:
        """A case must read outer values through `captured`."""
        outer, regions, results = self.open, [], []
        for case in cases:
            self.open = self._region()
            regions.append(self.open.number)
            results.append([self._released(self.settled(x.number)) for x in case()])
        self.open = outer
        used = [outer.number, which.number, *(x for xs in results for x in xs)]
        number = self._control("branch", Branch(which.number, regions, results), used)
        return [
            Scalar(self, xs[0])
            if len(set(xs)) == 1
            else self._part("result", number, k, xs[0])
            for k, xs in enumerate(zip(*results, strict=True))
        ]

    def captured(self, x: Scalar) -> Scalar:
        if x.value is not None:
            return x
        return self._version(
            self.node("captured", [self.open, x], x.dtype).number, x.number
        )

    def taken(self, buffer: Scalar) -> Scalar:
        """A version to change in place, after which this one may not be read."""
        version = self.captured(buffer)
        self._overwritten.add(buffer.number)
        return version

    def is_buffer(self, number: int) -> bool:
        return bool(self.nodes[self.buffer_of(number)].shape)

    def _released(self, number: int) -> int:
        node = self.nodes[number]
        is_own = node.name == "captured" and node.operands[0] == self.open.number
        return node.operands[1] if is_own else number

    def _final(self, x: Scalar) -> Scalar:
        return Scalar(self, self.settled(x.number, final=True))

    def _region(self) -> Scalar:
        region = self.node("region", detail=len(self._regions))
        self._depends[region.number] = 1 << len(self._regions)
        self._regions.append(region.number)
        return region

    def _depended(self, numbers: Sequence[int]) -> int:
        regions = 0
        for x in numbers:
            regions |= self._depends[x]
        return regions

    def _control(self, name: str, detail: Loop | Branch, used: list[int]) -> int:
        own = [detail.region] if isinstance(detail, Loop) else detail.regions
        number = self.add(Node(name, (), None, (), detail), own[0])
        self._depends[number] = self._depended(used) & ~self._depended(own)
        return number

    def _part(self, name: str, whole: int, slot: int, like: int) -> Scalar:
        node = Node(name, (whole,), self.nodes[like].dtype, (), slot)
        return self._version(self.add(node, slot), like)

    def _version(self, number: int, earlier: int) -> Scalar:
        if self.is_buffer(earlier):
            self._buffers[number] = self.buffer_of(earlier)
        return Scalar(self, number)
