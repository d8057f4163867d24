"""Bounds on the values in a field, to tell a root that vanishes from one that cannot."""

import math
from typing import NamedTuple

import numpy as np

from ._graph import ArrayNode, Source
from ._operations import MOVES, RULES, is_index

# A floor below this, as in sqrt(maximum(y, 1e-8)), guards a root and does not remove it.
CLEARANCE = 0.01
# fmt: off
_INCREASING = {
    "asinh", "atan", "cbrt", "convert_element_type", "custom_derivative", "erf", "exp",
    "exp2", "expm1", "log", "log1p", "logaddexp", "logistic", "max", "min",
    "sinh", "sqrt", "stop_gradient", "tanh", "add", "add_any", "clamp", "ndtr",
}
_POSITIVE = {"cosh", "erfc", "exp", "exp2", "logistic", "ndtr"}
_KEEPING_ZEROS = {
    "abs", "cbrt", "convert_element_type", "custom_derivative", "div", "integer_pow",
    "mul", "neg", "rsqrt", "sqrt", "square", "stop_gradient",
}
# fmt: on


class Range(NamedTuple):
    """Bounds on all entries, and whether the variable can never take one to zero."""

    low: float = -math.inf
    high: float = math.inf
    clear: bool = False


def range_of(node: ArrayNode, inputs: list[Range], variable: Source) -> Range:
    if node.dtype == bool:
        return Range(0, 1, variable not in node.reads)
    if node.value is not None and node.size and node.value.dtype.kind in "iuf":
        return Range(float(node.value.min()), float(node.value.max()), True)
    low, high = -math.inf, math.inf
    if node.is_inexact and node.inputs:
        with np.errstate(all="ignore"):
            low, high = _bounds(node, inputs)
        is_complex = any(
            np.dtype(x.dtype).kind == "c"
            for x in (node, node.inputs[0])
            if x.is_inexact
        )
        if is_complex:
            low, high = 0 if node.op == "abs" else -math.inf, math.inf
        low, high = (
            (-math.inf if np.isnan(low) else low),
            (math.inf if np.isnan(high) else high),
        )
    clear = (
        variable not in node.reads
        or max(low, -high) >= CLEARANCE
        or _stays_clear(node, inputs, variable)
    )
    return Range(float(low), float(high), bool(clear))


def _data(node: ArrayNode, inputs: list[Range]) -> list[Range]:
    if node.op == "select_n":
        return inputs[1:]
    if node.op == "interp":
        return inputs[2:]
    return [x for k, x in enumerate(inputs) if not is_index(node.op, k)]


def _product(a: Range, b: Range) -> tuple[float, float]:
    corners = [x * y if x and y else 0.0 for x in a[:2] for y in b[:2]]
    return min(corners), max(corners)


def _magnitude(x: Range) -> np.ndarray:
    return np.array([max(x.low, -x.high, 0.0), max(-x.low, x.high)])


def _bounds(node: ArrayNode, xs: list[Range]) -> tuple[float, float] | np.ndarray:
    op, x = node.op, xs[0]
    if op == "interp" and any(node.params.values()):  # It extrapolates.
        return -math.inf, math.inf
    if op in MOVES or op in ("select_n", "interp", "reduce_max", "reduce_min"):
        data = _data(node, xs)
        return min(x.low for x in data), max(x.high for x in data)
    if op in _INCREASING:
        return RULES[op](*(np.array(x[:2], float) for x in xs))
    if op == "mul" and node.inputs[0] is node.inputs[1]:
        return _magnitude(x) ** 2
    if op == "mul":
        return _product(*xs)
    if op == "div" and (xs[1].low >= 0 or xs[1].high < 0):
        return _product(x, Range(*1 / (np.array(xs[1][1::-1], float) + 0.0)))
    if op in ("square", "integer_pow", "pow"):
        p = xs[1][:2] if op == "pow" else (node.params.get("y", 2),) * 2
        if x.low >= 0 or (p[0] == p[1] and p[0] % 2 == 0):
            corners = _magnitude(x)[:, None] ** np.array(p, float)
            return corners.min(), corners.max()
    if op == "sub":
        return x.low - xs[1].high, x.high - xs[1].low
    if op == "neg":
        return -x.high, -x.low
    if op == "erfc":
        return 0, 2
    if op in ("abs", "cosh"):
        return RULES[op](_magnitude(x))
    if op in ("sin", "cos", "sign"):
        return -1, 1
    if op in ("reduce_sum", "dot_general") and node.size:
        if op == "reduce_sum":
            return np.array(x[:2]) * (node.inputs[0].size / node.size)
        if node.inputs[0] is node.inputs[1] and not node.shape:
            return 0, math.inf
    return -math.inf, math.inf


def _stays_clear(node: ArrayNode, xs: list[Range], variable: Source) -> bool:
    op = node.op
    if op in _POSITIVE:
        return True
    if op == "logaddexp":
        return max(x.low for x in xs) >= 0
    if op == "pow":
        return xs[0].clear
    if op in _KEEPING_ZEROS or op in MOVES:
        looks_up = any(
            is_index(op, k) and variable in x.reads for k, x in enumerate(node.inputs)
        )
        return not looks_up and all(x.clear for x in _data(node, xs))
    if op in ("add", "reduce_sum"):
        return all(x.low >= 0 and x.clear for x in xs)
    return False
