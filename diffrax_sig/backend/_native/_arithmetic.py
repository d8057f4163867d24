"""JAX's elementwise primitives in LLVM IR, with XLA's answers in the edge cases.

LLVM leaves a division by zero, a long shift and a float past an integer's range
undefined, so each is guarded.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ._elementary import from_c
from ._ir import BOOL, Value


def _extreme(beats: Callable[..., Value]) -> Callable[..., Value]:
    def extreme(a: Value, b: Value) -> Value:
        if b.constant is not None:
            a, b = b, a
        value = beats(a, b).where(a, b)  # That is NaN if b is.
        is_number = a.dtype.kind != "f" or (
            a.constant is not None and a.constant == a.constant
        )
        return value if is_number else (a != a).where(a, value)

    return extreme


_maximum, _minimum = _extreme(operator.gt), _extreme(operator.lt)


def _quotient(a: Value, b: Value, *, remainder: bool) -> Value:
    if a.dtype.kind == "f":
        return from_c("fmod", a, b) if remainder else a / b
    divide = operator.mod if remainder else operator.truediv
    if b.constant is not None and b.constant > 0:
        return divide(a, b)
    is_undefined = b == 0
    if a.dtype.kind == "i":
        is_undefined = is_undefined | ((a == np.iinfo(a.dtype).min) & (b == -1))
    value = divide(a, is_undefined.where(1, b))
    return (b == 0).where(a if remainder else -1, value)


def _shift(kind: str, shift: Callable[..., Value]) -> Callable[..., Value]:
    def shifted(a: Value, b: Value) -> Value:
        bits, dtype = 8 * a.dtype.itemsize, a.dtype
        x = a.view(f"{kind}{dtype.itemsize}")
        if b.constant is not None and 0 <= b.constant < bits:
            return shift(x, b).view(dtype)
        fits = b.view(f"u{dtype.itemsize}") < bits
        value = shift(x, fits.where(b, bits - 1))
        return (value if kind == "i" else fits.where(value, 0)).view(dtype)

    return shifted


def _converted(x: Value, dtype: np.dtype) -> Value:
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.astype(dtype)
    info = np.iinfo(dtype)
    is_low, is_high = x < float(info.min), x >= float(info.max + 1)
    value = ((x == x) & ~is_low & ~is_high).where(x, 0).astype(dtype)
    return is_high.where(info.max, is_low.where(info.min, value))


def _sign(x: Value) -> Value:
    if x.dtype.kind == "f":
        size = (x == x).where((x != 0).astype(x.dtype), x)
        return size.intrinsic("copysign", x)
    return (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype)


def _selected(which: Value, *cases: Value) -> Value:
    value = cases[0]
    for k, case in enumerate(cases[1:], 1):
        value = (which if which.dtype == BOOL else which >= k).where(case, value)
    return value


def _next_after(x: Value, towards: Value) -> Value:
    word = x.view(f"i{x.dtype.itemsize}")
    moved = ((towards > x) == (x > 0)).where(word + 1, word - 1).view(x.dtype)
    least = word.like(1).view(x.dtype).intrinsic("copysign", towards)
    value = (x == towards).where(towards, (x == 0).where(least, moved))
    return ((x == x) & (towards == towards)).where(value, np.nan)


def _in_total_order(compare: Callable[..., Value]) -> Callable[..., Value]:
    """As sorting needs: −0 comes before 0, and NaN is past infinity."""

    def rank(x: Value) -> Value:
        if x.dtype.kind != "f":
            return x
        word = x.view(f"i{x.dtype.itemsize}")
        return (word < 0).where(word ^ np.iinfo(word.dtype).max, word)

    return lambda a, b: compare(rank(a), rank(b))


def _leading_zeros(x: Value) -> Value:
    return x.intrinsic("ctlz", x.code.constant(False, BOOL))


def _rounded(x: Value, rounding_method: int) -> Value:
    return x.intrinsic("roundeven" if rounding_method else "round")


# Those that take the result's dtype, or a parameter of the primitive.
WITH_PARAMETERS: dict[str, Callable[..., Value]] = {
    "bitcast_convert_type": lambda x, dtype, _: x.view(dtype),
    "convert_element_type": lambda x, dtype, _: _converted(x, dtype),
    "round": lambda x, _, params: _rounded(x, params["rounding_method"]),
}
_OPERATORS: dict[str, Any] = {
    name: getattr(operator, name)
    for name in ("eq", "ge", "gt", "le", "lt", "ne", "neg", "sub", "xor")
}
ARITHMETIC: dict[str, Callable[..., Value]] = _OPERATORS | {
    "abs": lambda x: abs(x) if x.dtype.kind == "f" else (x < 0).where(-x, x),
    "add": lambda a, b: a | b if a.dtype == BOOL else a + b,
    "and": operator.and_,
    "ceil": lambda x: x.intrinsic("ceil"),
    "clamp": lambda low, x, high: _minimum(_maximum(x, low), high),
    "clz": _leading_zeros,
    "div": lambda a, b: _quotient(a, b, remainder=False),
    "eq_to": _in_total_order(operator.eq),
    "le_to": _in_total_order(operator.le),
    "lt_to": _in_total_order(operator.lt),
    "floor": lambda x: x.intrinsic("floor"),
    "is_finite": lambda x: abs(x) < np.inf,
    "max": _maximum,
    "min": _minimum,
    "mul": operator.mul,
    "nextafter": _next_after,
    "not": operator.invert,
    "or": operator.or_,
    "population_count": lambda x: x.intrinsic("ctpop"),
    "rem": lambda a, b: _quotient(a, b, remainder=True),
    "rsqrt": lambda x: 1 / x.intrinsic("sqrt"),
    "select_n": _selected,
    "shift_left": _shift("u", operator.lshift),
    "shift_right_arithmetic": _shift("i", operator.rshift),
    "shift_right_logical": _shift("u", operator.rshift),
    "sign": _sign,
    "sqrt": lambda x: x.intrinsic("sqrt"),
}
