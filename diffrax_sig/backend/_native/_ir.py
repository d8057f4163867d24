"""Writing LLVM IR as text. A `Value` has NumPy's operators, and each writes a line."""

import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

BOOL, I8, I32, I64 = map(np.dtype, (bool, np.int8, np.int32, np.int64))
U32, F32, F64 = map(np.dtype, (np.uint32, np.float32, np.float64))

# Keeps a rare case out of the way of the common one.
_RARELY = ', !prof !{!"branch_weights", i32 1, i32 2000}'


@functools.cache
def type_of(dtype: np.dtype, lanes: int) -> str:
    floats = {4: "float", 8: "double"}
    bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    entry = floats[dtype.itemsize] if dtype.kind == "f" else f"i{bits}"
    return entry if lanes == 1 else f"<{lanes} x {entry}>"


def _suffix(dtype: np.dtype, lanes: int) -> str:
    """How the name of an intrinsic spells a type."""
    entry = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_of(dtype, 1)
    return entry if lanes == 1 else f"v{lanes}{entry}"


def _arithmetic(real: str, signed: str, unsigned: str | None = None) -> Any:
    names = {"f": real, "i": signed, "u": unsigned or signed, "b": unsigned or signed}
    return lambda self, other: self.operation(names[self.dtype.kind], other)


def _comparison(name: str) -> Any:
    def compare(self: "Value", other: Any) -> "Value":
        kind, is_order = self.dtype.kind, name not in ("eq", "ne")
        if kind == "f":
            how = f"fcmp {'u' if name == 'ne' else 'o'}{name}"
        else:
            how = f"icmp {'su'[kind != 'i'] * is_order}{name}"
        return self.operation(how, other, BOOL)

    return compare


class Value:
    """A number in each lane, or one number if `lanes` is 1.

    A product that is added to is fused with the sum, unless it is `rounded` first. Nothing
    else changes the arithmetic, so a lane's bits do not depend on the width of its vector.
    """

    __slots__ = "code", "constant", "dtype", "factors", "lanes", "text"
    __array_priority__ = 100

    def __init__(self, code: "Code", text: str, dtype: np.dtype, lanes: int):
        self.code, self.text, self.dtype, self.lanes = code, text, dtype, lanes
        self.factors: tuple[Value, Value] | None = None
        self.constant: Any = None

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.lanes)

    @property
    def rounded(self) -> "Value":
        return Value(self.code, self.text, self.dtype, self.lanes)

    def like(self, x: Any) -> "Value":
        return (
            x if isinstance(x, Value) else self.code.constant(x, self.dtype, self.lanes)
        )

    def derived(self, text: str, dtype: np.dtype | None = None) -> "Value":
        return self.code.value(text, self.dtype if dtype is None else dtype, self.lanes)

    def operation(
        self, name: str, other: Any, dtype: np.dtype | None = None
    ) -> "Value":
        return self.derived(f"{name} {self}, {self.like(other).text}", dtype)

    def intrinsic(self, name: str, *others: Any) -> "Value":
        name = f"llvm.{name}.{_suffix(self.dtype, self.lanes)}"
        operands = [self, *map(self.like, others)]
        return self.code.call(name, operands, self.dtype, self.lanes)

    def fma(self, factor: Any, term: Any) -> "Value":
        return self.intrinsic("fma", factor, term)

    def where(self, if_true: Any, if_false: Any) -> "Value":
        model = if_true if isinstance(if_true, Value) else if_false
        return model.derived(
            f"select {self}, {model.like(if_true)}, {model.like(if_false)}"
        )

    def view(self, dtype: Any) -> "Value":
        return self._cast("bitcast", np.dtype(dtype))

    def astype(self, dtype: Any) -> "Value":
        """A float must be in the range of an integer type."""
        old, new = self.dtype, np.dtype(dtype)
        if new == BOOL and old != BOOL:
            return self != 0
        if old.kind == "f":
            narrows = new.itemsize < old.itemsize
            how = {"i": "fptosi", "u": "fptoui", "f": "fptrunc" if narrows else "fpext"}
            return self._cast(how[new.kind], new)
        if new.kind == "f":
            return self._cast("sitofp" if old.kind == "i" else "uitofp", new)
        widens = "sext" if old.kind == "i" else "zext"
        return self._cast("trunc" if new.itemsize < old.itemsize else widens, new)

    def _cast(self, how: str, dtype: np.dtype) -> "Value":
        if type_of(dtype, 1) == type_of(self.dtype, 1):
            return Value(self.code, self.text, dtype, self.lanes)
        return self.derived(f"{how} {self} to {type_of(dtype, self.lanes)}", dtype)

    def any(self) -> "Value":
        if self.lanes == 1:
            return self
        name = f"llvm.vector.reduce.or.{_suffix(BOOL, self.lanes)}"
        return self.code.call(name, [self], BOOL, 1)

    def tiled(self, lanes: int) -> "Value":
        """Its lanes over and over."""
        if lanes == self.lanes:
            return self
        if self.constant is not None:
            return self.code.constant(self.constant, self.dtype, lanes)
        kind, text = f"<{self.lanes} x {type_of(self.dtype, 1)}>", self.text
        if self.lanes == 1:
            text = self.code.put(f"insertelement {kind} poison, {self}, i32 0")
        order = self.code.ramp([k % self.lanes for k in range(lanes)])
        shuffle = f"shufflevector {kind} {text}, {kind} poison, {order}"
        return self.code.value(shuffle, self.dtype, lanes)

    def part(self, first: int, lanes: int) -> "Value":
        """So many of its lanes, from the `first` on."""
        if lanes == 1:
            return self.code.lane(self, self.code.constant(first, I32))
        order = self.code.ramp(range(first, first + lanes))
        shuffle = f"shufflevector {self}, {self.type} poison, {order}"
        return self.code.value(shuffle, self.dtype, lanes)

    def __add__(self, other: Any) -> "Value":
        if self.factors:
            return self.factors[0].fma(self.factors[1], other)
        if isinstance(other, Value) and other.factors:
            return other + self
        return self.operation("fadd" if self.dtype.kind == "f" else "add", other)

    def __sub__(self, other: Any) -> "Value":
        other = self.like(other)
        if self.factors:
            return self + -other
        if other.factors:
            return (-other.factors[0]).fma(other.factors[1], self)
        return self.operation("fsub" if self.dtype.kind == "f" else "sub", other)

    def __mul__(self, other: Any) -> "Value":
        if self.dtype.kind != "f":
            return self.operation("mul", other)
        product = self.operation("fmul", other)
        product.factors = self, self.like(other)
        return product

    def __neg__(self) -> "Value":
        return self.derived(f"fneg {self}") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs")

    def __invert__(self) -> "Value":
        return self ^ -1

    def __rsub__(self, other: Any) -> "Value":
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> "Value":
        return self.like(other) / self

    __radd__, __rmul__ = __add__, __mul__
    __truediv__ = _arithmetic("fdiv", "sdiv", "udiv")
    __mod__ = _arithmetic("frem", "srem", "urem")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr", "lshr")
    __and__, __or__, __xor__ = (_arithmetic("", x) for x in ("and", "or", "xor"))
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("lt", "le", "gt", "ge"))

    def __eq__(self, other: Any) -> "Value":
        return _comparison("eq")(self, other)

    def __ne__(self, other: Any) -> "Value":
        return _comparison("ne")(self, other)


class Module:
    """The declarations and definitions of one object file, by name."""

    def __init__(self, attributes: str):
        self.attributes = attributes
        self.parts: dict[str, str] = {}

    def table(self, words: Sequence[int]) -> str:
        """A pointer to constant 32-bit words."""
        name, entries = f"@table{len(self.parts)}", ", ".join(f"i32 {x}" for x in words)
        self.parts[name] = f"{name} = private constant [{len(words)} x i32] [{entries}]"
        return name

    def __str__(self) -> str:
        return "\n".join(
            [*self.parts.values(), f"attributes #0 = {{ {self.attributes} }}"]
        )


class Code:
    """The body of a function. A pointer is the text of its name."""

    def __init__(self, module: Module):
        self.module, self.block = module, "entry"
        self.lines = ["entry:"]
        self._names = 0

    def name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def put(self, instruction: str) -> str:
        name = "%" + self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def value(self, instruction: str, dtype: np.dtype, lanes: int) -> Value:
        return Value(self, self.put(instruction), dtype, lanes)

    def constant(self, x: Any, dtype: np.dtype, lanes: int = 1) -> Value:
        if dtype.kind == "f":
            text = "0x" + struct.pack(">d", float(dtype.type(x))).hex()
        else:
            bits = 1 if dtype == BOOL else 8 * dtype.itemsize
            text = str((int(x) + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1))
        if lanes > 1:
            text = f"splat ({type_of(dtype, 1)} {text})"
        value = Value(self, text, dtype, lanes)
        value.constant = x
        return value

    def ramp(self, numbers: Sequence[int]) -> Value:
        """A constant that has these numbers in its lanes."""
        if len(numbers) == 1:
            return self.constant(numbers[0], I32)
        text = f"<{', '.join(f'i32 {x}' for x in numbers)}>"
        return Value(self, text, I32, len(numbers))

    def call(
        self, name: str, operands: Sequence[Any], dtype: np.dtype | None, lanes: int = 1
    ) -> Value:
        """Of a function of the module, an intrinsic or the C library's."""
        returned = "void" if dtype is None else type_of(dtype, lanes)
        typed = [f"ptr {x}" if isinstance(x, str) else str(x) for x in operands]
        if name not in self.module.parts:
            types = ", ".join(getattr(x, "type", "ptr") for x in operands)
            self.module.parts[name] = f"declare {returned} @{name}({types})"
        call = f"call {returned} @{name}({', '.join(typed)})"
        if dtype is None:
            self.lines.append(call)
            return self.constant(0, BOOL)
        return self.value(call, dtype, lanes)

    def outlined(
        self, name: str, function: Callable[..., Any], *operands: Any
    ) -> Value:
        """`function(*operands)`, compiled once for each name and types of operands."""
        values = [x for x in operands if isinstance(x, Value)]
        name = ".".join(
            [name, *(x.dtype.kind + _suffix(x.dtype, x.lanes) for x in values)]
        )
        model = getattr(function, "returns", values[0])
        if name not in self.module.parts:
            code, names = Code(self.module), [f"%x{k}" for k in range(len(operands))]
            inputs = [
                Value(code, text, x.dtype, x.lanes) if isinstance(x, Value) else text
                for x, text in zip(operands, names, strict=True)
            ]
            result = function(*inputs)
            typed = (f"ptr {x}" if isinstance(x, str) else str(x) for x in inputs)
            code.define(name, ", ".join(typed), result)
        if model is None:
            return self.call(name, operands, None)
        return self.call(name, operands, model.dtype, model.lanes)

    def define(self, name: str, parameters: str, result: Value | None = None) -> None:
        returned = "void" if result is None else result.type
        head = f"define internal {returned} @{name}({parameters}) #0 {{"
        end = f"ret {'void' if result is None else result}\n}}"
        self.module.parts[name] = "\n".join([head, *self.lines, end])

    def address(self, base: str, dtype: np.dtype, index: Value | int) -> str:
        """Of an entry, or with a vector of indices of an entry for each lane."""
        index = self.constant(index, I64) if isinstance(index, int) else index
        return self.put(
            f"getelementptr {type_of(_stored(dtype), 1)}, ptr {base}, {index}"
        )

    def load(self, pointer: str, dtype: np.dtype, lanes: int = 1) -> Value:
        held = _stored(dtype)
        load = f"load {type_of(held, lanes)}, ptr {pointer}, align {held.itemsize}"
        return self.value(load, held, lanes).astype(dtype)

    def store(self, pointer: str, value: Value) -> None:
        value = value.astype(_stored(value.dtype))
        self.lines.append(f"store {value}, ptr {pointer}, align {value.dtype.itemsize}")

    def lane(self, x: Value, k: Value) -> Value:
        return self.value(f"extractelement {x}, {k}", x.dtype, 1) if x.lanes > 1 else x

    def by_lane(self, model: Value, entry: Callable[[Value], Value]) -> Value:
        """A vector from the value of each lane in turn."""
        text, dtype = "poison", model.dtype
        for k in range(model.lanes):
            x = entry(self.constant(k, I32))
            if model.lanes == 1:
                return x
            kind, dtype = type_of(x.dtype, model.lanes), x.dtype
            text = self.put(f"insertelement {kind} {text}, {x}, i32 {k}")
        return Value(self, text, dtype, model.lanes)

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def when(
        self,
        holds: Value,
        then: Callable[[], Sequence[Value]],
        otherwise: Sequence[Value] = (),
        *,
        rarely: bool = False,
    ) -> list[Value]:
        """A branch on one Boolean."""
        before, taken, after = self.block, self.name(), self.name()
        self.lines.append(
            f"br {holds}, label %{taken}, label %{after}{_RARELY * rarely}"
        )
        self.start(taken)
        pairs, last = list(zip(then(), otherwise, strict=True)), self.block
        self.lines.append(f"br label %{after}")
        self.start(after)
        return [
            x.derived(f"phi {x.type} [{x.text}, %{last}], [{y.text}, %{before}]")
            for x, y in pairs
        ]

    def loop(
        self,
        starts: Sequence[Value],
        test: Callable[..., Value],
        body: Callable[..., Sequence[Value]],
    ) -> list[Value]:
        """The values at which `test` first fails."""
        before, head, inside, after = self.block, self.name(), self.name(), self.name()
        self.lines.append(f"br label %{head}")
        self.start(head)
        first = len(self.lines)
        values = [x.derived(f"phi {x.type} [{x.text}, %{before}]") for x in starts]
        self.lines.append(f"br {test(*values)}, label %{inside}, label %{after}")
        self.start(inside)
        for k, end in enumerate(body(*values)):
            self.lines[first + k] += f", [{end.text}, %{self.block}]"
        self.lines.append(f"br label %{head}")
        self.start(after)
        return values

    def repeat(self, count: Value | int, body: Callable[[Value], Any]) -> None:
        def turn(k: Value) -> list[Value]:
            body(k)
            return [k + 1]

        self.loop([self.constant(0, I32)], lambda k: k < count, turn)


def procedure(function: Any) -> Any:
    """Marks a function for `Code.outlined` as returning nothing."""
    function.returns = None
    return function


def _stored(dtype: np.dtype) -> np.dtype:
    return I8 if dtype == BOOL else dtype
