"""A graph of scalar operations, simplified as it is built.

Constants are folded, equal operations are shared, and common factors are taken out of
sums. A product 0 · x is dropped too, but must not hide a NaN in x. So its result is
*guarded* by the set of such x, which later operations carry along for free. The products
are added back only where it matters: at a comparison, a selection or an output.
"""

import functools
import operator
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from ...tracing import ELEMENTWISE

# fmt: off
# An operand that is not finite makes the result of these not finite.
_SPREADING = {"abs", "add", "cos", "log", "mul", "neg", "sin", "sqrt", "sub"}
# An operand that is NaN makes the result of these NaN.
_STRICT = _SPREADING | {
    "div", "exp", "expm1", "log1p", "logistic", "max", "min", "rsqrt", "tanh"
}
# fmt: on
_SYMMETRIC = {"add", "and", "mul", "or"}
_ODD, _EVEN = {"sin", "tanh"}, {"cos"}
# A constant within this factor of 1 takes no product far out of range.
_WELL_SCALED = 2.0**12


class Unfit(Exception):
    """The function is better left as arrays. The argument names what is in the way."""


class Node(NamedTuple):
    """An operation on earlier nodes, which are named by their numbers.

    `name` is that of an elementwise primitive, whose `detail` is the primitive and its
    parameters, or one of these:

    - "input", "constant": the input's position, or the value.
    - "guarded": its operand, or NaN if a node in the bit set `detail` is not finite.
    - "stack", "entry": an array of its operands, or entry `detail` of an array.
    - "opaque", "result": a primitive on whole arrays, or its output number `detail`.
    """

    name: str
    operands: tuple[int, ...]
    dtype: Any
    shape: tuple[int, ...] = ()
    detail: Any = None


class Graph:
    def __init__(self, budget: int):
        self.nodes: list[Node] = []
        # Nodes that are vouched to be far from overflow and underflow.
        self.well_scaled: set[int] = set()
        self._budget = budget
        self._numbers: dict[Hashable, int] = {}
        # For each node, the bit set of those that cannot be non-finite unless it is.
        self._covers: list[int] = []

    def add(self, node: Node, key: Hashable) -> int:
        """The number of a node. `key` stands for its detail when nodes are compared."""
        key = node.name, node.operands, node.dtype, node.shape, key
        if (number := self._numbers.get(key)) is None:
            number = self._numbers[key] = len(self.nodes)
            if number > self._budget:
                raise Unfit(f"over {self._budget} operations on scalars")
            covered = node.operands if node.name in _SPREADING else ()
            covers = (self._covers[x] for x in covered)
            self._covers.append(functools.reduce(operator.or_, covers, 1 << number))
            self.nodes.append(node)
        return number

    def constant(self, value: Any, dtype: Any) -> int:
        value = np.asarray(value).astype(dtype)
        node = Node("constant", (), value.dtype, value.shape, value)
        return self.add(node, value.tobytes())

    def value(self, number: int) -> Any:
        """A constant's value, and None for any other node."""
        node = self.nodes[number]
        return node.detail if node.name == "constant" else None

    def apply(
        self, primitive: Any, operands: Sequence[int], dtype: Any, **params: Any
    ) -> int:
        """An elementwise primitive on scalars."""
        name, guards = primitive.name, 0
        if name == "select_n":
            if (which := self.value(operands[0])) is not None:
                return operands[1 + int(np.clip(int(which), 0, len(operands) - 2))]
            if len(set(operands[1:])) == 1:
                return operands[1]
        if name in _STRICT:
            operands, sets = zip(*map(self._unguarded, operands), strict=True)
            guards = functools.reduce(operator.or_, sets)
        else:
            operands = [self.settled(x) for x in operands]
        number = self._simplified(name, operands, dtype, params)
        if number is None:
            number = self._plain(primitive, operands, dtype, params)
        return self._guarded(number, guards)

    def settled(self, number: int, *, final: bool = False) -> int:
        """A node with its guards added back. A `final` one may be infinite for NaN."""
        number, guards = self._unguarded(number)
        if final:
            guards &= ~self._covers[number]
        if not guards:
            return number
        dtype, zeros = self.nodes[number].dtype, []
        # A plain 0 · x keeps the sign that it would have had, for atan2 and division.
        is_zero = self.value(number) == 0
        while guards:
            latest = guards.bit_length() - 1
            guards &= ~self._covers[latest]
            zero = number if is_zero else self.constant(0, dtype)
            zeros.append(self._plain(lax.mul_p, [latest, zero], dtype))
        add = lambda *pair: self._plain(lax.add_p, pair, dtype)
        return functools.reduce(add, zeros if is_zero else [*zeros, number])

    def _plain(
        self, primitive: Any, operands: Sequence[int], dtype: Any, params: Any = None
    ) -> int:
        name, params = primitive.name, params or {}
        operands = tuple(sorted(operands) if name in _SYMMETRIC else operands)
        key = tuple(item for item in params.items() if item[1] is not None)
        return self.add(Node(name, operands, dtype, (), (primitive, params)), key)

    def _unguarded(self, number: int) -> tuple[int, int]:
        node = self.nodes[number]
        return (
            (node.operands[0], node.detail) if node.name == "guarded" else (number, 0)
        )

    def _guarded(self, number: int, guards: int) -> int:
        number, more = self._unguarded(number)
        guards, dtype = guards | more, self.nodes[number].dtype
        if not guards:
            return number
        return self.add(Node("guarded", (number,), dtype, (), guards), guards)

    def _simplified(
        self, name: str, operands: Sequence[int], dtype: Any, params: Any
    ) -> int | None:
        values = [self.value(x) for x in operands]
        if any(self.nodes[x].dtype.kind not in "biuf" for x in operands):
            return None
        if all(x is not None for x in values):
            return self._folded(name, values, dtype, params)
        if name in _ODD | _EVEN and dtype.kind == "f":
            return self._mirrored(name, self.nodes[operands[0]], params)
        if len(operands) != 2 or self.nodes[operands[0]].dtype != dtype:
            return None
        (a, b), (left, right) = operands, values
        if name in _SYMMETRIC and left is not None:
            a, b, left, right = b, a, right, left
        if name in ("add", "sub", "or") and right == 0:
            return a
        if name == "sub" and a == b:
            zero = self.constant(0, dtype)
            if dtype.kind != "f":
                return zero
            return self._guarded(zero, 1 << self._plain(lax.abs_p, [a], dtype))
        if name in ("mul", "div") and right == 1:
            return a
        if name in ("mul", "and") and right == 0:
            return self._guarded(b, 1 << a if dtype.kind == "f" else 0)
        if dtype.kind == "b" and right == 1 and name in ("and", "or"):
            return a if name == "and" else b
        if dtype.kind == "f" and name in ("add", "sub"):
            return self._factored(
                lax.add_p if name == "add" else lax.sub_p, a, b, dtype
            )
        return None

    def _folded(
        self, name: str, values: list[Any], dtype: Any, params: Any
    ) -> int | None:
        if name == "nextafter" and abs(values[0]) > np.finfo(dtype).tiny:
            with np.errstate(all="ignore"):  # Diffrax takes a hundred in a row.
                return self.constant(np.nextafter(*values), dtype)
        # NumPy and XLA differ on integers that are out of range or divided by zero.
        rounds = values[0].dtype.kind == "f" and dtype.kind in "iu"
        if (
            name not in ELEMENTWISE
            or rounds
            or (name in ("div", "rem") and values[1] == 0)
        ):
            return None
        with np.errstate(all="ignore"):
            return self.constant(ELEMENTWISE[name](*values, **params), dtype)

    def _mirrored(self, name: str, gap: Node, params: Any) -> int | None:
        """f(b − a) from f(a − b), which halves the work of forces between pairs."""
        if gap.name != "sub" or gap.operands[0] < gap.operands[1]:
            return None
        reverse = self._plain(lax.sub_p, gap.operands[::-1], gap.dtype)
        value = self._plain(getattr(lax, f"{name}_p"), [reverse], gap.dtype, params)
        return self._plain(lax.neg_p, [value], gap.dtype) if name in _ODD else value

    def _factored(self, join: Any, a: int, b: int, dtype: Any) -> int | None:
        """x p ± x q as x (p ± q).

        A diffusion y_i L_ij times noise becomes y_i Σ L_ij W_j, whose sum every stage of
        a step then shares.
        """
        first, second = self._factors(a), self._factors(b)
        common = [
            x
            for x in first
            if x in second
            and self.value(x) is None
            and all(self._may_take_out(x, factors) for factors in (first, second))
        ]
        if not common:
            return None
        shared = max(common)
        times = lambda x, y: self.apply(lax.mul_p, [x, y], dtype)
        for factors in (first, second):
            factors.remove(shared)
        rest = [functools.reduce(times, factors) for factors in (first, second)]
        return times(shared, self.apply(join, rest, dtype))

    def _may_take_out(self, x: int, factors: list[int]) -> bool:
        """In float32, (k n) m can be in range where n m is not, as with SI units."""
        if len(factors) == 2 or x == factors[2] or self.nodes[x].dtype == np.float64:
            return True
        return any(self._is_well_scaled(other) for other in factors if other != x)

    def _is_well_scaled(self, number: int) -> bool:
        if (value := self.value(number)) is None:
            return number in self.well_scaled
        return bool(1 / _WELL_SCALED < abs(value) < _WELL_SCALED)

    def _factors(self, number: int) -> list[int]:
        """Two or three factors of a product, the outermost last. Nothing else has any."""
        if self.nodes[number].name != "mul":
            return []
        older, newer = self.nodes[number].operands
        for inner, other in ((newer, older), (older, newer)):
            if self.nodes[inner].name == "mul":
                return [*self.nodes[inner].operands, other]
        return [older, newer]
