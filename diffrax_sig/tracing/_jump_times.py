"""The times at which a field jumps, by bisection on each of its switches.

Every comparison is watched by itself, so a pulse is found however narrow it is.
"""

from typing import Any

import numpy as np

from .._checks import is_traced
from ._graph import ArrayNode, Graph, Source, ancestors, present_values
from ._operations import ELEMENTWISE, RULES
from ._smoothness import close_knots, flaws_of

_FIRST_SAMPLES = 1025
_MOST_JUMPS = 2**16
_STEPPED = {"ceil", "floor", "round", "sign"}
# They turn, or are steepest, where their operand changes sign.
_ODD_OR_EVEN = {
    "abs",
    "atan",
    "cosh",
    "erf",
    "erfc",
    "exp",
    "exp2",
    "integer_pow",
    "logistic",
    "square",
    "tanh",
}


def jump_times_of(graph: Graph, start: float, end: float, dtype: Any) -> np.ndarray:
    """Those from start to end that follow from t and from values that are known now."""
    flaws = flaws_of(graph, Source.TIME)
    wanted = ancestors(x for x in flaws if flaws[x] == "jump")
    values: dict[ArrayNode, Any] = present_values(x for x in graph.nodes if x in wanted)
    usable = {node for node, x in values.items() if x is not None}
    for node in graph.nodes:
        is_time = node.op == "leaf" and node.reads is Source.TIME
        if is_time or (Source.TIME in node.reads and usable.issuperset(node.inputs)):
            usable.add(node)
    jumps = [x for x in flaws if x in usable and flaws[x] == "jump"]
    needed = ancestors(jumps)
    nodes = [x for x in graph.nodes if x in needed and Source.TIME in x.reads]
    # Turning points split the span too, or |t − c| < ε could hide between two samples.
    turns = [x for x in nodes if x.op in (*_ODD_OR_EVEN, "max", "min")]
    # The knots of a table tell its jumps, even if its levels are traced.
    tables = [x for x in flaws if x.op == "interp" and flaws[x] == "jump"]
    knots = [values[x.inputs[1]] for x in tables if x.inputs[0].op == "leaf"]
    repeated = [close_knots(x) for x in knots if x is not None]
    if not jumps:
        return np.concatenate([np.empty(0), *repeated])

    def sides(ts: np.ndarray) -> tuple[np.ndarray, ...]:
        at = _at_times(nodes, values, ts)
        flat = lambda x: _side(x, at).reshape(len(ts), -1)
        return tuple(
            np.hstack([ts[:, None] * 0, *map(flat, xs)]) for xs in (jumps, turns)
        )

    ts = np.unique(np.linspace(start, end, _FIRST_SAMPLES).astype(dtype))
    low, high, found = ts[:-1], ts[1:], []
    resolution = np.finfo(dtype).eps * (end - start) / _FIRST_SAMPLES
    while 0 < len(low) <= _MOST_JUMPS:
        jumped, turned = (
            (a != b).any(axis=1) for a, b in zip(sides(low), sides(high), strict=True)
        )
        middle = low + (high - low) / 2
        done = (middle == low) | (middle == high) | (high - low <= resolution)
        found += map(_plainest, low[jumped & done], high[jumped & done])
        go = (jumped | turned) & ~done
        low, high = np.r_[low[go], middle[go]], np.r_[middle[go], high[go]]
    return np.concatenate([np.array(found, float), *repeated])


def tracers_in_jump_times(graph: Graph) -> list[Any]:
    """The traced values that move a jump in time, as opposed to setting its levels."""
    flaws, running, switches = flaws_of(graph, Source.TIME), set(), []
    for node in graph.nodes:
        is_time = node.op == "leaf" and node.reads is Source.TIME
        # What changes only in steps can switch only where an earlier switch does.
        if not is_time and running.isdisjoint(node.inputs):
            continue
        if node.is_inexact and node.op not in _STEPPED:
            running.add(node)
        if flaws.get(node) == "jump" and Source.STATE not in node.reads:
            switches += _switched_by(node)
    return [x.held for x in ancestors(switches) if is_traced(x.held)]


def _switched_by(node: ArrayNode) -> tuple[ArrayNode, ...]:
    if node.op in ("div", "integer_pow", "pow"):
        # Only a sign that is written as x/|x| has no switch of its own.
        return tuple(
            x
            for x in node.inputs[1:]
            if x.op == "abs" and x.inputs[0] is node.inputs[0]
        )
    return node.inputs[:2] if node.op == "interp" else node.inputs


def _plainest(low: Any, high: Any) -> float:
    """Of two neighbouring floats, the one that a user would have written."""
    return 0.0 if low <= 0 <= high else float(min(str(low), str(high), key=len))


def _at_times(
    nodes: list[ArrayNode], values: dict, ts: np.ndarray
) -> dict[ArrayNode, np.ndarray]:
    """The nodes and their inputs with a first axis of times."""
    at: dict[ArrayNode, np.ndarray] = {}
    for node in nodes:
        for x in node.inputs:
            if x not in at:
                at[x] = values[x][None]
        at[node] = _batched(node, [at[x] for x in node.inputs], ts)
    return at


def _batched(node: ArrayNode, xs: list[Any], ts: np.ndarray) -> Any:
    shape = (len(ts), *node.shape)
    if node.op == "leaf":
        return ts
    place = int(node.op == "searchsorted")
    tables = [x for k, x in enumerate(xs) if k != place]
    if node.op in ("interp", "searchsorted") and all(len(x) == 1 for x in tables):
        operands = [x if k == place else x[0] for k, x in enumerate(xs)]
        with np.errstate(all="ignore"):
            return RULES[node.op](*operands, **node.params).astype(node.dtype)
    if node.op in ELEMENTWISE:
        xs = [x.reshape(x.shape + (1,) * (len(shape) - x.ndim)) for x in xs]
        with np.errstate(all="ignore"):
            result = ELEMENTWISE[node.op](*xs, **node.params).astype(node.dtype)
        return np.broadcast_to(result, shape)
    rows = [node.evaluate([x[k % len(x)] for x in xs]) for k in range(len(ts))]
    return np.stack(rows) if isinstance(rows[0], np.ndarray) else rows


def _side(node: ArrayNode, at: dict[ArrayNode, np.ndarray]) -> np.ndarray:
    """A number that changes exactly where the node jumps or turns."""
    value = at[node]
    xs = [at[x] for x in node.inputs]
    xs = [x.reshape(x.shape + (1,) * (value.ndim - x.ndim)) for x in xs]
    with np.errstate(all="ignore"):
        if node.op == "rem":
            return np.nan_to_num(np.rint((xs[0] - value) / xs[1]))
    if node.op in ("max", "min"):
        return value == xs[0]
    if node.op in _ODD_OR_EVEN:
        return np.real(xs[0]) > 0
    if node.op == "pow" and Source.TIME in node.inputs[1].reads:
        return np.real(xs[1]) > 0
    if node.op in ("div", "atan2"):
        return np.real(value) > 0
    is_stepped = not node.is_inexact or node.op in _STEPPED
    return np.nan_to_num(np.real(value)) if is_stepped else np.zeros(len(value))
