"""Code that runs in NumPy when it is called eagerly, and in JAX when it is traced.

Between windows, warm-up does much varied arithmetic a few times. Compiling it would take
longer than sampling most posteriors does.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced

T = TypeVar("T")


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def to_host(tree: T) -> T:
    """NumPy arrays, or JAX arrays throughout if any leaf is traced."""
    return jax.tree.map(jnp.asarray if is_traced(tree) else np.asarray, tree)


def to_device(tree: T) -> T:
    """JAX arrays. Unlike `jnp.asarray`, this compiles nothing."""
    return jax.tree.map(lambda x: x if is_traced(x) else jax.device_put(x), tree)


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """`where` on pytrees, with the condition over their leading axes."""
    xp = namespace(condition, if_true, if_false)

    def leaf(a: Any, b: Any) -> Any:
        shape = np.shape(condition) + (1,) * (np.ndim(b) - np.ndim(condition))
        return xp.where(xp.reshape(condition, shape), a, b)

    return jax.tree.map(leaf, if_true, if_false)


def repeat_while(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    if namespace(carry) is jnp:
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """Broadcasting and full precision as in NumPy, with overflow silent as in JAX."""
    with (
        np.errstate(all="ignore"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield
