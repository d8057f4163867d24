"""Which coordinates of the state reach which entries of a field."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._builder import graph_of
from ._graph import ArrayNode, Graph, Source, table_lookup
from ._operations import ELEMENTWISE, MOVES, RULES, as_matrices, is_index
from ._traced import trace

# An entry is labelled with the one coordinate that it depends on, or with one of these.
_NONE, _MANY = -1, -2


def depends_on(function: Callable[[Any], PyTree], x: PyTree) -> bool:
    """Whether the values of x reach the output."""
    return reads_state(_graph(function, x), function, x)


def is_coordinatewise(function: Callable[[Any], PyTree], x: PyTree) -> bool:
    """Whether each coordinate of the output provably depends on its own in x alone."""
    return keeps_coordinates(_graph(function, x))


def _graph(function: Callable[[Any], PyTree], x: PyTree) -> Graph:
    return graph_of(trace(function, x), None, x, None)


def reads_state(graph: Graph, function: Callable[[Any], PyTree], y: PyTree) -> bool:
    """Whether `function`, which has this graph, depends on y."""
    if Source.STATE not in graph.reads:
        return False
    if not any(node.op in ("scan", "while") for node in graph.nodes):
        return True
    # The graph does not look inside a long loop, but vmap does.
    batch = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((2, *jnp.shape(x)), jnp.result_type(x)), y
    )
    try:
        jax.eval_shape(jax.vmap(lambda x: function(x), out_axes=None), batch)
    except (ValueError, NotImplementedError):
        return True
    return False


def keeps_coordinates(graph: Graph, *, shared_noise: bool = False) -> bool:
    """Whether entry i of the output reads the state, and noise not shared, at i alone.

    False is always safe: it also means that an operation was not understood.
    """
    shapes = [x.shape for x in graph.state]
    noise = [] if shared_noise else graph.noise
    for nodes in (graph.outputs, noise or graph.state):
        if [x.shape for x in nodes] != shapes:
            return False
    starts = np.cumsum([0, *(x.size for x in graph.state)])
    own = [
        np.arange(start, start + x.size, dtype=np.int32).reshape(x.shape)
        for start, x in zip(starts, graph.state, strict=False)
    ]
    labels = dict(zip([*graph.state, *noise], own * 2, strict=False))
    for node in graph.nodes:
        if node in labels:
            continue
        if Source.STATE in node.reads or (noise and Source.NOISE in node.reads):
            label = _label(node, labels)
        else:
            label = np.int32(_NONE)
        labels[node] = np.broadcast_to(label, node.shape)
    return all(
        np.all((labels[x] == mine) | (labels[x] == _NONE))
        for x, mine in zip(graph.outputs, own, strict=True)
    )


def _label(node: ArrayNode, labels: dict[ArrayNode, np.ndarray]) -> Any:
    op = node.op
    operands: list[Any] = [labels[x] for x in node.inputs]
    if op == "select_n" and (which := node.inputs[0].value) is not None:
        # A constant mask, as in jnp.diag, hides the entries that it leaves out.
        return RULES[op](which, *operands[1:])
    if op in ELEMENTWISE:
        return functools.reduce(_merge, operands)
    if op.startswith("reduce_") and len(operands) == 1 and "axes" in node.params:
        return _merge_along(operands[0], node.params["axes"])
    if op == "dot_general":
        a, b = as_matrices(operands[0], operands[1], node.params["dimension_numbers"])
        rows, columns = _merge_along(a, [2]), _merge_along(b, [1])
        return _merge(rows[:, :, None], columns[:, None]).reshape(node.shape)
    if Source.NOISE not in node.reads and (lookup := table_lookup(node)):
        return labels[lookup[0]].ravel()[lookup[1]]
    if op in MOVES:
        for k, x in enumerate(node.inputs):
            operands[k] = x.value if is_index(op, k) else operands[k]
        if all(x is not None for x in operands):
            try:
                return node.apply(MOVES[op], operands)
            except NotImplementedError:
                pass
    return functools.reduce(
        _merge, (_merge_along(labels[x], None) for x in node.inputs)
    )


def _merge(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(
        a == _NONE, b, np.where((b == _NONE) | (a == b), a, np.int32(_MANY))
    )


def _merge_along(labels: np.ndarray, axes: Sequence[int] | None) -> np.ndarray:
    axis = None if axes is None else tuple(axes)
    highest = labels.max(axis, initial=_NONE, keepdims=True)
    agree = ((labels == highest) | (labels == _NONE)).all(axis)
    return np.where(agree, highest.reshape(agree.shape), np.int32(_MANY))
