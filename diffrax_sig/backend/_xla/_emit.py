"""Writing a graph of scalars out as operations on vectors of paths."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batch_axes import BatchAxes
from .._scalars import Node
from ._elementary import FASTER, IN_FLOAT32
from ._storing import store, values_to_store


def live_nodes(nodes: Sequence[Node], outputs: Sequence[int]) -> list[int]:
    needed = set(outputs)
    for number in reversed(range(len(nodes))):
        if number in needed:
            needed.update(nodes[number].operands)
    return sorted(needed)


def masks_of(nodes: Sequence[Node], inputs: Sequence[int]) -> list[int]:
    """For each node, the union of the bit sets of the inputs that it depends on."""
    masks: list[int] = []
    for node in nodes:
        own = inputs[node.detail] if node.name == "input" else 0
        masks.append(
            functools.reduce(operator.or_, (masks[x] for x in node.operands), own)
        )
    return masks


def emit(
    nodes: Sequence[Node],
    outputs: Sequence[int],
    lanes: BatchAxes,
    inputs: Sequence[Array],
    *,
    cpu: bool,
) -> list[Array]:
    """The outputs, each with every axis of `lanes`.

    An accelerator fuses several outputs into one kernel and has fast functions of its
    own, so only a CPU needs values stored and functions replaced.
    """
    live, masks = live_nodes(nodes, outputs), masks_of(nodes, lanes.masks)
    stored = values_to_store(nodes, live, outputs, masks) if cpu else ()
    values: dict[int, Any] = {}
    spread = functools.cache(lambda x, mask: lanes.spread(values[x], masks[x], mask))
    for number in live:
        node, mask = nodes[number], masks[number]
        operands, axes = node.operands, len(lanes.of(mask))
        if node.name == "input":
            value = inputs[node.detail]
        elif node.name in ("constant", "table"):
            value = node.detail
        elif node.name == "result":
            value = values[operands[0]][node.detail]
        elif node.name == "opaque":
            run = lanes.mapped(node.detail, [masks[x] for x in operands])
            value = run(*(values[x] for x in operands))
        elif node.name == "entry":
            whole = values[operands[0]]
            index = np.unravel_index(node.detail, whole.shape[axes:])
            value = whole[(..., *map(int, index))]
        elif node.name == "stack":
            value = jnp.stack([spread(x, mask) for x in operands], axis=-1)
            value = value.reshape(*value.shape[:axes], *node.shape)
        elif cpu and mask and _has_faster(node, nodes):
            value = FASTER[node.name][0](*(spread(x, mask) for x in operands))
        else:
            # Arithmetic takes a scalar as it is.
            as_is = node.name not in ("select_n", "clamp")
            parts = (
                values[x] if as_is and not masks[x] else spread(x, mask)
                for x in operands
            )
            value = node.detail[0].bind(*parts, **node.detail[1])
        values[number] = store(value) if number in stored else value
    return [jnp.asarray(spread(x, lanes.every)) for x in outputs]


def _has_faster(node: Node, nodes: Sequence[Node]) -> bool:
    dtypes = (np.float64, np.float32) if node.name in IN_FLOAT32 else (np.float64,)
    return node.name in FASTER and all(nodes[x].dtype in dtypes for x in node.operands)
