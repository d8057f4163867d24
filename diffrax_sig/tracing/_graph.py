"""A traced field as one flat graph, on which every fact about it is proved."""

import dataclasses
import enum
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._operations import RULES

# The operations that inlining adds.
_MADE_UP: dict[str, Callable[..., Any]] = {
    "custom_derivative": lambda x: x,
    "select_n": jax.lax.select_n,
    "stack": lambda *xs: jnp.stack(xs),
    "unstack": lambda x: x,
}
_MOST_ENTRIES = 2**24


class Source(enum.Flag):
    """What a value depends on."""

    NOTHING = 0
    TIME = enum.auto()
    STATE = enum.auto()
    PARAMETER = enum.auto()
    NOISE = enum.auto()


@dataclasses.dataclass(eq=False, repr=False)
class ArrayNode:
    """One array.

    Attributes:
        part: Which result it is, of an operation that has several.
        value: Its value, if that is the same for all times, states and parameters.
        given: For a parameter that is not traced, its value at present.
        held: For a leaf, the array or tracer that it stands for.
        run: For an operation, JAX's own: all its results from a list of operands.
    """

    op: str
    inputs: tuple["ArrayNode", ...]
    params: dict[str, Any]
    shape: tuple[int, ...]
    dtype: Any
    reads: Source
    part: int | None = None
    value: np.ndarray | None = None
    given: Any = None
    held: Any = None
    run: Callable[..., Any] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_inexact(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.inexact)

    def apply(self, rule: Callable[..., Any], operands: Sequence[Any]) -> np.ndarray:
        with np.errstate(all="ignore"):
            result = rule(*operands, **self.params)
        result = np.asarray(result if self.part is None else result[self.part])
        if result.size == self.size:
            return result.reshape(self.shape)
        return np.broadcast_to(result, self.shape)

    def compute(self, operands: Sequence[np.ndarray | None]) -> np.ndarray | None:
        """Its value from those of its inputs, if NumPy can tell."""
        if self.op not in RULES or any(x is None for x in operands):
            return None
        try:
            with np.errstate(all="ignore"):
                return self.apply(RULES[self.op], operands).astype(
                    self.dtype, copy=False
                )
        except (IndexError, NotImplementedError, TypeError, ValueError):
            return None

    def evaluate(self, operands: Sequence[Any]) -> Any:
        """As `compute`, but what NumPy has no rule for is compiled."""
        value = self.compute(operands)
        if value is not None or any(x is None for x in operands) or self.op == "effect":
            return value
        with jax.core.eval_context():
            value = self._compiled(list(operands))
        return np.asarray(value) if isinstance(value.dtype, np.dtype) else value

    @functools.cached_property
    def _compiled(self) -> Callable[..., Array]:
        return jax.jit(lambda operands: self.in_jax(operands))

    def in_jax(self, operands: Sequence[Array]) -> Array:
        """Its value from those of its inputs, which may be traced. It has no derivative."""
        if self.value is not None:
            return jnp.asarray(self.value)
        if self.op == "leaf":
            return jax.lax.stop_gradient(jnp.asarray(self.held, self.dtype))
        if self.run is not None:
            return self.run(operands)[self.part or 0]
        result = _MADE_UP[self.op](*operands)
        return result if self.part is None else result[self.part]


@dataclasses.dataclass(frozen=True)
class Graph:
    """The nodes that reach the outputs, each after its inputs."""

    nodes: list[ArrayNode]
    outputs: list[ArrayNode]
    state: list[ArrayNode]
    noise: list[ArrayNode]

    @property
    def reads(self) -> Source:
        return sources_of(self.outputs)

    @property
    def is_huge(self) -> bool:
        """Whether evaluating it for a proof would take more than a second or so."""
        return sum(x.size for x in self.nodes) > _MOST_ENTRIES


def ancestors(nodes: Iterable[ArrayNode]) -> set[ArrayNode]:
    """The nodes, and all that they are computed from."""
    found, pending = set(), list(nodes)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending.extend(node.inputs)
    return found


def present_values(nodes: Iterable[ArrayNode]) -> dict[ArrayNode, np.ndarray | None]:
    """What can be computed from constants and from the parameters as they are now."""
    values: dict[ArrayNode, np.ndarray | None] = {}
    for node in nodes:
        if node.given is not None:
            values[node] = np.asarray(node.given, node.dtype)
        elif node.value is None and node.op != "leaf":
            values[node] = node.evaluate([values[x] for x in node.inputs])
        else:
            values[node] = node.value
    return values


def sources_of(nodes: Iterable[ArrayNode]) -> Source:
    return functools.reduce(operator.or_, (x.reads for x in nodes), Source.NOTHING)


def table_lookup(node: ArrayNode) -> tuple[ArrayNode, np.ndarray] | None:
    """If it looks up a table that ignores the state: where, and by which entry of that.

    Each entry of the node then depends on the state through one entry of the place.
    """
    if node.op not in ("interp", "searchsorted", "gather", "dynamic_slice"):
        return None
    moving = [k for k, x in enumerate(node.inputs) if Source.STATE in x.reads]
    if len(moving) != 1 or (moving[0] == 0) != (node.op == "interp"):
        return None
    place = node.inputs[moving[0]]
    entries = np.arange(place.size).reshape(place.shape)
    if node.op == "gather":
        if place.shape[-1] != 1:
            return None
        entries = np.expand_dims(entries[..., 0], node.params["dimension_numbers"][0])
    elif node.op != "dynamic_slice" and place.shape != node.shape:
        return None
    return place, np.broadcast_to(entries, node.shape)
