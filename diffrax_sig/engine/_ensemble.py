"""Running many paths in cache-sized batches."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree

from .._checks import is_traced
from ..backend import device_count, progress_bar, sharded
from ..tracing import is_transformed
from ._outcome import Outcome

BatchFunction = Callable[[Int[Array, " batch"]], Outcome]

_NUMBERS_PER_BATCH = 8192
_MOST_LANES = 1024
# An eager run returns to Python after about this many updates of one coordinate, to
# move the progress bar and to notice Ctrl-C.
_WORK_PER_ROUND = 2**23
_MOST_BATCHES_PER_ROUND = 32
_OUTPUTS_PER_ROUND = 2**17
# Hashes of programs that need not be asked again whether they close over a tracer. A
# collision does no harm, since a round that comes back traced is noticed too.
_RUN_EAGERLY: set[int] = set()


class Count(eqx.Module):
    """The length of a loop. It is data, so that a new one does not recompile.

    Reverse mode needs a Python integer, which `map_paths` puts here under any
    transformation.
    """

    value: Any

    @staticmethod
    def of(value: int) -> "Count":
        return Count(np.asarray(value, np.int32))


def default_batch_size(size: int, steps: int = 1) -> int:
    """Paths whose states fit in cache together. Accelerators want far more."""
    if jax.default_backend() != "cpu":
        return max(1, 2**22 // size)
    # A batch cannot be interrupted, so very long paths go in smaller ones.
    numbers = min(_NUMBERS_PER_BATCH, 8 * _WORK_PER_ROUND // steps)
    lanes = int(np.clip(numbers // size, 16 if size < 256 else 1, _MOST_LANES))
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


def map_paths(
    function: BatchFunction,
    paths: int,
    *,
    batch_size: int,
    work_per_path: int,
    outputs_per_path: int = 1,
    mesh: Mesh | None = None,
    progress: bool = False,
    stop_on_failure: bool = False,
) -> Outcome:
    """The outcomes of the first `paths` indices. A module as `function` compiles once.

    An eager run returns NumPy arrays, and with `stop_on_failure` may return only the
    paths up to a failed one.
    """
    devices = device_count(mesh)
    needed = math.ceil(paths / (batch_size * devices))
    room = _OUTPUTS_PER_ROUND // (batch_size * outputs_per_path)
    room = int(np.clip(room, 1, _MOST_BATCHES_PER_ROUND))
    turns = int(np.clip(_WORK_PER_ROUND // (batch_size * work_per_path), 1, room))

    def all_at_once() -> Outcome:
        is_count = lambda x: isinstance(x, Count)
        pin = lambda x: Count(int(x.value)) if is_count(x) else x
        pinned = _split(
            jax.tree.map(pin, function, is_leaf=is_count), needed, batch_size, mesh
        )
        return jax.tree.map(lambda x: x[:paths], _run(*pinned, bounds(0), None))

    bounds = lambda first: np.asarray([first, paths - 1], np.int32)
    if is_traced(function):
        return all_at_once()
    fixed, arrays = _split(function, room, batch_size, mesh)
    run = lambda first, turns: _run(fixed, arrays, bounds(first), np.int32(turns))
    if hash(fixed) not in _RUN_EAGERLY and is_transformed(lambda: run(0, 1)):
        return all_at_once()
    parts, width = [], turns * devices * batch_size
    with progress_bar(paths, "path", progress) as bar:
        for first in range(0, paths, width):
            count = min(width, paths - first)
            part = run(first, math.ceil(count / (devices * batch_size)))
            if is_traced(part):
                return all_at_once()
            parts.append(jax.tree.map(lambda x, n=count: np.asarray(x)[:n], part))
            bar.update(count)
            if stop_on_failure and parts[-1].status.any():
                break
    _RUN_EAGERLY.add(hash(fixed))
    return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)


def _split(
    function: BatchFunction, room: int, batch_size: int, mesh: Mesh | None
) -> tuple["_Fixed", list[Any]]:
    """As `equinox.filter_jit` would, but once for all the rounds."""
    leaves, structure = jax.tree.flatten(function)
    constants = tuple(None if eqx.is_array(x) else x for x in leaves)
    arrays = [x if eqx.is_array(x) else None for x in leaves]
    return _Fixed(structure, constants, room, batch_size, mesh), arrays


class _Fixed(NamedTuple):
    """What a compiled round is specialised to. `room` is its most batches a device."""

    structure: Any
    constants: tuple[Any, ...]
    room: int
    batch_size: int
    mesh: Mesh | None


@functools.partial(jax.jit, static_argnums=0)
def _run(
    fixed: _Fixed, arrays: list[Array], bounds: Int[Array, " 2"], turns: Array | None
) -> Outcome:
    """The devices take `turns` batches each, or with None as many as there is room for."""
    pairs = zip(fixed.constants, arrays, strict=True)
    function = fixed.structure.unflatten(x if y is None else y for x, y in pairs)
    devices, size = device_count(fixed.mesh), fixed.batch_size

    def on_device(shared: tuple[Any, ...], device: Array) -> PyTree[Array]:
        function, (first, last), turns = shared

        def batch(turn: Array) -> Outcome:
            offsets = (turn * devices + device[0]) * size + jnp.arange(
                size, dtype=jnp.int32
            )
            # Spare lanes repeat the last path, so they cannot fail where no real path does.
            return function(first + jnp.minimum(offsets, last - first))

        if fixed.room == 1:
            return jax.tree.map(lambda x: x[None, None], batch(jnp.int32(0)))
        if turns is None:
            # Rematerialising keeps one batch's intermediate values alive in a gradient.
            each = jax.checkpoint(batch, prevent_cse=False)
            outcomes = jax.lax.map(each, jnp.arange(fixed.room, dtype=jnp.int32))
        else:
            batch = jax.jit(batch)  # So that it is traced once.
            blank = lambda x: jnp.zeros((fixed.room, *x.shape), x.dtype)
            blanks = jax.tree.map(blank, batch.eval_shape(jnp.int32(0)))

            def write(k: Array, kept: Outcome) -> Outcome:
                update = functools.partial(
                    jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False
                )
                return jax.tree.map(lambda xs, x: update(xs, x, k, 0), kept, batch(k))

            outcomes = jax.lax.fori_loop(jnp.int32(0), turns, write, blanks)
        return jax.tree.map(lambda x: x[None], outcomes)

    numbers = jnp.arange(devices, dtype=jnp.int32)
    result = sharded(on_device, (function, bounds, turns), numbers, fixed.mesh)
    rows = lambda x: devices * fixed.room * x.shape[2]
    return jax.tree.map(
        lambda x: x.swapaxes(0, 1).reshape(rows(x), *x.shape[3:]), result
    )
