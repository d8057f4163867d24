"""A counter's random numbers as one primitive, which each back end lays out itself."""

import functools
import math
from typing import Any

import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike

from ._random import Request
from ._xla import draws_by_xla


def draws(
    key0: ArrayLike, key1: ArrayLike, index: ArrayLike, request: Request
) -> list[Array]:
    """Arrays with an axis over coordinates, then one over paths if an input has that."""
    if not request.count:
        return []
    words = (jax.lax.convert_element_type(x, np.uint32) for x in (key0, key1, index))
    return _draws_p.bind(*words, request=request)


def _shapes(*words: Any, request: Request) -> list[Any]:
    shape = request.size, *max((x.shape for x in words), key=len)
    dtype = np.float32 if request.normal else np.uint32
    return [jax.core.ShapedArray(shape, dtype)] * request.count


def _batch(words: Any, axes: Any, *, request: Request) -> Any:
    """The new axis makes more paths."""
    pairs = zip(words, axes, strict=True)
    words = [x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs]
    rank = max(x.ndim for x in words)
    words = [x.reshape(*x.shape, *[1] * (rank - x.ndim)) for x in words]
    shape = jnp.broadcast_shapes(*(x.shape for x in words))
    flat = lambda x: (
        x.reshape(())
        if x.size == 1 < math.prod(shape)
        else jnp.broadcast_to(x, shape).ravel()
    )
    results = _draws_p.bind(*map(flat, words), request=request)
    return [x.reshape(request.size, *shape) for x in results], [1] * request.count


_draws_p = jex.Primitive("draws")
_draws_p.multiple_results = True
_draws_p.def_impl(functools.partial(draws_by_xla, cpu=False))
_draws_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_draws_p] = _batch
for _platform in ("cpu", None):
    _lowering = functools.partial(draws_by_xla, cpu=_platform == "cpu")
    mlir.register_lowering(_draws_p, mlir.lower_fun(_lowering), _platform)
