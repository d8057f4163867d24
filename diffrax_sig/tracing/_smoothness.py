"""Where a field is not smooth, in the state or in time. Unless proved, it is not."""

from typing import Literal

import numpy as np

from ._continuity import COMPARISONS, Continuity
from ._graph import ArrayNode, Graph, Source, ancestors, present_values
from ._operations import ELEMENTWISE, MOVES, SUMS
from ._ranges import CLEARANCE, Range, range_of

Flaw = Literal["kink", "root", "jump", "replaced derivative", "unknown operation"]

# fmt: off
_KINKS = {
    "abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min",
    "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min",
}
_JUMPS = {
    "argmax", "argmin", "atan2", "ceil", "eq_to", "floor", "le_to", "lt_to", "rem",
    "round", "searchsorted",
}
_SMOOTH = {
    *ELEMENTWISE, *MOVES, *SUMS, "conv_general_dilated", "cumlogsumexp", "cumprod",
    "det", "dot_general", "expm", "fft", "inv", "leaf", "optimization_barrier",
    "polygamma", "reduce_and", "reduce_or", "reduce_prod", "reduce_window_sum",
    "scatter-mul", "scatter-sub", "sharding_constraint", "solve", "triangular_solve",
}
_SCALINGS = {"add", "convert_element_type", "div", "max", "min", "mul", "neg", "sub"}
_FACTORS = {"add", "convert_element_type", "integer_pow", "mul", "neg", "pow", "sqrt"}
# fmt: on
# Each proof of continuity walks the graph once.
_MOST_PROOFS = 256
# No ordinary step resolves tanh(k y) from this k on, or a gap in knots 1/k of the next.
_STEEP = 100
_RAMPS = {"atan", "clamp", "erf", "erfc", "logistic", "max", "min", "tanh"}


def flaws_of(graph: Graph, variable: Source) -> dict[ArrayNode, Flaw]:
    """The operations that keep the field from being smooth in the variable."""
    flaws: dict[ArrayNode, Flaw] = {}
    if variable not in graph.reads:
        return flaws
    continuity, proofs = Continuity(graph), 0
    ranges: dict[ArrayNode, Range] = {}
    bent: set[ArrayNode] = set()
    for node in graph.nodes:
        ranges[node] = range_of(node, [ranges[x] for x in node.inputs], variable)
        if variable not in node.reads:
            continue
        if _is_switch(node):
            proofs += 1
            meets = proofs <= _MOST_PROOFS and continuity.holds_across(node, variable)
            flaws[node] = "kink" if meets else "jump"
        elif flaw := _flaw(node, graph, variable, ranges, bent):
            flaws[node] = flaw
        flaws |= dict.fromkeys(_steep_growths(node, variable, ranges[node]), "jump")
        if node in flaws or not bent.isdisjoint(node.inputs):
            bent.add(node)
    return flaws


def _is_switch(node: ArrayNode) -> bool:
    """A test on real numbers. One on integers only passes on a jump from before it."""
    if node.op not in (*COMPARISONS, "sign") or not node.inputs[0].is_inexact:
        return False
    return node.op == "sign" or node.inputs[0] is not node.inputs[1]  # A test for NaN.


def _flaw(
    node: ArrayNode,
    graph: Graph,
    variable: Source,
    ranges: dict[ArrayNode, Range],
    bent: set[ArrayNode],
) -> Flaw | None:
    op = node.op
    if not node.inputs:
        return None
    first, x = node.inputs[0], ranges[node.inputs[0]]
    if op in ("custom_derivative", "custom_slope", "stop_gradient"):
        return "replaced derivative"
    if op == "convert_element_type":
        return "jump" if first.is_inexact and not node.is_inexact else None
    if op in _JUMPS or _is_steep(node, variable, ranges[node]):
        return "jump"
    if op in _KINKS:
        return None if op == "abs" and x.low >= 0 else "kink"
    if op == "sort":
        return "jump" if node.part else "kink"
    if op == "interp":
        return "jump" if _repeats_a_knot(node, graph, variable) else "kink"
    if op == "cholesky":
        return "root"
    if op in ("asin", "acos", "atanh"):
        return None if x.low > -1 and x.high < 1 else "root"
    if op in ("acosh", "log1p"):
        return None if x.low > (1 if op == "acosh" else -1) else "root"
    if op == "div" or (op == "integer_pow" and node.params["y"] < 0):
        # A smooth quotient has poles at worst, but y/|y| is a jump.
        below = node.inputs[-1]
        return "jump" if below in bent and not ranges[below].clear else None
    if op == "pow":
        p = node.inputs[1].value
        if p is not None and p.dtype.kind != "c" and np.all(p == np.round(p)):
            return "jump" if np.any(p < 0) and first in bent and not x.clear else None
    if op in ("sqrt", "rsqrt", "cbrt", "pow", "log"):
        if variable in first.reads and first.dtype.kind == "c":
            return "jump"  # The branch cut.
        # The square root of a smooth, positive function has a bounded slope.
        gentle = op == "sqrt" and x.low >= CLEARANCE**2 and first not in bent
        return None if x.clear or gentle else "root"
    return None if op in _SMOOTH else "unknown operation"


def _is_steep(node: ArrayNode, variable: Source, bounds: Range) -> bool:
    """Whether it is a jump that has been written as a very short ramp."""
    is_ramp = node.op in _RAMPS and np.isfinite(bounds[:2]).all()
    return bool(is_ramp) and _slope(node, variable) >= _STEEP


def _steep_growths(node: ArrayNode, variable: Source, bounds: Range) -> list[ArrayNode]:
    """The exponentials and powers of which it makes a very short ramp.

    They level off in a sum that divides, as in 1/(1 + exp(−k y)) and in Hill's
    yⁿ/(1 + yⁿ), or in a bounded exponential, as in Gompertz's exp(−exp(−k y)).
    """
    if node.op == "div" or min(_powers(node), default=0) < 0:
        pending = [(node.inputs[node.op == "div"], False)]
    elif node.op == "exp" and np.isfinite(bounds.high):
        pending = [(node.inputs[0], True)]
    else:
        return []
    found, seen = [], set()
    while pending:
        x, levels = item = pending.pop()
        if item in seen or variable not in x.reads:
            continue
        seen.add(item)
        if (levels or x.op == "cosh") and _growth(x, variable) >= _STEEP:
            found.append(x)
        elif x.op in _FACTORS or x.op in MOVES:
            pending += [(part, levels or x.op == "add") for part in x.inputs]
    return found


def _powers(node: ArrayNode) -> np.ndarray:
    """Its exponents, if it is a power and they are constants."""
    if node.op == "integer_pow":
        return np.array([node.params["y"]])
    p = node.inputs[1].value if node.op == "pow" else None
    return np.empty(0) if p is None else np.real(p).ravel()


def _growth(node: ArrayNode, variable: Source) -> float:
    """The k of exp(k y), or the n of yⁿ."""
    if node.op in ("cosh", "exp", "exp2") and node.dtype.kind != "c":
        return _slope(node, variable)
    if node.op == "pow" and (base := node.inputs[0].value) is not None:
        rate = np.abs(np.log(np.abs(base[base != 0]))).max(initial=0)
        return rate * _slope(node, variable)
    return np.abs(_powers(node)).max(initial=0)


def _slope(node: ArrayNode, variable: Source) -> float:
    """The product of the constants that scale its operand."""
    slope, x = 1.0, node
    while x is node or x.op in _SCALINGS:
        moving = [part for part in x.inputs if variable in part.reads]
        if len(moving) != 1 or (x.op == "div" and moving[0] is not x.inputs[0]):
            break
        for part in x.inputs if x.op in ("mul", "div") else ():
            if part.value is not None and part.size:
                sizes = np.abs(part.value.astype(complex))
                slope *= sizes.max() if x.op == "mul" else 1 / max(sizes.min(), 1e-300)
        x = moving[0]
    return slope


def _repeats_a_knot(node: ArrayNode, graph: Graph, variable: Source) -> bool:
    knots = node.inputs[1]
    if variable in knots.reads:
        return True
    needed = ancestors([knots])
    values = present_values(x for x in graph.nodes if x in needed)[knots]
    return values is not None and close_knots(values).size > 0


def close_knots(knots: np.ndarray) -> np.ndarray:
    """Those between which interpolation is a jump, or as good as one."""
    gaps = np.diff(knots.astype(float))
    around = np.maximum(np.r_[0, gaps[:-1]], np.r_[gaps[1:], 0]) if gaps.size else gaps
    return knots[1:][gaps * _STEEP <= around]
