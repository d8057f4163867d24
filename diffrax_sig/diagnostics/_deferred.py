"""Arithmetic that is traced only if a compiled program turns out to use its result.

Most jitted functions drop a run's checks, which take a fifth as long to trace as the run.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
from jax.interpreters import ad, mlir

from ..tracing import program_primitive

T = TypeVar("T")


def deferred(function: Callable[..., T], template: T, *arguments: Any) -> T:
    """`function(*arguments)`, which has the types of `template` and no derivative.

    The function must have no effect, and close over no tracer.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(arrays))
    is_wide = jax.dtypes.canonicalize_dtype(float) == "float64"

    def flat(*leaves: Any) -> list[Any]:
        with jax.enable_x64(is_wide):
            found = function(*eqx.combine(structure.unflatten(leaves), static))
        return jax.tree.leaves(found)

    if jax.sharding.get_abstract_mesh().empty:
        types = (
            jax.core.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(template)
        )
        results = _bind(*leaves, function=flat, types=tuple(types))
    else:  # The types would have to say how the results are sharded.
        results = flat(*leaves)
    return jax.tree.structure(template).unflatten(results)


def _run(*inputs: Any, function: Callable[..., list[Any]], types: Any) -> list[Any]:
    return function(*inputs)


def _batch(inputs: Any, axes: Any, *, function: Any, types: Any) -> Any:
    size = next(x.shape[k] for x, k in zip(inputs, axes, strict=True) if k is not None)
    types = tuple(x.update(shape=(size, *x.shape)) for x in types)
    results = _bind(*inputs, function=jax.vmap(function, tuple(axes)), types=types)
    return results, [0] * len(types)


def _jvp(primals: Any, tangents: Any, *, function: Any, types: Any) -> Any:
    zeros = [ad.Zero(x.to_tangent_aval()) for x in types]
    return _bind(*primals, function=function, types=types), zeros


_bind = program_primitive(
    "deferred",
    run=_run,
    shapes=lambda *inputs, function, types: list(types),
    batch=_batch,
    jvp=_jvp,
    lowerings={None: mlir.lower_fun(_run)},
)
