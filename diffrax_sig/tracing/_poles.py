"""What a field divides by, as a function of time, to tell whether a pole is at hand."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._builder import graph_of
from ._graph import ArrayNode, Graph, Source, ancestors
from ._ranges import Range, range_of
from ._smoothness import flaws_of
from ._traced import trace

# From its operands, a number that vanishes where an operation has a pole.
_DIVISORS: dict[str, Callable[..., Array]] = {
    "atanh": lambda x: 1 - x * x,
    "digamma": lambda x: x,
    "div": lambda x: x,
    "integer_pow": lambda x: x,
    "lgamma": lambda x: x,
    "log": lambda x: x,
    "log1p": lambda x: 1 + x,
    "pow": lambda x, p: jnp.where(jnp.real(p) < 0, x, 1),
    "rsqrt": lambda x: x,
    "tan": jnp.cos,
}
# These hide what they divide by, so the reciprocal of their result stands for it.
_OPAQUE = {"inv", "pure_callback", "scan", "solve", "triangular_solve", "while"}


def _reciprocal(x: Array) -> Array:
    return 1 / abs(x).max()


def poles_of(graph: Graph) -> list[ArrayNode]:
    """The operations that time may take to a pole."""
    if Source.TIME not in graph.reads:
        return []
    ranges: dict[ArrayNode, Range] = {}
    for node in graph.nodes:
        ranges[node] = range_of(node, [ranges[x] for x in node.inputs], Source.TIME)

    def has_pole(node: ArrayNode) -> bool:
        if node.op not in _DIVISORS:
            return node.op in _OPAQUE
        if node.op in ("atanh", "log1p", "tan"):
            return True
        if node.op == "integer_pow" and node.params["y"] >= 0:
            return False
        if node.op == "pow" and ranges[node.inputs[1]].low >= 0:
            return False
        return not ranges[node.inputs[node.op == "div"]].clear

    moving = (x for x in graph.nodes if Source.TIME in x.reads and x.is_inexact)
    poles = [x for x in moving if x.size and has_pole(x)]
    # What follows from an effect cannot be computed by itself.
    if any(x.op == "effect" for x in graph.nodes):
        return [x for x in poles if all(y.op != "effect" for y in ancestors([x]))]
    return poles


def divisors_in_time(
    field: Callable[[Array], PyTree], t: Array
) -> tuple[Callable[[Array], list[Array]] | None, bool]:
    """The sizes of the field's divisors at a time, and whether it may also jump in time.

    The function is None if it has none. Only what leads to a divisor is computed.
    """
    arrays = lambda t, *_: eqx.filter(field(t), eqx.is_array)
    graph = graph_of(trace(arrays, t, None, None), t, None, None)
    if not (poles := poles_of(graph)):
        return None, False
    operands = lambda x: [x] if x.op in _OPAQUE else x.inputs[x.op == "div" :]
    needed = ancestors(part for x in poles for part in operands(x))

    def sizes(t: Array) -> list[Array]:
        at: dict[ArrayNode, Any] = {}
        for node in filter(needed.__contains__, graph.nodes):
            is_time = node.op == "leaf" and node.reads is Source.TIME
            at[node] = t if is_time else node.in_jax([at[x] for x in node.inputs])
        return [
            abs(_DIVISORS.get(x.op, _reciprocal)(*map(at.get, operands(x))))
            for x in poles
        ]

    flaws = flaws_of(graph, Source.TIME).values()
    return sizes, "jump" in flaws or "unknown operation" in flaws
