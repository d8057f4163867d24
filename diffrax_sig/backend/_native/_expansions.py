"""Primitives that JAX and its libraries define by other primitives."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._random import threefry
from .._scalars import Unfit

_THREEFRY = jax.extend.random.threefry_prng_impl
# Equinox's and Lineax's, whose implementations are plain JAX.
_BY_IMPLEMENTATION = {"linear_solve", "maybe_set"}
_MOST_SORTED = 2048


def is_key(aval: Any) -> bool:
    return not isinstance(aval.dtype, np.dtype)


def check_key(aval: Any) -> None:
    if str(aval.dtype) != "key<fry>":
        raise Unfit(f"values of type {aval.dtype}")


def expansion(equation: Any) -> Any:
    """The equation as a program, if it has one. That takes and gives keys as words."""
    name, params = equation.primitive.name, equation.params
    if name in _BY_IMPLEMENTATION:
        function = functools.partial(equation.primitive.impl, **params)
    elif name == "call_hi_primitive":
        function = functools.partial(equation.primitive.to_lojax, **params)
    elif name in _RULES:
        own = {k: x for k, x in params.items() if k != "out_sharding"}
        function = functools.partial(_RULES[name], **own)
    else:
        return None
    words = lambda x: jax.ShapeDtypeStruct((*x.shape, 2), np.uint32) if is_key(x) else x
    return jax.make_jaxpr(function)(*(words(x.aval) for x in equation.invars))


def _each(function: Callable[..., Any], signature: str) -> Callable[..., Any]:
    return jnp.vectorize(function, signature=signature)


def _for_each_key(function: Callable[..., Any], keys: Any) -> Any:
    for _ in keys.shape[:-1]:
        function = jax.vmap(function)
    return function(keys)


def _iota_in_words(shape: tuple[int, ...]) -> list[Any]:
    low = jnp.arange(np.prod(shape, dtype=int), dtype=np.uint32).reshape(shape)
    return [jnp.zeros_like(low), low]


def _random_bits(keys: Any, **params: Any) -> Any:
    """JAX's own rule, since what a generator's `random_bits` returns differs by version."""
    module: Any = inspect.getmodule(type(_THREEFRY))
    return module.random_bits_impl_base(_THREEFRY, keys, keys.ndim - 1, **params)


def _poisson(keys: Any, rate: Any, dtype: Any) -> Any:
    """JAX's own rule, for the versions in which this is a primitive."""
    module = inspect.getmodule(jax.random.poisson)
    if (rule := getattr(module, "_poisson_impl_local", None)) is None:
        raise Unfit("the operation random_poisson")
    return rule(jax.random.wrap_key_data(keys, impl="threefry2x32"), rate, dtype=dtype)


def _threefry(*words: Any) -> tuple[Any, Any]:
    key0, key1, a, b = jnp.broadcast_arrays(*words)
    return threefry(key0, key1, a, b)


def _sort(*xs: Any, dimension: int, num_keys: int, is_stable: bool) -> list[Any]:
    """By insertion, for Equinox's checkpoints and Diffrax's times: both nearly in order."""
    if xs[0].ndim > 1 or num_keys > 1 or len(xs[0]) > _MOST_SORTED:
        raise Unfit("the operation sort")
    at = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    put = functools.partial(
        lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False
    )

    def is_early(state: Any) -> Any:
        j, (keys, *_) = state
        a, b = at(keys, j - 1)[0], at(keys, j)[0]
        return (j > 0) & ((b < a) | ((a != a) & (b == b)))  # NaN comes last.

    def swap(state: Any) -> Any:
        j, xs = state
        return j - 1, [put(put(x, at(x, j), j - 1), at(x, j - 1), j) for x in xs]

    insert = lambda j, xs: lax.while_loop(is_early, swap, (j, xs))[1]
    return lax.fori_loop(jnp.int32(1), jnp.int32(len(xs[0])), insert, list(xs))


_RULES: dict[str, Callable[..., Any]] = {
    "iota_2x32_shape": _iota_in_words,
    "random_bits": _random_bits,
    "random_clone": lambda keys: keys,
    "random_fold_in": _each(_THREEFRY.fold_in, "(k),()->(k)"),
    "random_poisson": _poisson,
    "random_seed": lambda seeds, impl: _each(_THREEFRY.seed, "()->(k)")(seeds),
    "random_split": lambda keys, shape: _for_each_key(
        lambda key: _THREEFRY.split(key, shape), keys
    ),
    "random_unwrap": lambda keys: keys,
    "random_wrap": lambda words, impl: words,
    "sort": _sort,
    "threefry2x32": _threefry,
    "unvmap_all": jnp.all,
    "unvmap_any": jnp.any,
    "unvmap_max": jnp.max,
}
