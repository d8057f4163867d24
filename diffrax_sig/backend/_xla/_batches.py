"""Running paths in cache-sized batches, one after another on each device."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree

from .._devices import device_count, sharded

Number = Int[Array, ""]

_NUMBERS_PER_BATCH = 8192
_MOST_LANES = 1024
# A batch cannot be interrupted, so it makes at most this many updates of one coordinate.
_MOST_WORK = 2**26


def map_batches(
    batch: Callable[[Number], PyTree[Array]],
    span: Int[Array, " 2"] | None,
    room: int,
    mesh: Mesh | None,
) -> PyTree[Array]:
    """The results of numbered batches, in order. Call it through `compiled`.

    In a turn, each device takes one batch.

    Args:
        span: The first turn and how many there are, which is data and so compiles once.
            None takes as many as there is room for, and allows reverse mode.
        room: The most turns that have rows.
    """
    devices = device_count(mesh)

    def on_device(shared: tuple[Any, Any], device: Array) -> PyTree[Array]:
        batch, span = shared
        first = jnp.int32(0) if span is None else span[0]
        run = lambda turn: batch((first + turn) * devices + device[0])
        if room == 1:
            rows = jax.tree.map(lambda x: x[None], run(jnp.int32(0)))
        elif span is None:
            # Rematerialising keeps one batch's intermediate values alive in a gradient.
            each = jax.checkpoint(run, prevent_cse=False)
            rows = jax.lax.map(each, jnp.arange(room, dtype=np.int32))
        else:
            rows = _repeat(jax.jit(run), span[1], room)
        return jax.tree.map(lambda x: x[None], rows)

    rows = sharded(on_device, (batch, span), jnp.arange(devices, dtype=np.int32), mesh)
    in_order = lambda x: x.swapaxes(0, 1).reshape(devices * room, *x.shape[2:])
    return jax.tree.map(in_order, rows)


def _repeat(run: Any, turns: Number, room: int) -> PyTree[Array]:
    blank = lambda x: jnp.zeros((room, *x.shape), x.dtype)
    rows = jax.tree.map(blank, run.eval_shape(jnp.int32(0)))
    turn = lambda k, rows: with_row(rows, run(k), k)
    return jax.lax.fori_loop(jnp.int32(0), turns, turn, rows)


def with_row(rows: PyTree[Array], row: PyTree[Array], k: Number) -> PyTree[Array]:
    write: Callable[..., Array] = functools.partial(
        jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False
    )
    return jax.tree.map(lambda xs, x: write(xs, x, k), rows, row)


def default_batch_size(size: int, steps: int = 1) -> int:
    """Paths whose states fit in cache together. Accelerators want far more."""
    if jax.default_backend() != "cpu":
        return max(1, 2**22 // size)
    lanes = min(_NUMBERS_PER_BATCH, _MOST_WORK // steps) // size
    lanes = min(max(lanes, 16 if size < 256 else 1), _MOST_LANES)
    return 2 ** (lanes.bit_length() - 1)


def even_batch_size(paths: int, largest: int, mesh: Mesh | None) -> int:
    """A size up to `largest` that leaves the last batch nearly full.

    It is `largest` or half of it if that wastes little, so that most counts of paths
    share one compiled program.
    """
    devices = device_count(mesh)
    for size in (largest, max(1, largest // 2)):
        if math.ceil(paths / (size * devices)) * size * devices <= 1.25 * paths:
            return size
    batches = math.ceil(paths / (largest * devices)) * devices
    size = math.ceil(paths / batches)
    return size if size < 64 else min(largest, 16 * math.ceil(size / 16))
