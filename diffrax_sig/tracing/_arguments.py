"""The parts of a call: the arrays that a trace takes, and what it is specialised to."""

import functools
import operator
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np

_settings = operator.attrgetter(
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


def settings() -> tuple[Any, ...]:
    """Those of JAX that change what a function traces to."""
    return _settings(jax.config)


def varying_axes(aval: Any) -> frozenset[Any]:
    """Those of a `jax.shard_map` along which a value is known to differ."""
    return aval.mat.varying if hasattr(aval, "mat") else aval.vma


class Key:
    """Hashing a pytree's structure is slow, so it is done once."""

    def __init__(self, *parts: Hashable):
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or (type(other) is Key and self._parts == other._parts)


def is_array(x: Any) -> bool:
    return _is_array(type(x))


@functools.cache
def _is_array(kind: type) -> bool:
    arrays = jax.Array | jax.core.Tracer | np.ndarray | np.generic
    return issubclass(kind, arrays | jax.ShapeDtypeStruct)


def split(tree: Any) -> tuple[Any, list[Any]]:
    """What a trace is specialised to, and the arrays that it takes."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [x for x in leaves if _is_array(type(x))]
    return (structure, tuple(None if _is_array(type(x)) else x for x in leaves)), arrays


def combined(static: Any, arrays: Sequence[Any]) -> Any:
    source = iter(arrays)
    return static[0].unflatten(next(source) if x is None else x for x in static[1])
