"""Which values of a graph to store, on a CPU.

There XLA gives each output a loop of its own, and repeats in that loop every cheap
operation that leads to it. Over the stages of a step the repeats grow exponentially.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._scalars import Node
from ._elementary import FASTER

# From this version XLA keeps an optimisation barrier to the end, so loops stop at it.
BARRIERS_LAST = jax.__version_info__ >= (0, 11, 1)
# What one more loop costs to run and to compile, in additions.
_LOOP_COST = 32
# A processor overlaps the lanes of a loop only while its chain of operations is short.
# So a chain is cut where it would pass the first length, if it has passed the second.
_LONGEST_CHAIN, _SHORT_CHAIN = 80, 20
_SLOW = {
    "convert_element_type": 13,
    "div": 10,
    "sqrt": 20,
    "exp": 50,
    "expm1": 60,
    "tanh": 40,
    "logistic": 60,
    "pow": 110,
}
_FREE = {"constant", "table", "input", "entry", "result", "opaque", "stack"}


def cost_of(node: Node) -> int:
    if node.name in _FREE:
        return 0
    return FASTER[node.name][1] if node.name in FASTER else _SLOW.get(node.name, 1)


def values_to_store(
    nodes: Sequence[Node],
    live: Sequence[int],
    outputs: Sequence[int],
    varies: Sequence[int],
) -> set[int]:
    """The nodes that several loops need, and that cost more to repeat than to store."""
    # First store every value that two loops would share.
    loops: dict[int, set[int]] = {number: set() for number in live}
    for number in outputs:
        loops[number].add(-1)
    for number in reversed(live):
        node, users = nodes[number], loops[number]
        alone = len(users) == 1 and -1 not in users
        # A comparison cannot be stored, so its operands are.
        mine = users if alone or node.dtype == jnp.bool_ else {number}
        mine = (
            {-1}
            if node.name in ("opaque", "stack")
            else mine - {-1} | ({number} if -1 in mine else set())
        )
        for operand in node.operands:
            loops[operand] |= mine
    # Then repeat those that are cheap to compute from what is stored before them.
    stored, cones, chains = set(), {}, {}

    def keep(number: int) -> None:
        if nodes[number].dtype.kind in "fiu":
            stored.add(number)
            del cones[number], chains[number]

    for number in live:
        node = nodes[number]
        if node.name in _FREE or not varies[number]:
            continue
        for x in set(node.operands):
            if (
                chains.get(x, 0) > _SHORT_CHAIN
                and chains[x] + cost_of(node) > _LONGEST_CHAIN
            ):
                keep(x)
        cones[number] = {number}.union(*(cones.get(x, ()) for x in node.operands))
        chains[number] = cost_of(node) + max(chains.get(x, 0) for x in node.operands)
        # What reads an output is not known here, and may be several loops.
        repeats = len(loops[number]) - (-1 not in loops[number])
        if (
            repeats
            and repeats * sum(cost_of(nodes[x]) for x in cones[number]) > _LOOP_COST
        ):
            keep(number)
    return stored


def store(x: Array) -> Array:
    """x, which XLA will compute once, in a loop of its own.

    Where a barrier does not last until the loops are fused, a division stands in. XLA
    does not fuse that into a loop that reads its result twice. The barriers hide that the
    divisor is 1 and that one copy is dropped, and are gone in time for both to be
    simplified away, so this costs nothing.
    """
    if BARRIERS_LAST:
        return lax.optimization_barrier(x)
    quotient = lax.div(*lax.optimization_barrier((x, lax.full_like(x, 1))))
    twice = lax.optimization_barrier(lax.broadcast(quotient, (2,)))
    return lax.index_in_dim(twice, 0, keepdims=False)
