"""Whether a field is affine in the state, from the degree of each operation."""

import math

from ._graph import ArrayNode, Graph, Source
from ._operations import MOVES, SUMS

_LINEAR = {*MOVES, *SUMS, "add", "add_any", "neg", "select_n", "sub"}


def is_affine(graph: Graph) -> bool:
    """False is always safe: it also means that an operation was not understood."""
    degrees: dict[ArrayNode, float] = {}
    for node in graph.nodes:
        degrees[node] = _degree(node, [degrees[x] for x in node.inputs])
    return all(degrees[x] <= 1 for x in graph.outputs)


def _degree(node: ArrayNode, operands: list[float]) -> float:
    """As a polynomial in the state, and infinite if it may be none."""
    op = node.op
    if op == "leaf":
        return float(Source.STATE in node.reads)
    if not any(operands):
        return 0
    if not node.is_inexact:  # So an index or a condition that moves with the state.
        return math.inf
    if op in ("mul", "dot_general"):
        return sum(operands)
    if op == "div" and not operands[1]:
        return operands[0]
    if op in _LINEAR:
        return max(operands)
    return math.inf
