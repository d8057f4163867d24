"""Running a function whose arrays are wide, with its shifts kept apart.

On a CPU, XLA fuses a roll or a stencil into the arithmetic around it. That loop then has
branches, is not vectorised, and computes its operand again at each offset.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jaxtyping import Array, PyTree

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


def run_as_arrays(closed: Any, *inputs: Array) -> Sequence[Array]:
    """Evaluate a jaxpr, storing the rows that it cuts and those that it joins."""
    if not _joins_rows(closed):
        return jex.jaxpr_as_fun(closed)(*inputs)
    jaxpr = getattr(closed, "jaxpr", closed)
    known: dict[Any, Any] = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, closed.consts, strict=True))
    read = lambda x: x.val if isinstance(x, jex.Literal) else known[x]
    read_stored = functools.cache(lambda x: stored(known[x]))
    for equation in jaxpr.eqns:
        primitive, params = equation.primitive, equation.params
        is_call = primitive.name == "jit" and _joins_rows(params["jaxpr"])
        cuts = is_call or primitive.name == "slice"
        operands = [
            read_stored(x) if cuts and _is_row(x) else read(x) for x in equation.invars
        ]
        if is_call:
            results = run_as_arrays(params["jaxpr"], *operands)
        else:
            results = primitive.bind(*operands, **primitive.get_bind_params(params))
        results = stored(results) if _is_join(equation) else results
        results = results if primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_row(x: Any) -> bool:
    aval: Any = x.aval
    shape = () if isinstance(x, jex.Literal) else getattr(aval, "shape", ())
    is_row = bool(shape) and shape[-1] in _LENGTHS
    return is_row and jnp.issubdtype(aval.dtype, jnp.floating)


def _is_join(equation: Any) -> bool:
    is_join = equation.primitive.name in ("concatenate", "pad")
    return is_join and _is_row(equation.outvars[0])


def _joins_rows(closed: Any) -> bool:
    return any(
        _joins_rows(x.params["jaxpr"]) if x.primitive.name == "jit" else _is_join(x)
        for x in getattr(closed, "jaxpr", closed).eqns
    )
