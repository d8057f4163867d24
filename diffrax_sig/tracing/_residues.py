"""Proving identities about a field by evaluating it modulo a prime, at random inputs.

A float is a fraction, so sums, products and quotients carry over exactly, with no
tolerance to choose. Any other function is replaced by a hash of its operands, and its
derivatives by other hashes. An identity that survives holds whatever those functions
are, for all inputs, but for a chance of its degree in 2³¹ (Schwartz and Zippel).
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ._graph import ArrayNode, Graph, Source, table_lookup
from ._operations import ELEMENTWISE, MOVES, RULES, SUMS, as_matrices, is_index

# Products of residues fit in int64. Unlike with 2³¹ − 1, no small power of 2 is 1.
_PRIME = 2_147_483_629
_COPIES = {"convert_element_type", "custom_derivative", "stop_gradient"}
_NOT_HOLOMORPHIC = {"abs", "conj", "convert_element_type", "imag", "real", "sign"}

Residues = np.ndarray


def commutes(graph: Graph) -> bool:
    """Whether (g u)′(g v) = (g v)′(g u) for certain, where the graph is that of g w."""
    return not graph.is_huge and all(_commutes_at(graph, seed) for seed in (0, 1))


def _commutes_at(graph: Graph, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    with_u = at_random(graph.nodes, rng)
    with_v = at_random(
        graph.nodes,
        rng,
        {node: x for node, x in with_u.items() if Source.NOISE not in node.reads},
    )
    try:
        one_way, other_way = (
            _derivative(graph, at, [along[x] for x in graph.outputs])
            for at, along in ((with_u, with_v), (with_v, with_u))
        )
    except NotImplementedError:
        return False
    return all(map(np.array_equal, one_way, other_way))


def at_random(
    nodes: Sequence[ArrayNode], rng: np.random.Generator, kept: dict | None = None
) -> dict[ArrayNode, Residues]:
    """Every node at one random input. What is not understood is a free variable."""
    values = dict(kept or {})
    for node in nodes:
        if node in values:
            continue
        try:
            values[node] = residues_of(node, [values[x] for x in node.inputs])
        except NotImplementedError:
            values[node] = np.asarray(rng.integers(_PRIME, size=node.shape))
    return values


def as_residues(x: np.ndarray) -> Residues:
    if x.dtype.kind in "biu":
        return np.asarray(x.astype(np.int64) % _PRIME)
    if x.dtype.kind == "c":
        return np.asarray(
            (as_residues(np.real(x)) + _hash("i") * as_residues(np.imag(x))) % _PRIME
        )
    x = x.astype(np.float64)
    finite = np.isfinite(x)
    mantissa, exponent = np.frexp(np.where(finite, x, 0))
    whole = (mantissa * 2.0**53).astype(np.int64) % _PRIME
    exact = whole * _powers_of_two()[exponent] % _PRIME
    return np.where(finite, exact, _hash("infinite"))


@functools.cache
def _powers_of_two() -> Residues:
    """2^(k − 53) at index k, for negative k too."""
    exponents = np.r_[0:1100, -1100:0] - 53
    return _power(np.int64(2), exponents % (_PRIME - 1))


def _power(x: Any, exponent: Any) -> Residues:
    result = np.ones_like(x)
    for bit in range(int(np.max(exponent)).bit_length()):
        result = np.where(exponent >> bit & 1, result * x % _PRIME, result)
        x = x * x % _PRIME
    return result


def _raised(x: Residues, exponent: int) -> Residues:
    return _power(x, exponent % (_PRIME - 1))


def _hash(name: str, *operands: Residues) -> Residues:
    state = np.uint64(zlib.crc32(name.encode()))
    with np.errstate(over="ignore"):
        for x in operands:
            state = (state + x.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            state = (state ^ state >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
            state = state ^ state >> np.uint64(32)
    return np.asarray(state % np.uint64(_PRIME)).astype(np.int64)


def _dot(a: Residues, b: Residues, dimension_numbers: Any, **_: Any) -> Residues:
    """In halves of 16 bits, whose products float64 sums exactly."""
    halves = lambda x: [part.astype(np.float64) for part in np.divmod(x, 2**16)]
    (a1, a0), (b1, b0) = map(halves, as_matrices(a, b, dimension_numbers))
    shifted = lambda total, x: (total * 2**16 + x.astype(np.int64)) % _PRIME
    return shifted(shifted(shifted(0, a1 @ b1), a1 @ b0 + a0 @ b1), a0 @ b0)


def _linear_rule(node: ArrayNode) -> Callable[..., Any] | None:
    if node.op in MOVES or node.op in SUMS:
        return RULES[node.op]
    if node.op in _COPIES:
        widens = node.is_inexact or not node.inputs[0].is_inexact
        return RULES[node.op] if widens and node.dtype != bool else None
    if node.is_inexact and node.op in ("add", "add_any", "neg", "sub"):
        return RULES[node.op]
    return None


def _with_indices(node: ArrayNode, operands: Sequence[Residues]) -> list[Any]:
    mixed = [
        x.value if is_index(node.op, k) else operands[k]
        for k, x in enumerate(node.inputs)
    ]
    if any(x is None for x in mixed):
        raise NotImplementedError
    return mixed


def _exponent(node: ArrayNode) -> int | None:
    """The whole number that the node raises its first operand to, if any."""
    if node.op == "pow" and (p := node.inputs[1].value) is not None:
        whole = p.size and p.dtype.kind != "c" and np.all(p == np.round(p.flat[0]))
        return int(p.flat[0]) if whole and abs(p.flat[0]) < 1000 else None
    return {"square": 2, "integer_pow": node.params.get("y")}.get(node.op)


def residues_of(node: ArrayNode, xs: Sequence[Residues]) -> Residues:
    """The node from its operands, or `NotImplementedError`."""
    if node.value is not None:
        return as_residues(node.value)
    if rule := _linear_rule(node):
        return np.asarray(node.apply(rule, _with_indices(node, xs)) % _PRIME)
    if node.op == "dot_general" and node.is_inexact:
        return node.apply(_dot, xs)
    if node.op not in ELEMENTWISE:
        raise NotImplementedError
    if node.op == "select_n" and len(xs) == 3:
        result = xs[1] + xs[0] * (xs[2] - xs[1])
    elif node.op == "mul":
        result = xs[0] * xs[1]
    elif node.op == "div" and node.is_inexact:
        result = xs[0] * _raised(xs[1], -1)
    elif (exponent := _exponent(node)) is not None:
        result = _raised(xs[0], exponent)
    else:
        result = _hash(f"{node.op} {node.params}", *xs)
    return np.broadcast_to(result % _PRIME, node.shape)


def _derivative(
    graph: Graph, values: dict[ArrayNode, Residues], direction: Sequence[Residues]
) -> list[Residues]:
    tangents = dict(zip(graph.state, direction, strict=True))
    for node in graph.nodes:
        if Source.STATE not in node.reads:
            tangents[node] = np.broadcast_to(np.int64(0), node.shape)
        elif node.inputs:
            tangent = _tangent(node, values, tangents) % _PRIME
            tangents[node] = np.broadcast_to(tangent, node.shape)
    return [tangents[x] for x in graph.outputs]


def _tangent(
    node: ArrayNode,
    values: dict[ArrayNode, Residues],
    tangents: dict[ArrayNode, Residues],
) -> Residues:
    xs, dxs = ([table[x] for x in node.inputs] for table in (values, tangents))
    is_complex = lambda x: np.issubdtype(x.dtype, np.complexfloating)
    if node.op in _NOT_HOLOMORPHIC and is_complex(node.inputs[0]):
        raise NotImplementedError
    if lookup := table_lookup(node):
        return _hash("slope", values[node]) * tangents[lookup[0]].ravel()[lookup[1]]
    if _linear_rule(node):
        return residues_of(node, dxs)
    if node.op in ("mul", "dot_general"):
        return residues_of(node, [dxs[0], xs[1]]) + residues_of(node, [xs[0], dxs[1]])
    if node.op == "select_n" and len(xs) == 3:
        return residues_of(node, [xs[0], *dxs[1:]]) + dxs[0] * (xs[2] - xs[1])
    if node.op == "div" and node.is_inexact:
        return (dxs[0] - values[node] * dxs[1]) % _PRIME * _raised(xs[1], -1)
    if (exponent := _exponent(node)) is not None:
        return exponent * _raised(xs[0], exponent - 1) % _PRIME * dxs[0]
    if node.op not in ELEMENTWISE:
        raise NotImplementedError
    slopes = (_hash(f"{node.op} {node.params} {k}", *xs) for k in range(len(xs)))
    terms = (slope * dx % _PRIME for slope, dx in zip(slopes, dxs, strict=True))
    return functools.reduce(np.add, terms)
