"""From a trace to its graph.

Calls and short loops are inlined, a branch becomes a selection, equal operations are
shared, and whatever depends on constants alone is computed. An operation that is not
known stays as it is, and every proof takes it for rough and dense.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import is_traced
from ._graph import ArrayNode, Graph, Source, ancestors, sources_of
from ._operations import ELEMENTWISE, RULES
from ._recognition import OF_MATRICES, POINTWISE, WHOLE, Recognised, recognised
from ._shifts import zero_shifts
from ._walker import (
    bind,
    called,
    has_custom_rule,
    is_reference,
    opened,
    scan_sizes,
    uses_reference,
    walk,
)

_MOST_INLINED = 4096

# Primitives of newer versions of JAX, in terms of those whose properties are known.
COMPOSED: dict[str, Callable[..., Array]] = {
    "acospi": lambda x: jnp.arccos(x) / math.pi,
    "asinpi": lambda x: jnp.arcsin(x) / math.pi,
    "atan2pi": lambda a, b: jax.lax.atan2(a, b) / math.pi,
    "atanpi": lambda x: jnp.arctan(x) / math.pi,
    "cospi": lambda x: jnp.cos(math.pi * x),
    "exp2m1": lambda x: jnp.expm1(math.log(2) * x),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda x: jnp.log(x) / math.log(2),
    "log2p1": lambda x: jnp.log1p(x) / math.log(2),
    "one_minus_square": lambda x: 1 - x * x,
    "polynomial": lambda x, *terms: functools.reduce(
        lambda total, c: total * x + c, terms[::-1]
    ),
    "sinpi": lambda x: jnp.sin(math.pi * x),
    "tanpi": lambda x: jnp.tan(math.pi * x),
}
COPIES = {"convert_element_type", "copy", "device_put", "name", "stage"}

_any_noise = jex.Primitive("any_noise")
_any_noise.multiple_results = True
_any_noise.def_abstract_eval(lambda *, avals: avals)


def any_noise(shape: PyTree[jax.ShapeDtypeStruct]) -> PyTree[Array]:
    """Inside a field that is being read, a stand-in for every Brownian increment."""
    leaves, structure = jax.tree.flatten(shape)
    avals = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in leaves)
    return structure.unflatten(_any_noise.bind(avals=avals))


def graph_of(traced: jex.ClosedJaxpr, t: Any, y: PyTree, parameters: PyTree) -> Graph:
    """The graph of a function that was traced on (t, y, parameters)."""
    builder = _Builder()
    for source, tree in (
        (Source.TIME, t),
        (Source.STATE, y),
        (Source.PARAMETER, parameters),
    ):
        for x in filter(eqx.is_array, jax.tree.leaves(tree)):
            given = x if source is Source.PARAMETER and _is_known(x) else None
            aval = traced.in_avals[len(builder.inputs)]
            builder.inputs.append(builder.leaf(aval, source, given=given, held=x))
    outputs = builder.inline(traced, builder.inputs)
    state = [x for x in builder.inputs if x.reads is Source.STATE]

    def graph() -> Graph:
        live = ancestors(outputs)
        return Graph(
            [x for x in builder.nodes if x in live], outputs, state, builder.noise
        )

    return graph() if zero_shifts(whole := graph()) else whole


def _is_known(x: Any) -> bool:
    if is_traced(x) or is_reference(aval := jax.typeof(x)):
        return False
    return not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


class _Builder:
    def __init__(self) -> None:
        self.nodes: list[ArrayNode] = []
        self.inputs: list[ArrayNode] = []
        self.noise: list[ArrayNode] = []
        self._shared: dict[Any, ArrayNode] = {}
        self._is_in_jax = (
            False  # The custom derivatives of JAX itself are the true ones.
        )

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
        order = tuple(params.get("broadcast_dimensions", (-1,)))
        if op in COPIES or (
            op == "broadcast_in_dim" and order == tuple(range(len(shape)))
        ):
            source = inputs[part or 0]
            if (source.shape, source.dtype) == (shape, dtype):
                return source
        is_known = op in RULES or op in WHOLE
        key = op, *inputs, part, dtype, repr(params) if is_known else len(self.nodes)
        if key not in self._shared:
            reads = sources_of(inputs)
            node = ArrayNode(op, tuple(inputs), params, shape, dtype, reads, part)
            node.run = run
            if not node.reads:
                node.value = node.compute([x.value for x in inputs])
            self.nodes.append(node)
            self._shared[key] = node
        return self._shared[key]

    def inline(self, program: Any, inputs: Sequence[ArrayNode]) -> list[ArrayNode]:
        return walk(program, inputs, self.constant, self._results)

    def _applied(
        self, function: Callable[..., Any], equation: Any, inputs: list[ArrayNode]
    ) -> list[ArrayNode]:
        """A function of an equation's operands."""
        program = jax.make_jaxpr(function)(*(x.aval for x in equation.invars))
        return self.inline(program, inputs)

    def _results(self, equation: Any, inputs: list[ArrayNode]) -> list[ArrayNode]:
        op, params = equation.primitive.name, equation.params
        avals = [var.aval for var in equation.outvars]
        if equation.primitive is _any_noise:
            self.noise = [self.leaf(aval, Source.NOISE) for aval in avals]
            return self.noise
        if called(equation) is not None:
            return self._call(equation, inputs)
        if op in COMPOSED:
            composed = lambda *xs: jnp.broadcast_to(COMPOSED[op](*xs), avals[0].shape)
            return self._applied(composed, equation, inputs)
        if op == "cond":
            cases = [self.inline(branch, inputs[1:]) for branch in params["branches"]]
            return [
                self.add("select_n", [inputs[0], *parts], aval)
                if len(set(parts)) > 1
                else parts[0]
                for aval, *parts in zip(avals, *cases, strict=True)
            ]
        if op == "scan" and not uses_reference(equation):
            body = opened(params["jaxpr"])
            short = 0 < params["length"] * len(body.eqns) <= _MOST_INLINED
            if short and len(self.nodes) <= 4 * _MOST_INLINED:
                return self._loop(inputs, avals, *scan_sizes(params), params)
        parts = range(len(avals)) if equation.primitive.multiple_results else [None]
        run = functools.partial(bind, equation)
        if equation.effects or uses_reference(equation):
            # It may give back anything that was written or sent out before.
            op, inputs = "effect", [*inputs, *self.inputs]
        elif op == "scatter" and params["update_jaxpr"] is not None:
            op = "scatter_apply"
        elif op in ELEMENTWISE and op not in ("integer_pow", "round"):
            params = {}
        return [
            self.add(op, inputs, aval, part, run, **params)
            for aval, part in zip(avals, parts, strict=True)
        ]

    def _call(self, equation: Any, inputs: list[ArrayNode]) -> list[ArrayNode]:
        known, was_in_jax = recognised(equation), self._is_in_jax
        if (
            known
            and known.name in WHOLE
            and (node := self._whole(known, equation, inputs))
        ):
            return [node]
        self._is_in_jax |= known is not None
        results = self.inline(called(equation), inputs)
        is_replaced = has_custom_rule(equation) and not self._is_in_jax
        self._is_in_jax = was_in_jax
        return [self._replaced(x, inputs) for x in results] if is_replaced else results

    def _replaced(self, x: ArrayNode, operands: list[ArrayNode]) -> ArrayNode:
        """The result of a call with a custom derivative."""
        unread = sources_of(operands) & ~x.reads & (Source.STATE | Source.TIME)
        if unread and x.is_inexact:  # The rule may give a slope that the value lacks.
            return self.add("custom_slope", [x, *operands], x, None, lambda xs: xs)
        return self.add("custom_derivative", [x], x)

    def _whole(
        self, known: Recognised, equation: Any, inputs: list[ArrayNode]
    ) -> ArrayNode | None:
        """One node. Operands that it reads entry by entry are given the result's shape."""
        name, aval = known.name, equation.outvars[0].aval
        options = {k: x for k, x in known.options.items() if k != "method"}
        if name in OF_MATRICES:
            run = lambda xs: bind(equation, xs)
            return self.add(name, inputs, aval, None, run, levels=known.levels)
        if name in POINTWISE:
            spread = known.mapped(lambda *xs: tuple(jnp.broadcast_arrays(*xs)))
            inputs = self._applied(spread, equation, inputs)
            function = getattr(jnp, name, None) or getattr(jax.scipy.special, name)
            run = lambda xs: [function(*(x.astype(aval.dtype) for x in xs))]
            return self.add(name, inputs, aval, None, run)
        place, operands = int(name == "searchsorted"), list(inputs)
        if len(inputs[1 - place].shape) != 1:
            return None  # The knots differ from entry to entry.
        spread = lambda pick: self._applied(known.mapped(pick), equation, inputs)[0]
        operands[place] = spread(lambda *xs: xs[place])
        function = functools.partial(getattr(jnp, name), **options)
        if (
            name == "interp" and len(inputs[2].shape) > 1
        ):  # Each entry has its own table.
            rows = lambda x, _, levels: jnp.broadcast_to(levels, x.shape + levels.shape)
            operands[2] = spread(rows)
            function = jnp.vectorize(function, excluded={1}, signature="(),(n)->()")
        return self.add(
            name, operands, aval, None, lambda xs: [function(*xs)], **options
        )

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
        row = lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
        for k in reversed(range(length)) if reverse else range(length):
            scanned = inputs[num_consts + num_carry :]
            xs = [self.add("unstack", [x], row(x), k, axis=0) for x in scanned]
            results = self.inline(jaxpr, [*fixed, *carry, *xs])
            carry, rows[k] = results[:num_carry], results[num_carry:]
        columns = zip(avals[num_carry:], *rows, strict=True)
        return [*carry, *(self.add("stack", xs, aval, axis=0) for aval, *xs in columns)]
