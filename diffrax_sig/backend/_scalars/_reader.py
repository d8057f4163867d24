"""Reading a jaxpr into a graph of scalars.

A small array is a NumPy array of node numbers. Each back end has its own form for the
other arrays, and its own way with loops and branches that cannot be written out.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...tracing import MOVES, as_matrices, called, is_index, scan_sizes, scatter, walk
from .._markers import WELL_SCALED
from ._cells import splits
from ._graph import Graph, Unfit

# fmt: off
_ELEMENTWISE = {
    "abs", "acos", "acosh", "add", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "cbrt", "ceil", "clamp", "clz", "complex", "conj", "cos", "cosh", "digamma", "div",
    "eq", "eq_to", "le_to", "lt_to",
    "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "imag",
    "is_finite", "le", "lgamma", "log", "log1p", "log2", "logistic", "lt", "max", "min",
    "mul", "ne", "neg", "nextafter", "not", "or", "population_count", "pow", "real", "rem",
    "round", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sin", "sinh", "sqrt", "sub", "tan", "tanh", "xor",
}
_COMPOSED = {
    "add_any", "bitcast_convert_type", "convert_element_type", "fma", "integer_pow",
    "one_minus_square", "polynomial", "select_if_vmap", "square",
}
# Derivatives are taken before this reading, so what only steers them has no effect.
IDENTITIES = {
    "copy", "copy_p", "name", "nonbatchable", "nondifferentiable_backward",
    "nontraceable", "optimization_barrier", "stop_gradient",
}
JOINS = {
    "reduce_and": lax.and_p, "reduce_max": lax.max_p, "reduce_min": lax.min_p,
    "reduce_or": lax.or_p, "reduce_prod": lax.mul_p, "reduce_sum": lax.add_p,
    "cummax": lax.max_p, "cummin": lax.min_p, "cumprod": lax.mul_p, "cumsum": lax.add_p,
    "scatter-add": lax.add_p, "scatter-max": lax.max_p, "scatter-min": lax.min_p,
    "scatter-mul": lax.mul_p, "scatter-sub": lax.sub_p,
}
# fmt: on
_SUMS = lax.add_p, lax.sub_p
_MOST_ITERATIONS = 64
# A larger product is faster as a matrix product over all paths.
_MOST_PRODUCTS = 1024


def is_elementwise(name: str) -> bool:
    return name in _ELEMENTWISE or name in _COMPOSED


class Reader(abc.ABC):
    """The rules that both back ends share."""

    def __init__(self, graph: Graph):
        self.graph = graph

    @abc.abstractmethod
    def table(self, value: Any, aval: Any) -> Any:
        """A constant that is not held as scalars."""

    @abc.abstractmethod
    def cells(self, value: Any) -> np.ndarray:
        """The node of each entry of a small array."""

    @abc.abstractmethod
    def results(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        """An equation's results, by `unrolled` or otherwise. May raise `Unfit`."""

    def call(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        return walk(program, inputs, self.constant, self.results, live=True)

    def constant(self, value: Any, aval: Any) -> Any:
        if not splits(aval):
            return self.table(value, aval)
        return each(lambda x: self.graph.constant(x, aval.dtype), np.asarray(value))

    def known(self, value: Any) -> np.ndarray | None:
        """The value of an array, if it is a constant."""
        if not isinstance(value, np.ndarray):
            return None
        entries = [self.graph.value(x) for x in np.ravel(value)]
        if any(x is None for x in entries):
            return None
        return np.reshape(entries, np.shape(value))

    def unrolled(self, equation: Any, operands: list[Any]) -> Sequence[Any] | None:
        """The equation's results as scalars, or None if there is no rule for it."""
        name, params = equation.primitive.name, equation.params
        if name == "name" and params["name"] == WELL_SCALED:
            if isinstance(operands[0], np.ndarray | int):
                self.graph.well_scaled.update(np.ravel(operands[0]).tolist())
            return operands
        if name in IDENTITIES:
            return operands
        if (inner := called(equation)) is not None:
            return self.call(inner, operands)
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(params, operands, equation)
        if name == "iota" and splits(aval := equation.outvars[0].aval):
            return [self.constant(np.indices(aval.shape)[params["dimension"]], aval)]
        # Empty arrays come from slices and rolls at the edge of an axis.
        arrays = (x.aval for x in (*equation.invars, *equation.outvars))
        if not all(splits(x) or (name in MOVES and x.size == 0) for x in arrays):
            return None
        if name in MOVES or name.startswith("scatter"):
            results = self._moved(equation, operands)
        else:
            results = self.arithmetic(equation, list(map(self.cells, operands)))
        if results is None:
            return None
        several = equation.primitive.multiple_results
        return list(map(np.asarray, results if several else [results]))

    def arithmetic(self, equation: Any, cells: list[np.ndarray]) -> Any:
        primitive, params = equation.primitive, equation.params
        name, dtype = primitive.name, equation.outvars[0].aval.dtype
        apply = lambda p, *xs, **params: self.graph.apply(p, xs, dtype, **params)
        if name in _ELEMENTWISE:
            return each(functools.partial(apply, primitive, **params), *cells)
        if name.startswith("unvmap"):
            is_known = not cells[0].ndim and self.known(cells[0]) is not None
            return cells[0] if is_known else None
        if name == "convert_element_type":
            return self._converted(cells[0], dtype)
        if name == "bitcast_convert_type":
            same = equation.invars[0].aval.shape == equation.outvars[0].aval.shape
            return (
                each(lambda x: apply(primitive, x, **params), *cells) if same else None
            )
        if name == "add_any":
            return each(functools.partial(apply, lax.add_p), *cells)
        if name == "select_if_vmap":
            return each(lambda c, a, b: apply(lax.select_n_p, c, b, a), *cells)
        if name in ("square", "integer_pow"):
            return each(lambda x: self._power(x, params.get("y", 2), dtype), *cells)
        if name == "one_minus_square":
            one = np.asarray(self.graph.constant(1, dtype))
            factors = (each(functools.partial(apply, p), one, *cells) for p in _SUMS)
            return each(functools.partial(apply, lax.mul_p), *factors)
        if name in ("fma", "polynomial"):
            x, *terms = cells if name == "polynomial" else (cells[0], *cells[:0:-1])
            horner = lambda x, high, low: apply(
                lax.add_p, apply(lax.mul_p, high, x), low
            )
            return functools.reduce(functools.partial(each, horner, x), terms[::-1])
        if name == "dot_general":
            return self._dot(equation, [self._converted(x, dtype) for x in cells])
        if name not in JOINS:
            return None
        join = np.frompyfunc(functools.partial(apply, JOINS[name]), 2, 1)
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
        return each(lambda x: self.graph.apply(convert, [x], dtype, **params), x)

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
            raise Unfit("a large or Boolean matrix product (dot_general)")
        apply = lambda p: lambda *xs: self.graph.apply(p, xs, aval.dtype)
        terms = np.moveaxis(each(apply(lax.mul_p), left, right), -1, 0)
        total = functools.reduce(functools.partial(each, apply(lax.add_p)), terms)
        return total.reshape(aval.shape)

    def _moved(self, equation: Any, operands: list[Any]) -> Any:
        """Moving node numbers as data would move, if the indices are constants."""
        name, params = equation.primitive.name, equation.params
        # `scatter_apply` is a scatter with a function of its own.
        if name == "scatter" and params["update_jaxpr"]:
            return None
        places = {
            k: self.known(self.cells(x))
            for k, x in enumerate(operands)
            if is_index(name, k)
        }
        if any(x is None for x in places.values()):
            return None
        cells: Any = [
            places[k] if k in places else self.cells(x) for k, x in enumerate(operands)
        ]
        try:
            if name in MOVES:
                return MOVES[name](*cells, **params)
            join = functools.partial(self.graph.apply, JOINS[name])
            dtype = equation.outvars[0].aval.dtype
            put = np.frompyfunc(lambda *xs: join(list(map(int, xs)), dtype), 2, 1).at
            return scatter(put, cells[0].astype(object), *cells[1:], **params).astype(
                int
            )
        except NotImplementedError:  # An index is out of bounds.
            return None

    def _cond(self, params: Any, operands: list[Any], _: Any) -> list[Any] | None:
        branches, known = params["branches"], self.known(operands[0])
        if known is None or params.get("branches_platforms"):
            return None
        return self.call(branches[np.clip(known, 0, len(branches) - 1)], operands[1:])

    def _scan(self, params: Any, operands: list[Any], equation: Any) -> Any:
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

    def _while(self, params: Any, operands: list[Any], _: Any) -> list[Any] | None:
        """A loop that is known to be short, as over the stages of Diffrax's solvers."""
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
        return None


def each(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    if not any(x.shape for x in arrays):
        return np.asarray(function(*(x.item() for x in arrays)))
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), int)
