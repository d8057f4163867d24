"""Whether the two sides of a comparison meet, as in where(y > 0, y, expm1(y))."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ._graph import ArrayNode, Graph, Source
from ._operations import ELEMENTWISE
from ._residues import as_residues, at_random, residues_of

COMPARISONS = {"eq", "ge", "gt", "le", "lt", "ne"}
_OTHER_SWITCHES = {*COMPARISONS, "ceil", "floor", "rem", "round", "sign"}


class _Value(NamedTuple):
    """Residues, and the number itself where it follows from constants."""

    residues: np.ndarray
    number: np.ndarray | None

    @staticmethod
    def of(number: np.ndarray) -> "_Value":
        return _Value(as_residues(number), number)


class Continuity:
    """Puts a switch on its threshold, and follows both outcomes until they agree."""

    def __init__(self, graph: Graph):
        self._graph = graph

    @functools.cached_property
    def _generic(self) -> dict[ArrayNode, _Value]:
        values = at_random(self._graph.nodes, np.random.default_rng(0))
        return {node: _Value(x, node.value) for node, x in values.items()}

    def holds_across(self, switch: ArrayNode, variable: Source) -> bool:
        """Whether the field is certainly continuous where a comparison or sign flips."""
        if self._graph.is_huge:
            return False
        if switch.op == "sign":
            x, threshold = switch.inputs[0], _Value.of(np.zeros((), switch.dtype))
            if x.dtype.kind == "c":
                return False
            sides = -1, 1
        else:
            # The later one may be computed from the earlier, but not the other way.
            order = lambda x: (variable in x.reads, self._graph.nodes.index(x))
            other, x = sorted(switch.inputs, key=order)
            threshold, sides = self._generic[other], (False, True)
        if x.shape != switch.shape:
            return False
        spread: Any = lambda v: v if v is None else np.broadcast_to(v, x.shape)
        threshold = _Value(*map(spread, threshold))
        placings = [{x: threshold}]
        if (
            x.op == "abs"
            and threshold.number is not None
            and x.inputs[0].dtype == x.dtype
        ):
            placings = [{x.inputs[0]: _Value.of(s * threshold.number)} for s in (1, -1)]
        outcomes = [_Value.of(np.full(switch.shape, s, switch.dtype)) for s in sides]
        return all(self._agree(switch, outcomes, placed) for placed in placings)

    def _agree(self, switch: ArrayNode, outcomes: list[_Value], placed: dict) -> bool:
        pairs = {node: (value, value) for node, value in placed.items()}
        pairs[switch], differing = (outcomes[0], outcomes[1]), {switch}
        for node in self._graph.nodes:
            if node in pairs or not any(x in pairs for x in node.inputs):
                continue
            differs = any(x in differing for x in node.inputs)
            # All entries are on the threshold at once, so none may see another.
            if not (_is_aligned(node) or switch.size == 1):
                if differs:
                    return False
                continue
            try:
                a, b = (self._evaluate(node, pairs, side) for side in (0, 1))
            except NotImplementedError:
                if differs:
                    return False
                continue
            if _same(a, b):
                b = a
            else:
                differing.add(node)
            pairs[node] = a, b
        return differing.isdisjoint(self._graph.outputs)

    def _evaluate(self, node: ArrayNode, pairs: dict, side: int) -> _Value:
        xs = [pairs[x][side] if x in pairs else self._generic[x] for x in node.inputs]
        numbers = [x.number for x in xs]
        if node.op in _OTHER_SWITCHES and node.inputs[0].is_inexact:
            # It may flip on the same threshold, unless it is plainly away from its own.
            known = node.op in COMPARISONS and all(x is not None for x in numbers)
            if not known or np.any(numbers[0] == numbers[1]):
                return self._generic[node]
        if (number := node.compute(numbers)) is not None and np.isfinite(number).all():
            return _Value.of(number)
        divides = node.op == "div" or node.params.get("y", 0) < 0
        if divides and not np.all(xs[-1].residues):
            return self._generic[node]  # Residues would take a pole for a zero.
        which = numbers[0] if node.op == "select_n" else None
        if which is not None and which.size and np.all(which == which.flat[0]):
            return xs[1 + int(which.flat[0])]
        return _Value(residues_of(node, [x.residues for x in xs]), None)


def _is_aligned(node: ArrayNode) -> bool:
    if node.op == "broadcast_in_dim":
        return len(node.inputs[0].shape) == len(node.shape)
    return node.op in ELEMENTWISE


def _same(a: _Value, b: _Value) -> bool:
    if a.number is None or b.number is None or a.number.dtype.kind not in "fc":
        return np.array_equal(a.residues, b.residues)
    rounding = 16 * np.finfo(a.number.dtype).eps
    return np.allclose(a.number, b.number, rtol=rounding, atol=0)
