"""Running many paths in cache-sized batches."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from .._checks import is_traced
from ._devices import device_count, sharded
from ._outcome import Outcome
from ._progress import progress_bar

BatchFunction = Callable[[Int[Array, " batch"]], Outcome]

_NUMBERS_PER_BATCH = 4096
# An eager run returns to Python after about this many updates of one coordinate, to
# move the progress bar and to notice Ctrl-C.
_WORK_PER_ROUND = 2**23


def default_batch_size(size: int, steps: int = 1) -> int:
    """Paths whose states fit in cache together. Accelerators want far more."""
    if jax.default_backend() != "cpu":
        return max(1, 2**22 // max(size, 1))
    # A batch cannot be interrupted, so very long paths go in smaller ones.
    numbers = min(_NUMBERS_PER_BATCH, 8 * _WORK_PER_ROUND // steps)
    return int(np.clip(numbers // max(size, 1), 16 if size < 256 else 1, 1024))


def even_batch_size(paths: int, largest: int, mesh: Mesh | None) -> int:
    """A size up to `largest` that leaves the last batch nearly full."""
    devices = device_count(mesh)
    batches = math.ceil(paths / (largest * devices)) * devices
    size = math.ceil(paths / batches)
    return size if size < 64 else min(largest, 16 * math.ceil(size / 16))


def map_paths(
    function: BatchFunction,
    paths: int,
    *,
    batch_size: int,
    work_per_path: int,
    mesh: Mesh | None = None,
    progress: bool = False,
    stop_on_failure: bool = False,
) -> Outcome:
    """The outcomes of the first `paths` indices. A module as `function` compiles once.

    With `stop_on_failure`, an eager run may return only the paths up to a failed one.
    """
    devices = device_count(mesh)
    needed = math.ceil(paths / (batch_size * devices))
    rounds = math.ceil(needed / max(1, _WORK_PER_ROUND // (batch_size * work_per_path)))

    def run(first: int, batches: int) -> Outcome:
        bounds: Any = np.asarray([first, paths - 1], np.int32)
        return _run(function, bounds, batches, batch_size, mesh)

    def all_at_once() -> Outcome:
        return jax.tree.map(lambda x: x[:paths], run(0, needed * devices))

    if rounds == 1 or is_traced(function):
        return all_at_once()
    batches = math.ceil(needed / rounds) * devices
    parts = []
    with progress_bar(paths, "path", progress) as bar:
        for first in range(0, paths, batches * batch_size):
            part = run(first, batches)
            if is_traced(part):  # Under a transformation, by way of a closure.
                return all_at_once()
            parts.append(jax.tree.map(np.asarray, part))
            bar.update(min(batches * batch_size, paths - first))
            if stop_on_failure and parts[-1].status.any():
                break
    whole = jax.tree.map(lambda *xs: np.concatenate(xs)[:paths], *parts)
    parts.clear()
    return jax.tree.map(jnp.asarray, whole)


@eqx.filter_jit
def _run(
    function: BatchFunction,
    bounds: Int[Array, " 2"],
    batches: int,
    batch_size: int,
    mesh: Mesh | None,
) -> Outcome:
    def run_batches(function: BatchFunction, indices: Array) -> Outcome:
        batch = lambda indices: function(indices)
        if len(indices) == 1:
            return jax.tree.map(lambda x: x[None], batch(indices[0]))
        # Rematerialising keeps one batch's intermediate values alive in a gradient.
        return jax.lax.map(jax.checkpoint(batch, prevent_cse=False), indices)

    # Spare lanes repeat the last path, so they cannot fail where no real path does.
    first, last = bounds
    offsets = jnp.arange(batches * batch_size, dtype=jnp.int32)
    indices = (first + jnp.minimum(offsets, last - first)).reshape(batches, batch_size)
    result = sharded(run_batches, function, indices, mesh)
    return jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:]), result)
