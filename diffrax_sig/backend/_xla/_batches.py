"""Running paths in cache-sized batches, one after another on each device."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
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


class AbstractBatches(eqx.Module):
    """Numbered batches. Each gives a row, or changes a memory that a device hands on."""

    def start(self) -> PyTree[Array]:
        return None

    @abc.abstractmethod
    def __call__(
        self, memory: Any, number: Number
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        """The next memory, and the batch's row."""

    def total(self, memory: Any) -> PyTree[Array]:
        """What is wanted of a device's last memory."""
        return None


def map_reduce(
    batches: AbstractBatches,
    span: Int[Array, " 2"] | None,
    room: int,
    mesh: Mesh | None,
) -> tuple[PyTree[Array], PyTree[Array]]:
    """Each device's total, and the batches' rows in order. Call it through `compiled`.

    In a turn, each device takes one batch.

    Args:
        span: The first turn and how many there are, which is data and so compiles once.
            None takes as many as there is room for, and allows reverse mode.
        room: The most turns that have rows.
    """
    devices = device_count(mesh)

    def on_device(shared: tuple[AbstractBatches, Any], device: Array) -> PyTree[Array]:
        batches, span = shared
        memory, first = batches.start(), jnp.int32(0) if span is None else span[0]
        batch = lambda memory, turn: batches(
            memory, (first + turn) * devices + device[0]
        )
        if room == 1 and (span is None or not jax.tree.leaves(memory)):
            memory, rows = batch(memory, jnp.int32(0))
            rows = jax.tree.map(lambda x: x[None], rows)
        elif span is None:
            # Rematerialising keeps one batch's intermediate values alive in a gradient.
            each = jax.checkpoint(batch, prevent_cse=False)
            memory, rows = jax.lax.scan(each, memory, jnp.arange(room, dtype=np.int32))
        else:
            memory, rows = _repeat(jax.jit(batch), memory, span[1], room)
        return jax.tree.map(lambda x: x[None], (batches.total(memory), rows))

    numbers = jnp.arange(devices, dtype=np.int32)
    totals, rows = sharded(on_device, (batches, span), numbers, mesh)
    in_order = lambda x: x.swapaxes(0, 1).reshape(devices * room, *x.shape[2:])
    return totals, jax.tree.map(in_order, rows)


def _repeat(batch: Any, memory: Any, turns: Number, room: int) -> tuple[Any, Any]:
    blank = lambda x: jnp.zeros((room, *x.shape), x.dtype)
    rows = jax.tree.map(blank, batch.eval_shape(memory, jnp.int32(0))[1])

    def turn(k: Number, state: tuple[Any, Any]) -> tuple[Any, Any]:
        memory, row = batch(state[0], k)
        return memory, with_row(state[1], row, k)

    return jax.lax.fori_loop(jnp.int32(0), turns, turn, (memory, rows))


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
