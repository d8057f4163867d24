"""Running a function whose arrays are wide, with its shifts kept apart.

On a CPU, XLA fuses a roll or a stencil into the arithmetic around it. That loop then has
branches, is not vectorised, and computes its operand again at each offset.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...tracing import bind, called, opened, walk
from ._storing import BARRIERS_LAST

# Shorter rows fill no vector, and XLA itself keeps longer ones apart.
_LENGTHS = range(8, 128)


def stored(y: PyTree[Array]) -> PyTree[Array]:
    """y, behind a branch that XLA cannot fuse across. Unlike `store`, it survives vmap."""
    if jax.default_backend() != "cpu":
        return y
    if BARRIERS_LAST:
        return jax.tree.map(jax.lax.optimization_barrier, y)
    always = jax.lax.optimization_barrier(jnp.asarray(True))
    return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.negative, x), y)


def run_as_arrays(program: Any, *inputs: Array) -> Sequence[Array]:
    """Evaluate a jaxpr, storing the rows that it cuts and those that it joins."""
    if not _joins_rows(program):
        return jex.jaxpr_as_fun(program)(*inputs)
    rows: dict[Any, Array] = {}

    def row(variable: Any, x: Array) -> Array:
        if not _is_row(variable):
            return x
        if variable not in rows:
            rows[variable] = stored(x)
        return rows[variable]

    def apply(equation: Any, operands: list[Array]) -> Sequence[Array]:
        inner = _inlined(equation)
        if inner is not None and _joins_rows(inner):
            return run_as_arrays(inner, *map(row, equation.invars, operands))
        if equation.primitive.name == "slice":
            operands = list(map(row, equation.invars, operands))
        results = bind(equation, operands)
        return stored(results) if _is_join(equation) else results

    return walk(program, inputs, lambda x, aval: x, apply)


def _is_row(x: Any) -> bool:
    aval: Any = x.aval
    shape = () if isinstance(x, jex.Literal) else getattr(aval, "shape", ())
    is_row = bool(shape) and shape[-1] in _LENGTHS
    return is_row and jnp.issubdtype(aval.dtype, jnp.floating)


def _is_join(equation: Any) -> bool:
    is_join = equation.primitive.name in ("concatenate", "pad")
    return is_join and _is_row(equation.outvars[0])


def _inlined(equation: Any) -> Any:
    """Derivatives are taken later, so a custom rule or a checkpoint stays whole."""
    steers_derivatives = equation.primitive.name.startswith(("custom_", "remat"))
    return None if steers_derivatives else called(equation)


def _joins_rows(program: Any) -> bool:
    return any(
        _is_join(x) if (inner := _inlined(x)) is None else _joins_rows(inner)
        for x in opened(program).eqns
    )
