"""Facts about a user's function that tracing proves, without evaluating it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._checks import is_traced


def fingerprint(function: Callable[..., Any], *arguments: Any) -> int:
    """A hash of what a function computes, with the globals that it reads now.

    JAX reuses compiled code for the same function object, even if such a global has
    changed. As a static field, this prevents that. Arrays that are arguments, or that a
    module holds, do not count.
    """
    call = lambda function, *arguments: function(*arguments)
    traced, _, static = eqx.filter_make_jaxpr(call)(function, *arguments)
    numbers = [x for x in jax.tree.leaves(static) if eqx.is_array_like(x)]
    is_key = lambda x: jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
    known = (x for x in traced.consts if not is_traced(x))
    arrays = (jax.random.key_data(x) if is_key(x) else x for x in known)
    values = (np.asarray(x).tobytes() for x in arrays if not is_traced(x))
    return hash((f"{traced.jaxpr} {numbers}", *values))


def depends_on(function: Callable[[Any], PyTree], x: PyTree) -> bool:
    """Whether the values of x reach the output."""
    jax.eval_shape(lambda x: function(x), x)  # The function's own errors come through.
    batch = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((2, *jnp.shape(leaf)), jnp.result_type(leaf)),
        x,
    )
    try:
        jax.eval_shape(jax.vmap(lambda x: function(x), out_axes=None), batch)
    except ValueError:
        return True
    return False


# An entry of an intermediate array is labelled with the one coordinate of the input that
# it depends on, or with one of these.
_NONE, _MANY = -1, -2

# fmt: off
_ELEMENTWISE = {
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2",
    "atanh", "cbrt", "ceil", "clamp", "convert_element_type", "copy", "copy_p", "cos",
    "cosh", "div", "eq", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor",
    "ge", "gt", "integer_pow", "is_finite", "le", "lgamma", "log", "log1p", "logistic",
    "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "round", "rsqrt",
    "select_n", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan",
    "tanh",
}
_REARRANGING = {
    "broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "transpose", "unstack",
}
_CALLS = {
    "checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "pjit",
    "remat", "remat2",
}
# fmt: on


def is_coordinatewise(function: Callable[[Any], PyTree], x: PyTree) -> bool:
    """Whether each coordinate of the output provably depends on its own in x alone.

    False is always safe: it also means that an operation was not understood.
    """
    jaxpr = jax.make_jaxpr(lambda x: function(x))(x).jaxpr
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(x)]
    ends = np.cumsum([0, *map(math.prod, shapes)], dtype=np.int32)
    own = [
        np.arange(start, end, dtype=np.int32).reshape(shape)
        for start, end, shape in zip(ends, ends[1:], shapes, strict=False)
    ]
    labels = _propagate(jaxpr, own)
    return [label.shape for label in labels] == shapes and all(
        np.all((label == mine) | (label == _NONE))
        for label, mine in zip(labels, own, strict=True)
    )


def _propagate(jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def filled(variable: Any, label: int) -> np.ndarray:
        return np.broadcast_to(np.int32(label), getattr(variable.aval, "shape", ()))

    def read(variable: Any) -> np.ndarray:
        constant = isinstance(variable, jex.Literal) or variable not in known
        return filled(variable, _NONE) if constant else known[variable]

    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        operands = [read(variable) for variable in equation.invars]
        if all(np.all(operand == _NONE) for operand in operands):
            continue
        if name in _ELEMENTWISE:
            merged = functools.reduce(_merge, operands)
            results = [np.broadcast_to(merged, equation.outvars[0].aval.shape)]
        elif name in _REARRANGING:
            with jax.ensure_compile_time_eval():
                moved = equation.primitive.bind(*map(jnp.asarray, operands), **params)
            results = list(map(np.asarray, jax.tree.leaves(moved)))
        elif name in _CALLS:
            inner = params.get("jaxpr") or params["call_jaxpr"]
            results = _propagate(getattr(inner, "jaxpr", inner), operands)
        else:
            results = [filled(variable, _MANY) for variable in equation.outvars]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _merge(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(
        a == _NONE, b, np.where((b == _NONE) | (a == b), a, np.int32(_MANY))
    )
