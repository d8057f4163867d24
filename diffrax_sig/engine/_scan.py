"""A scan whose gradient need not keep every turn."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

T = TypeVar("T")


def checkpointed_scan(
    turn: Callable[[T, Int[Array, ""]], tuple[T, Any]],
    state: T,
    count: int,
    *,
    keeps_all: bool,
) -> tuple[T, Any]:
    """`jax.lax.scan` over `range(count)`. Its gradient may keep only 2 √count states."""

    def run(state: T, first: Any, count: int) -> tuple[T, Any]:
        each = lambda state, k: turn(state, first + k)
        return jax.lax.scan(each, state, jnp.arange(count, dtype=jnp.int32))

    if count < 16 or keeps_all:
        return run(state, 0, count)
    # Blocks that leave no remainder spare the turn a second compilation.
    root = math.isqrt(count)
    sizes = range(root // 2, 2 * root + 1)
    size = min(sizes, key=lambda n: (count % n > 0, n + count // n))
    block = jax.checkpoint(lambda x, k: run(x, k, size), prevent_cse=False)
    done = count - count % size
    state, rows = jax.lax.scan(block, state, jnp.arange(0, done, size, dtype=jnp.int32))
    rows = jax.tree.map(lambda x: x.reshape(done, *x.shape[2:]), rows)
    if done == count:
        return state, rows
    state, rest = run(state, done, count - done)
    return state, jax.tree.map(lambda *xs: jnp.concatenate(xs), rows, rest)
