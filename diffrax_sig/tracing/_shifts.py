"""Proving that a field does not depend on the shift in a softmax or a logsumexp.

Those subtract a maximum, and may stop its gradient, before they exponentiate. Here random
integers are added to that maximum, and followed through the graph.
"""

from typing import NamedTuple

import numpy as np

from ._graph import ArrayNode, Graph, Source, ancestors
from ._operations import MOVES, is_index

_SHIFTS = {"max", "reduce_max", "select_n", "stop_gradient"}
# Each proof walks the graph once.
_MOST_PROOFS = 64


class _Change(NamedTuple):
    """Each entry grows by `amount`, or by the factor exp(amount)."""

    amount: np.ndarray
    is_factor: bool


def zero_shifts(graph: Graph) -> bool:
    """Put 0, which has no kink, in place of each shift that cancels. False if none does."""
    subtracted = (_unmoved(x.inputs[1]) for x in graph.nodes if x.op == "sub")
    shifts = {x for x in subtracted if x.op in _SHIFTS and x.reads}
    found = False
    # Later ones first, since one may be made from another.
    for x in [x for x in reversed(graph.nodes) if x in shifts][:_MOST_PROOFS]:
        if _cancels(x, graph):
            x.op, x.inputs, x.reads = "leaf", (), Source.NOTHING
            x.value, found = np.zeros(x.shape, x.dtype), True
    return found


def _unmoved(node: ArrayNode) -> ArrayNode:
    while node.op in ("broadcast_in_dim", "reshape"):
        node = node.inputs[0]
    return node


def _cancels(shift: ArrayNode, graph: Graph) -> bool:
    """Whether the outputs are certainly the same for any value of this node."""
    amount = np.random.default_rng(0).integers(1, 2**40, shift.shape)
    changes = {shift: _Change(np.asarray(amount), False)}
    live = ancestors(graph.outputs)
    for node in graph.nodes:
        if node in live and any(x in changes for x in node.inputs):
            try:
                change = _changed(node, [changes.get(x) for x in node.inputs])
            except NotImplementedError:
                return False
            if change.amount.any():
                changes[node] = change
    return not any(x in changes for x in graph.outputs)


def _changed(node: ArrayNode, inputs: list[_Change | None]) -> _Change:
    op, kinds = node.op, {x.is_factor for x in inputs if x}
    if len(kinds) > 1 or node.dtype.kind != "f":
        raise NotImplementedError
    zero = lambda x: np.zeros(x.shape, np.int64)
    pairs = list(zip(inputs, node.inputs, strict=True))
    amounts, is_factor = (
        [x.amount if x else zero(part) for x, part in pairs],
        kinds.pop(),
    )
    result = lambda x, is_factor: _Change(np.broadcast_to(x, node.shape), is_factor)
    if op in (("mul", "div") if is_factor else ("add", "sub")):
        sign = 1 if op in ("mul", "add") else -1
        return result(amounts[0] + sign * amounts[1], is_factor)
    if op == ("log" if is_factor else "exp"):
        return result(amounts[0], not is_factor)
    if op == "convert_element_type" or (op == "abs" and is_factor):
        return result(amounts[0], is_factor)
    if op == "reduce_sum" and is_factor and node.inputs[0].size:
        axes = tuple(node.params["axes"])
        if np.array_equal(amounts[0].min(axes), amounts[0].max(axes)):
            return result(amounts[0].max(axes), True)
    if op in MOVES and not any(is_index(op, k) for k in range(len(inputs))):
        return result(node.apply(MOVES[op], amounts), is_factor)
    raise NotImplementedError
