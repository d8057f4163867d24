"""A traced field as one flat graph, on which every fact about it is proved.

Calls and short loops are inlined, a branch becomes a selection, equal operations are
shared, and whatever depends on constants alone is computed.
"""

import dataclasses
import enum
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import is_traced
from ._operations import ELEMENTWISE, RULES
from ._walker import bind, called, opened, scan_sizes, walk

# JAX's own functions that are smoother than the operations that they are written in,
# with their number of operands. Each stays one node.
# fmt: off
_WHOLE = {
    "_interp": 3, "searchsorted": 2, "logaddexp": 2, "sinc": 1, "log_ndtr": 1, "ndtr": 1,
    "solve": 2, "inv": 1, "det": 1, "_det": 1, "expm": 1,
}
# fmt: on
# The operations that inlining adds.
_MADE_UP: dict[str, Callable[..., Any]] = {
    "custom_derivative": lambda x: x,
    "select_n": jax.lax.select_n,
    "stack": lambda *xs: jnp.stack(xs),
    "unstack": lambda x: x,
}
_MOST_INLINED = 4096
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
        return _reads(self.outputs)

    @property
    def is_huge(self) -> bool:
        """Whether evaluating it for a proof would take more than a second or so."""
        return sum(x.size for x in self.nodes) > _MOST_ENTRIES


def any_noise(shape: PyTree[jax.ShapeDtypeStruct]) -> PyTree[Array]:
    """Inside a field that is being read, a stand-in for every Brownian increment."""

    def _any_noise() -> PyTree[Array]:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shape)

    return jax.jit(_any_noise)()


def trace(function: Callable[..., PyTree], *arguments: Any) -> jex.ClosedJaxpr:
    """Its inputs are the arrays in `arguments`. JAX's cache of traces is bypassed."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    with jax.disable_jit(False):
        return jax.make_jaxpr(lambda xs: function(*eqx.combine(xs, rest)))(arrays)


def graph_of(traced: jex.ClosedJaxpr, t: Any, y: PyTree, parameters: PyTree) -> Graph:
    """The graph of a function that was traced on (t, y, parameters)."""
    builder, inputs = _Builder(), []
    for source, tree in (
        (Source.TIME, t),
        (Source.STATE, y),
        (Source.PARAMETER, parameters),
    ):
        for x in filter(eqx.is_array, jax.tree.leaves(tree)):
            given = x if source is Source.PARAMETER and _is_known(x) else None
            aval = traced.in_avals[len(inputs)]
            inputs.append(builder.leaf(aval, source, given=given, held=x))
    outputs = builder.inline(traced, inputs)
    live = ancestors(outputs)
    state = [x for x in inputs if x.reads is Source.STATE]
    return Graph([x for x in builder.nodes if x in live], outputs, state, builder.noise)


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
        elif node.value is None and node.inputs:
            values[node] = node.compute([values[x] for x in node.inputs])
        else:
            values[node] = node.value
    return values


def _reads(nodes: Iterable[ArrayNode]) -> Source:
    return functools.reduce(operator.or_, (x.reads for x in nodes), Source.NOTHING)


def _is_known(x: Any) -> bool:
    return not is_traced(x) and not jnp.issubdtype(
        jax.typeof(x).dtype, jax.dtypes.extended
    )


def _is_from_library(inner: Any) -> bool:
    """Whether JAX or lineax wrote it, whose custom derivatives are the true ones."""
    source = opened(inner).debug_info.func_src_info
    return any(x in source.replace("\\", "/") for x in ("/jax/_src/", "/lineax/_"))


class _Builder:
    def __init__(self) -> None:
        self.nodes: list[ArrayNode] = []
        self.noise: list[ArrayNode] = []
        self._shared: dict[Any, ArrayNode] = {}

    def leaf(self, aval: Any, reads: Source, **known: Any) -> ArrayNode:
        self.nodes.append(
            ArrayNode("leaf", (), {}, aval.shape, aval.dtype, reads, **known)
        )
        return self.nodes[-1]

    def constant(self, x: Any, aval: Any) -> ArrayNode:
        if not _is_known(x):
            return self.leaf(aval, Source.PARAMETER, held=x)
        value = np.asarray(x).astype(aval.dtype, copy=False)
        key = value.dtype, value.shape, value.tobytes()
        if key not in self._shared:
            self._shared[key] = self.leaf(aval, Source.NOTHING, value=value)
        return self._shared[key]

    def add(
        self,
        op: str,
        inputs: Sequence[ArrayNode],
        aval: Any,
        part: Any = None,
        run: Callable[..., Any] | None = None,
        /,
        **params: Any,
    ) -> ArrayNode:
        shape, dtype = (
            getattr(aval, "shape", ()),
            getattr(aval, "dtype", np.dtype(bool)),
        )
        is_copy = op in ("convert_element_type", "copy", "name", "broadcast_in_dim")
        if is_copy and (inputs[0].shape, inputs[0].dtype) == (shape, dtype):
            return inputs[0]
        known = op in RULES or op in _WHOLE
        key = op, *inputs, part, dtype, repr(params) if known else len(self.nodes)
        if key not in self._shared:
            node = ArrayNode(
                op, tuple(inputs), params, shape, dtype, _reads(inputs), part
            )
            node.run = run
            if not node.reads:
                node.value = node.compute([x.value for x in inputs])
            self.nodes.append(node)
            self._shared[key] = node
        return self._shared[key]

    def inline(self, program: Any, inputs: Sequence[ArrayNode]) -> list[ArrayNode]:
        return walk(program, inputs, self.constant, self._results)

    def _results(self, equation: Any, inputs: list[ArrayNode]) -> list[ArrayNode]:
        op, params = equation.primitive.name, equation.params
        avals = [var.aval for var in equation.outvars]
        if (inner := called(equation)) is not None:
            return self._call(inner, inputs, avals, custom=op.startswith("custom_"))
        if op == "cond":
            cases = [self.inline(branch, inputs[1:]) for branch in params["branches"]]
            return [
                self.add("select_n", [inputs[0], *parts], aval)
                if len(set(parts)) > 1
                else parts[0]
                for aval, *parts in zip(avals, *cases, strict=True)
            ]
        if op == "scan":
            body = opened(params["jaxpr"])
            short = 0 < params["length"] * len(body.eqns) <= _MOST_INLINED
            if short and len(self.nodes) <= 4 * _MOST_INLINED:
                return self._loop(inputs, avals, *scan_sizes(params), params)
        parts = range(len(avals)) if equation.primitive.multiple_results else [None]
        run = functools.partial(bind, equation)
        if op in ELEMENTWISE and op not in ("integer_pow", "round"):
            params = {}
        return [
            self.add(op, inputs, aval, part, run, **params)
            for aval, part in zip(avals, parts, strict=True)
        ]

    def _call(
        self, inner: Any, inputs: list[ArrayNode], avals: Any, custom: bool
    ) -> list[ArrayNode]:
        name = opened(inner).debug_info.func_name
        if name == "_any_noise":
            self.noise = [self.leaf(aval, Source.NOISE) for aval in avals]
            return self.noise
        if _is_from_library(inner):
            if _WHOLE.get(name) == len(inputs) and len(avals) == 1:
                run = lambda xs: jex.jaxpr_as_fun(inner)(*xs)
                return [self.add(name, inputs, avals[0], None, run, program=id(inner))]
            custom = False
        results = self.inline(inner, inputs)
        if custom:
            return [self.add("custom_derivative", [x], x) for x in results]
        return results

    def _loop(
        self,
        inputs: list[ArrayNode],
        avals: Any,
        num_consts: int,
        num_carry: int,
        params: dict,
    ) -> list[ArrayNode]:
        jaxpr, length, reverse = params["jaxpr"], params["length"], params["reverse"]
        fixed, carry = inputs[:num_consts], inputs[num_consts : num_consts + num_carry]
        rows: list[Any] = [None] * length
        for k in reversed(range(length)) if reverse else range(length):
            xs = [
                self.add(
                    "unstack",
                    [x],
                    jax.ShapeDtypeStruct(x.shape[1:], x.dtype),
                    k,
                    axis=0,
                )
                for x in inputs[num_consts + num_carry :]
            ]
            results = self.inline(jaxpr, [*fixed, *carry, *xs])
            carry, rows[k] = results[:num_carry], results[num_carry:]
        columns = zip(avals[num_carry:], *rows, strict=True)
        return [*carry, *(self.add("stack", xs, aval, axis=0) for aval, *xs in columns)]


def table_lookup(node: ArrayNode) -> tuple[ArrayNode, np.ndarray] | None:
    """If it looks up a table that ignores the state: where, and by which entry of that.

    Each entry of the node then depends on the state through one entry of the place.
    """
    if node.op not in ("_interp", "searchsorted", "gather", "dynamic_slice"):
        return None
    moving = [k for k, x in enumerate(node.inputs) if Source.STATE in x.reads]
    if len(moving) != 1 or (moving[0] == 0) != (node.op == "_interp"):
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
