"""Running many paths in cache-sized batches."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree

from .._checks import is_traced
from ._devices import device_count, sharded
from ._progress import progress_bar

PathFunction = Callable[[Int[Array, ""]], PyTree[Array]]

_NUMBERS_PER_BATCH = 4096
# An eager run returns to Python after about this many updates of one coordinate, to
# move the progress bar and to notice Ctrl-C.
_WORK_PER_ROUND = 2**23


def default_batch_size(size: int) -> int:
    """Paths whose states fit in cache together. Accelerators want far more."""
    if jax.default_backend() != "cpu":
        return max(1, 2**22 // max(size, 1))
    return int(np.clip(_NUMBERS_PER_BATCH // max(size, 1), 16, 1024))


def even_batch_size(paths: int, largest: int, mesh: Mesh | None) -> int:
    """A size up to `largest` that leaves the last batch nearly full."""
    devices = device_count(mesh)
    batches = math.ceil(paths / (largest * devices)) * devices
    size = math.ceil(paths / batches)
    return size if size < 64 else min(largest, 16 * math.ceil(size / 16))


def map_paths(
    function: PathFunction,
    paths: int,
    *,
    batch_size: int,
    work_per_path: int,
    mesh: Mesh | None,
    progress: bool,
) -> PyTree[Array]:
    """Stack `function(i)` for i < paths. A module as `function` is compiled once."""
    devices = device_count(mesh)
    needed = math.ceil(paths / (batch_size * devices))
    rounds = math.ceil(needed / max(1, _WORK_PER_ROUND // (batch_size * work_per_path)))

    def run(first: int, batches: int) -> PyTree[Array]:
        bounds = np.int32(first), np.int32(paths - 1)
        return _run(function, *map(np.asarray, bounds), batches, batch_size, mesh)

    def all_at_once() -> PyTree[Array]:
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
    whole = jax.tree.map(lambda *xs: np.concatenate(xs)[:paths], *parts)
    parts.clear()
    return jax.tree.map(jnp.asarray, whole)


@eqx.filter_jit
def _run(
    function: PathFunction,
    first: Int[Array, ""],
    last: Int[Array, ""],
    batches: int,
    batch_size: int,
    mesh: Mesh | None,
) -> PyTree[Array]:
    def run_batches(function: PathFunction, indices: Array) -> PyTree[Array]:
        batch = jax.vmap(lambda index: function(index))
        if len(indices) == 1:
            return jax.tree.map(lambda x: x[None], batch(indices[0]))
        # Rematerialising keeps one batch's intermediate values alive in a gradient.
        return jax.lax.map(jax.checkpoint(batch, prevent_cse=False), indices)

    # Spare lanes repeat the last path, so they cannot fail where no real path does.
    offsets = jnp.arange(batches * batch_size, dtype=jnp.int32)
    indices = (first + jnp.minimum(offsets, last - first)).reshape(batches, batch_size)
    result = sharded(run_batches, function, indices, mesh)
    return jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:]), result)
