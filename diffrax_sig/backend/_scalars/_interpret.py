"""Reading a jaxpr into a graph of scalars.

A small array is a NumPy array of node numbers. Any other is one node, a Python `int`.
What has no rule here is stacked, run as it is and split again, so every function works.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from ...tracing import MOVES, as_matrices, is_index, scan_sizes, scatter
from ._cells import Cells, splits
from ._graph import Graph, Node, Unfit

T = TypeVar("T")

Value = np.ndarray | int

# fmt: off
_ELEMENTWISE = {
    "abs", "acos", "acosh", "add", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "cbrt", "ceil", "clamp", "clz", "complex", "conj", "cos", "cosh", "digamma", "div",
    "eq", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "imag",
    "is_finite", "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul",
    "ne", "neg", "nextafter", "not", "or", "population_count", "pow", "real", "rem",
    "round", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sin", "sinh", "sqrt", "sub", "tan", "tanh", "xor",
}
# Derivatives are taken before this reading, so what only steers them has no effect.
_IDENTITIES = {
    "copy", "copy_p", "name", "nonbatchable", "nondifferentiable_backward",
    "optimization_barrier", "stop_gradient",
}
_CALLS = {
    "checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"
}
_JOINS = {
    "reduce_and": lax.and_p, "reduce_max": lax.max_p, "reduce_min": lax.min_p,
    "reduce_or": lax.or_p, "reduce_prod": lax.mul_p, "reduce_sum": lax.add_p,
    "cummax": lax.max_p, "cummin": lax.min_p, "cumprod": lax.mul_p, "cumsum": lax.add_p,
    "scatter-add": lax.add_p, "scatter-max": lax.max_p, "scatter-min": lax.min_p,
    "scatter-mul": lax.mul_p, "scatter-sub": lax.sub_p,
}
# fmt: on
_MOST_ITERATIONS = 64
# A larger product is faster as a matrix product over all paths.
_MOST_PRODUCTS = 1024
# Rows this long fill vectors as they are. Where they make nearly all of many operations,
# scalars would be no faster, and slow to compile.
_WIDE_ROW, _WIDE_SHARE, _MANY_NODES = 16, 0.8, 600
_WELL_SCALED = "diffrax_sig.well_scaled"


def well_scaled(tree: T) -> T:
    """Vouch that values are far from overflow and underflow, as a step's noise is.

    Products with them may then be regrouped in float32 too.
    """
    return jax.tree.map(lambda x: checkpoint_name(x, _WELL_SCALED), tree)


def interpret(
    closed: Any, budget: int, unroll: Callable[..., Any], *, if_narrow: bool
) -> tuple[list[Node], list[int]]:
    """The nodes of a closed jaxpr, and the numbers of its outputs. May raise `Unfit`."""
    reader = _Reader(Graph(budget), unroll)
    inputs = [
        reader.graph.add(Node("input", (), x.dtype, x.shape, i), i)
        for i, x in enumerate(closed.in_avals)
    ]
    outputs = zip(reader.call(closed, inputs), closed.out_avals, strict=True)
    numbers = [reader.whole(x, aval, final=True) for x, aval in outputs]
    if if_narrow and reader.wide > max(
        _MANY_NODES, _WIDE_SHARE * len(reader.graph.nodes)
    ):
        raise Unfit
    return reader.graph.nodes, numbers


class _Reader:
    def __init__(self, graph: Graph, unroll: Callable[..., Any]):
        self.graph, self.unroll = graph, unroll
        self.wide = 0  # The nodes that come from arithmetic on wide rows.

    def call(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, inputs, strict=False))
        for variable, value in zip(jaxpr.constvars, consts, strict=True):
            known[variable] = self.constant(value, variable.aval)

        def read(x: Any) -> Value:
            return (
                self.constant(x.val, x.aval) if isinstance(x, jex.Literal) else known[x]
            )

        for equation in _live(jaxpr):
            operands = list(map(read, equation.invars))
            results = self.unrolled(equation, operands)
            if results is None:
                results = self.opaque(equation, operands)
            elif not equation.primitive.multiple_results:
                results = [results if type(results) is int else np.asarray(results)]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def constant(self, value: Any, aval: Any) -> Value:
        if splits(aval):
            return _each(
                lambda x: self.graph.constant(x, aval.dtype), np.asarray(value)
            )
        return self.graph.add(
            Node("table", (), aval.dtype, aval.shape, value), id(value)
        )

    def cells(self, value: Value) -> np.ndarray:
        if type(value) is not int:
            return np.asarray(value)
        node = self.graph.nodes[value]
        if not node.shape:
            return np.asarray(value)
        entry = lambda i: self.graph.add(Node("entry", (value,), node.dtype, (), i), i)
        return _each(entry, np.arange(math.prod(node.shape)).reshape(node.shape))

    def whole(self, value: Value, aval: Any, *, final: bool = False) -> int:
        if type(value) is int:
            return value
        entries = tuple(
            self.graph.settled(int(x), final=final) for x in np.ravel(value)
        )
        if not aval.shape:
            return entries[0]
        if (known := self.known(value)) is not None:
            return self.graph.constant(known, aval.dtype)
        return self.graph.add(Node("stack", entries, aval.dtype, aval.shape), None)

    def known(self, value: Value) -> np.ndarray | None:
        """The value of an array, if it is a constant."""
        if type(value) is int:
            return None
        entries = [self.graph.value(x) for x in np.ravel(value)]
        if any(x is None for x in entries):
            return None
        return np.reshape(entries, np.shape(value))

    def opaque(self, equation: Any, operands: list[Value]) -> list[Value]:
        name, pairs = (
            equation.primitive.name,
            zip(operands, equation.invars, strict=True),
        )
        # These look at all paths at once, or gain from doing so.
        if name.startswith(("unvmap", "conv_", "custom_vmap")) or name == "dot_general":
            raise Unfit
        wholes = [self.whole(x, variable.aval) for x, variable in pairs]

        def run(*operands: Any) -> list[Any]:
            primitive = equation.primitive
            result = primitive.bind(
                *operands, **primitive.get_bind_params(equation.params)
            )
            return result if primitive.multiple_results else [result]

        return self._called(run, equation, wholes, [x.aval for x in equation.outvars])

    def _called(
        self, run: Any, equation: Any, operands: list[int], avals: list[Any]
    ) -> Any:
        node = Node("opaque", tuple(operands), None, (), run)
        node = self.graph.add(node, (id(equation), len(avals)))
        result = lambda i, x: self.graph.add(
            Node("result", (node,), x.dtype, x.shape, i), i
        )
        return [result(i, x) for i, x in enumerate(avals)]

    def unrolled(self, equation: Any, operands: list[Value]) -> Any:
        """The equation's results as scalars, or None if there is no rule for it."""
        name, params = equation.primitive.name, equation.params
        if name == "name" and params["name"] == _WELL_SCALED:
            self.graph.well_scaled.update(np.ravel(operands[0]).tolist())
        if name in _IDENTITIES:
            return operands if equation.primitive.multiple_results else operands[0]
        if name in _CALLS:
            return self.call(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(equation, operands)
        if name == "iota" and splits(equation.outvars[0].aval):
            ramp = np.indices(params["shape"])[params["dimension"]]
            return self.constant(ramp, equation.outvars[0].aval)
        # Empty arrays come from slices and rolls at the edge of an axis.
        arrays = [x.aval for x in (*equation.invars, *equation.outvars)]
        if not all(splits(x) or (name in MOVES and x.size == 0) for x in arrays):
            return None
        cells = list(map(self.cells, operands))
        if name.startswith("unvmap"):
            return (
                cells[0]
                if self.known(cells[0]) is not None and not cells[0].ndim
                else None
            )
        if name in MOVES or name.startswith("scatter"):
            return self._moved(equation, cells)
        before, results = len(self.graph.nodes), self._arithmetic(equation, cells)
        if any(x.shape and x.shape[-1] >= _WIDE_ROW for x in cells):
            self.wide += len(self.graph.nodes) - before
        return results

    def _arithmetic(self, equation: Any, cells: list[np.ndarray]) -> Any:
        primitive, params = equation.primitive, equation.params
        name, dtype = primitive.name, equation.outvars[0].aval.dtype
        apply = lambda p, *xs, **params: self.graph.apply(p, xs, dtype, **params)
        if name in _ELEMENTWISE:
            return _each(functools.partial(apply, primitive, **params), *cells)
        if name == "convert_element_type":
            return self._converted(cells[0], dtype)
        if name == "bitcast_convert_type":
            same = equation.invars[0].aval.shape == equation.outvars[0].aval.shape
            return (
                _each(lambda x: apply(primitive, x, **params), *cells) if same else None
            )
        if name == "add_any":
            return _each(functools.partial(apply, lax.add_p), *cells)
        if name == "select_if_vmap":
            return _each(lambda c, a, b: apply(lax.select_n_p, c, b, a), *cells)
        if name in ("square", "integer_pow"):
            return _each(lambda x: self._power(x, params.get("y", 2), dtype), *cells)
        if name == "dot_general":
            return self._dot(equation, [self._converted(x, dtype) for x in cells])
        if name not in _JOINS:
            return None
        join = np.frompyfunc(functools.partial(apply, _JOINS[name]), 2, 1)
        x = cells[0].astype(object)
        if "axes" in params:
            for axis in sorted(params["axes"], reverse=True):
                x = join.reduce(x, axis)
            return np.asarray(x, int)
        flip = lambda x: np.flip(x, params["axis"]) if params["reverse"] else x
        return flip(join.accumulate(flip(x), params["axis"])).astype(int)

    def _converted(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        if self.graph.nodes[x.flat[0]].dtype == dtype:
            return x
        params = {"new_dtype": dtype, "weak_type": False, "sharding": None}
        convert = lax.convert_element_type_p
        return _each(lambda x: self.graph.apply(convert, [x], dtype, **params), x)

    def _power(self, x: int, n: int, dtype: Any) -> int:
        one = self.graph.constant(1, dtype)
        if n < 0:
            return self.graph.apply(lax.div_p, [one, self._power(x, -n, dtype)], dtype)
        if n < 2:
            return x if n else one
        half = self._power(x, n // 2, dtype)
        square = self.graph.apply(lax.mul_p, [half, half], dtype)
        return self.graph.apply(lax.mul_p, [square, x], dtype) if n % 2 else square

    def _dot(self, equation: Any, cells: list[np.ndarray]) -> np.ndarray:
        aval = equation.outvars[0].aval
        left, right = as_matrices(
            cells[0], cells[1], equation.params["dimension_numbers"]
        )
        left, right = left[:, :, None], right.swapaxes(1, 2)[:, None]
        if aval.size * left.shape[-1] > _MOST_PRODUCTS or aval.dtype == jnp.bool_:
            raise Unfit
        apply = lambda p: lambda *xs: self.graph.apply(p, xs, aval.dtype)
        terms = np.moveaxis(_each(apply(lax.mul_p), left, right), -1, 0)
        total = functools.reduce(functools.partial(_each, apply(lax.add_p)), terms)
        return total.reshape(aval.shape)

    def _moved(self, equation: Any, cells: list[Any]) -> Any:
        """Moving node numbers as data would move, if the indices are constants."""
        name, params = equation.primitive.name, equation.params
        cells = [self.known(x) if is_index(name, k) else x for k, x in enumerate(cells)]
        # `scatter_apply` is a scatter with a function of its own.
        if any(x is None for x in cells) or (
            name == "scatter" and params["update_jaxpr"]
        ):
            return None
        try:
            if name in MOVES:
                return MOVES[name](*cells, **params)
            join = functools.partial(self.graph.apply, _JOINS[name])
            dtype = equation.outvars[0].aval.dtype
            put = np.frompyfunc(lambda *xs: join(list(map(int, xs)), dtype), 2, 1).at
            return scatter(put, cells[0].astype(object), *cells[1:], **params).astype(
                int
            )
        except NotImplementedError:  # An index is out of bounds.
            return None

    def _cond(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        """Both branches, and a selection, as under vmap."""
        (which, *operands), branches = operands, equation.params["branches"]
        if equation.params.get("branches_platforms"):
            return None
        if (known := self.known(which)) is not None:
            return self.call(branches[np.clip(known, 0, len(branches) - 1)], operands)
        if not all(splits(x.aval) for x in equation.outvars):
            return None
        before = len(self.graph.nodes)
        try:
            results = [self.call(branch, operands) for branch in branches]
        except Unfit:
            return None
        # A loop or a callback may be safe only on the branch that is taken.
        if any(node.name == "opaque" for node in self.graph.nodes[before:]):
            return None
        select = lambda dtype: lambda *xs: self.graph.apply(lax.select_n_p, xs, dtype)
        return [
            _each(select(x.aval.dtype), *map(self.cells, (which, *cases)))
            for x, *cases in zip(equation.outvars, *results, strict=True)
        ]

    def _scan(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        params = equation.params
        if not 0 < params["length"] <= _MOST_ITERATIONS:
            return None
        fixed, carried = scan_sizes(params)
        scanned = equation.invars[fixed + carried :] + equation.outvars[carried:]
        if not all(splits(x.aval) for x in scanned):
            return None
        carry, rows = operands[fixed : fixed + carried], []
        xs = list(map(self.cells, operands[fixed + carried :]))
        order = slice(None, None, -1 if params["reverse"] else 1)
        for k in range(params["length"])[order]:
            inputs = *operands[:fixed], *carry, *(x[k, ...] for x in xs)
            results = self.call(params["jaxpr"], inputs)
            carry = results[:carried]
            rows.append(map(self.cells, results[carried:]))
        return [*carry, *map(np.stack, zip(*rows[order], strict=True))]

    def _while(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        """A loop that is known to be short, as over the stages of Diffrax's solvers."""
        params = equation.params
        tested, fixed = params["cond_nconsts"], params["body_nconsts"]
        carry = operands[tested + fixed :]
        for _ in range(_MOST_ITERATIONS):
            (more,) = self.call(params["cond_jaxpr"], [*operands[:tested], *carry])
            if (more := self.known(more)) is None:
                break
            if not more:
                return carry
            inputs = *operands[tested : tested + fixed], *carry
            carry = self.call(params["body_jaxpr"], inputs)
        return self._loop(equation, operands)

    def _loop(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        """A loop that stays one, with its test and its body unrolled."""
        params, avals = equation.params, [x.aval for x in equation.invars]
        tested, fixed = params["cond_nconsts"], params["body_nconsts"]
        if not all(map(splits, avals)):
            return None
        test, body = (jex.jaxpr_as_fun(params[f"{x}_jaxpr"]) for x in ("cond", "body"))
        test = self.unroll(test, *avals[:tested], *avals[tested + fixed :])
        body = self.unroll(body, *avals[tested:])
        if not (test.fits and body.fits):
            return None

        def run(*scalars: Any) -> list[Any]:
            source = map(jnp.asarray, scalars)
            take = lambda x: Cells(tuple(itertools.islice(source, x.size)), x.shape)
            xs = [take(x) if x.shape else next(source) for x in avals]
            more = lambda carry: test(*xs[:tested], *carry)[0]
            step = lambda carry: body(*xs[tested : tested + fixed], *carry)
            return jax.tree.leaves(lax.while_loop(more, step, xs[tested + fixed :]))

        entries = [
            self.graph.settled(int(x)) for v in operands for x in self.cells(v).flat
        ]
        carried = avals[tested + fixed :]
        scalars = [np.zeros((), x.dtype) for x in carried for _ in range(x.size)]
        results = iter(self._called(run, equation, entries, scalars))
        return [np.fromiter(results, int, x.size).reshape(x.shape) for x in carried]


def _each(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    if not any(x.shape for x in arrays):
        return np.asarray(function(*(x.item() for x in arrays)))
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), int)


def _live(jaxpr: Any) -> list[Any]:
    """The equations that the outputs need."""
    variables = lambda xs: (x for x in xs if not isinstance(x, jex.Literal))
    needed, equations = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(variables(equation.invars))
            equations.append(equation)
    return equations[::-1]
