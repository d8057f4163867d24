"""Arithmetic on arrays and pytrees that every layer shares."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

T = TypeVar("T")


def replaced(module: T, **fields: Any) -> T:
    """A module or a named tuple with new fields, without the cost of `equinox.tree_at`."""
    if isinstance(module, tuple):
        return module._replace(**fields)  # pyright: ignore[reportAttributeAccessIssue]
    # Equinox would keep a module from `copy.copy` alive for good.
    return built(type(module), **object.__getattribute__(module, "__dict__") | fields)


def to_arrays(tree: PyTree) -> list[Array]:
    """The leaves, with each random key as its words, so that NumPy can hold them."""
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    return [jax.random.key_data(x) if _is_key(x) else x for x in leaves]


def from_arrays(template: PyTree, arrays: Sequence[Array]) -> Any:
    """The inverse of `to_arrays`, or None if the arrays do not suit the template."""
    types = lambda xs: [(x.shape, x.dtype) for x in xs]
    if types(to_arrays(template)) != types(arrays):
        return None
    leaves, structure = jax.tree.flatten(template)
    wrap = lambda x, old: jax.random.wrap_key_data(x, impl=jax.random.key_impl(old))
    pairs = zip(arrays, leaves, strict=True)
    return structure.unflatten(wrap(x, old) if _is_key(old) else x for x, old in pairs)


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)


def built(kind: type[T], /, **fields: Any) -> T:
    """A module with all these fields, without the cost of its constructor's checks."""
    module = object.__new__(kind)
    object.__getattribute__(module, "__dict__").update(fields)
    return module


def unpickling(**newer: Any) -> Callable[[Any, dict[str, Any]], None]:
    """A module's `__setstate__`, with values for the fields that an old pickle lacks."""

    def set_state(module: Any, state: dict[str, Any]) -> None:
        for name, value in (newer | state).items():
            object.__setattr__(module, name, value)

    return set_state


def like(x: ArrayLike, template: ArrayLike) -> Array:
    """`x` in the dtype of `template`, as strict dtype promotion requires."""
    return jnp.asarray(x, jnp.result_type(template))


def at(table: ArrayLike, k: Int[Array, ""], axis: int = 0) -> Array:
    """`table[k]` for a k that is not negative."""
    return jax.lax.dynamic_index_in_dim(
        jnp.asarray(table), k, axis, keepdims=False, allow_negative_indices=False
    )


def combine(*terms: tuple[ArrayLike, PyTree]) -> PyTree:
    """The linear combination Σ scalar · tree, in the dtypes of the first tree."""
    scalars, trees = zip(*terms, strict=True)

    def leaf(*xs: Array) -> Array:
        parts = (
            like(x, xs[0]) if _is_one(c) else like(c, xs[0]) * like(x, xs[0])
            for c, x in zip(scalars, xs, strict=True)
        )
        return functools.reduce(operator.add, parts)

    return jax.tree.map(leaf, *trees)


def _is_one(scalar: ArrayLike) -> bool:
    return isinstance(scalar, int) and scalar == 1


def add(*trees: PyTree) -> PyTree:
    return combine(*((1, tree) for tree in trees))


def select(condition: Bool[ArrayLike, ""], if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nan_unless(holds: Bool[ArrayLike, ""], tree: Any) -> Any:
    """For the result of a run-time check, which EQX_ON_ERROR=nan lets pass."""
    return jax.tree.map(lambda x: jnp.where(holds, x, jnp.nan), tree)


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    finite = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, finite, jnp.asarray(True))


def any_of(flags: Iterable[Any]) -> Any:
    """False itself if each is known to be, so that nothing need be traced for it."""
    return functools.reduce(
        operator.or_, [x for x in flags if x is not False] or [False]
    )


def sign(x: Array) -> Array:
    """±1 in the dtype of `x`, with +1 at zero."""
    return jnp.where(x < 0, like(-1, x), like(1, x))


def safe_sqrt(x: Array) -> Array:
    """sqrt(max(x, 0)), with derivative 0 where that is 0. NaN stays NaN."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, x)))


def safe_divide(a: ArrayLike, b: Array) -> Array:
    """a / b, and a where b is 0: for ratios of lengths that may both vanish."""
    return jnp.divide(a, jnp.where(b == 0, 1, b))


def horner(coefficients: Sequence[float], x: Any) -> Any:
    """Σ coefficients[k] x^k in the fewest operations, each of which fuses in one way."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Σ coefficients[k] x^k by Estrin's scheme, whose short chains pipeline well."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [terms[k : k + 2] for k in range(0, len(terms), 2)]
        terms = [pair[0] + pair[1] * x if len(pair) == 2 else pair[0] for pair in pairs]
        x = x * x
    return terms[0]
