"""Which entries of a function's Jacobian can differ from zero."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from ._builder import graph_of
from ._graph import ArrayNode, Source, table_lookup
from ._operations import ELEMENTWISE, MOVES, RULES, as_matrices, is_index
from ._traced import trace

# Entries of a result, each with an entry of an operand that it reads.
_Links = tuple[np.ndarray, np.ndarray]

# Beyond this many entries the Jacobian is too full for its pattern to help.
_MOST_ENTRIES = 2**23


def sparsity(
    function: Callable[[Array], Array], x: Float[Array, " n"]
) -> scipy.sparse.csr_array | None:
    """A pattern that covers the Jacobian, or None if no sparse one is proved."""
    graph = graph_of(trace(function, x), None, x, None)
    (state,), (output,) = graph.state, graph.outputs
    patterns: dict[Any, Any] = {
        state: scipy.sparse.eye_array(x.size, dtype=bool, format="csr")
    }
    try:
        for node in graph.nodes:
            if node is not state and Source.STATE in node.reads:
                patterns[node] = _pattern(node, patterns, x.size)
    except NotImplementedError:
        return None
    return patterns.get(output, scipy.sparse.csr_array((x.size, x.size), dtype=bool))


def _pattern(node: ArrayNode, patterns: dict, columns: int) -> scipy.sparse.csr_array:
    total = scipy.sparse.csr_array((node.size, columns), dtype=bool)
    for k, operand in enumerate(node.inputs):
        if operand not in patterns:
            continue
        for links in _links(node, k):
            results, reads = (x.ravel() for x in np.broadcast_arrays(*links))
            results, reads = (
                x[(results >= 0) & (reads >= 0)] for x in (results, reads)
            )
            _check_size(np.diff(patterns[operand].indptr)[reads].sum())
            entries = np.ones(len(reads), bool), (results, reads)
            reading = scipy.sparse.csr_array(entries, shape=(node.size, operand.size))
            total = total + reading @ patterns[operand]
    return total


def _check_size(count: int) -> None:
    if count > _MOST_ENTRIES:
        raise NotImplementedError


def _numbers(node: ArrayNode) -> np.ndarray:
    return np.arange(node.size).reshape(node.shape)


def _nonzero(node: ArrayNode) -> np.ndarray:
    return np.ones(node.shape, bool) if node.value is None else node.value != 0


def _links(node: ArrayNode, k: int) -> Iterator[_Links]:
    """How the node reads its k-th operand. The number −1 stands for no entry."""
    op, results, reads = node.op, _numbers(node), _numbers(node.inputs[k])
    if op in ELEMENTWISE:
        factor = node.inputs[1 - k] if op == "mul" else node
        yield np.where(_nonzero(factor), results, -1), reads
    elif lookup := table_lookup(node):
        yield results, lookup[1]
    elif op.startswith("reduce_") and "axes" in node.params:
        yield np.expand_dims(results, tuple(node.params["axes"])), reads
    elif op == "dot_general":
        yield _product_links(node, k)
    elif op == "conv_general_dilated" and k == 0:
        yield from _stencil_links(node)
    elif op in MOVES or op == "scatter-add":
        yield _moved_links(node, k)
    else:
        raise NotImplementedError


def _moved_links(node: ArrayNode, k: int) -> _Links:
    operands = [
        x.value if is_index(node.op, j) else np.full(x.shape, -1)
        for j, x in enumerate(node.inputs)
    ]
    if any(x is None for x in operands):
        raise NotImplementedError
    results, reads = _numbers(node), _numbers(node.inputs[k])
    if node.op != "scatter-add":
        operands[k] = reads
        return results, node.apply(MOVES[node.op], operands)
    if k == 0:
        return results, reads
    # Several updates may share a place, so gather the place of each.
    numbers = node.params["dimension_numbers"]
    sizes, window = [1] * results.ndim, iter(numbers[0])
    for axis in range(results.ndim):
        if axis not in (*numbers[1], *numbers[3]):
            sizes[axis] = reads.shape[next(window)]
    mode = node.params["mode"]
    return RULES["gather"](results, operands[1], numbers, sizes, mode), reads


def _product_links(node: ArrayNode, k: int) -> _Links:
    operands = [_nonzero(x) for x in node.inputs]
    operands[k] = _numbers(node.inputs[k])
    a, b = as_matrices(operands[0], operands[1], node.params["dimension_numbers"])
    results = np.arange(node.size).reshape(*a.shape[:2], b.shape[2])
    if k == 0:
        a, b, results = (x.swapaxes(1, 2) for x in (b, a, results))
    _check_size(np.count_nonzero(a) * b.shape[2])
    batch, row, inner = np.nonzero(a)
    return results[batch, row], b[batch, inner]


def _stencil_links(node: ArrayNode) -> Iterator[_Links]:
    """A convolution, one entry of its kernel at a time."""
    (image, kernel), params = node.inputs, node.params
    groups = params["feature_group_count"], params["batch_group_count"]
    if {*groups, *params["window_strides"], *params["lhs_dilation"]} != {1}:
        raise NotImplementedError
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    padding = [(0, 0, 0)] * 2 + [(*ends, 0) for ends in params["padding"]]
    reads = MOVES["pad"](_numbers(image).transpose(image_axes), np.int64(-1), padding)
    results = _numbers(node).transpose(result_axes)
    taps = np.argwhere(_nonzero(kernel).transpose(kernel_axes))
    _check_size(len(taps) * node.size)
    for feature, channel, *offsets in taps:
        starts = np.multiply(offsets, params["rhs_dilation"])
        window = map(slice, starts, starts + results.shape[2:])
        yield results[:, feature], reads[:, channel, *window]
