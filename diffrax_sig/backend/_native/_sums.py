"""Adding up outputs over the paths, in a fixed order and in bounded memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._batch_axes import BatchAxes
from ._function import PathFunction

_MOST_TERMS = 2**21
# Enough for every core.
_FEWEST_PATHS = 1024


def paths_at_once(function: PathFunction, paths: int, batches: int) -> int:
    """A kernel gives each path's terms, so it may have to take the paths in parts."""
    pairs = zip(function.outputs, function.summed, strict=True)
    if not (terms := batches * sum(x.size for x, is_summed in pairs if is_summed)):
        return paths
    parts = -(-paths * terms // _MOST_TERMS)
    return min(paths, _FEWEST_PATHS * -(-paths // (parts * _FEWEST_PATHS)))


def summed(
    run: Callable[[Any, Sequence[Any]], list[Any]],
    function: PathFunction,
    inputs: Sequence[Any],
    axes: BatchAxes,
    paths: int,
    part: int,
) -> list[Any]:
    """The outputs, where `run(skipped, inputs)` gives those of `part` paths a batch."""
    batches = math.prod(axes.sizes)
    by_batch = lambda x: x.reshape(batches, part, *x.shape[1:])
    if part == paths:
        pairs = zip(run(0, inputs), function.summed, strict=True)
        return [_total(by_batch(x)) if is_summed else x for x, is_summed in pairs]

    def add(k: Any, found: list[Any]) -> list[Any]:
        # The last part overlaps the one before, so that no path past the end is run.
        skipped = jnp.minimum(k * part, paths - part)
        is_new = skipped + jnp.arange(part, dtype=k.dtype) >= k * part
        cut = lambda x, mask: lax.dynamic_slice_in_dim(
            x, skipped, part, mask.bit_count()
        )
        layouts = zip(inputs, axes.masks, function.own, strict=True)
        new = run(skipped, [cut(x, mask) if own else x for x, mask, own in layouts])

        def joined(old: Any, x: Any, is_summed: bool) -> Any:
            if not is_summed:
                return lax.dynamic_update_slice_in_dim(old, x, skipped, 1)
            counts = lax.broadcast_in_dim(is_new, x.shape, [1])
            return old + _total(jnp.where(counts, x, 0))

        return list(map(joined, found, map(by_batch, new), function.summed))

    pairs = zip(function.outputs, function.summed, strict=True)
    start = [
        jnp.zeros((batches, *[paths] * (not s), *x.shape), x.dtype) for x, s in pairs
    ]
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-paths // part)), add, start)


def _total(x: Any) -> Any:
    """NumPy adds rows one after another, which would lose float32's digits."""
    return x.sum(1, np.float64).astype(x.dtype) if type(x) is np.ndarray else x.sum(1)
