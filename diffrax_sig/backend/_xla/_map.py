"""A job's paths by XLA."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._checks import is_traced
from .._devices import device_count
from .._job import Job, Results, pinned
from .._progress import progress_bar
from .._traces import compiled, is_transforming
from ._batches import Number, map_batches

# An eager run returns to Python after about this many updates of one coordinate, to
# move the progress bar and to notice Ctrl-C.
_WORK_PER_ROUND = 2**23
_MOST_BATCHES_PER_ROUND = 32
_OUTPUTS_PER_ROUND = 2**17


class _Paths(eqx.Module):
    """`bounds` holds the first path and the last."""

    program: Any
    rows: Any
    bounds: Int[Array, " 2"]
    size: int = eqx.field(static=True)

    def __call__(self, number: Number) -> Results:
        first, last = self.bounds[0], self.bounds[1]
        offsets = number * self.size + jnp.arange(self.size, dtype=np.int32)
        # Spare lanes repeat the last path, so they cannot fail where no real path does.
        offsets = jnp.minimum(offsets, last - first)
        if self.rows is None:
            return self.program(first + offsets)
        rows = jax.tree.map(lambda x: jnp.asarray(x)[offsets], self.rows)
        return self.program(first + offsets, rows)


def run_by_xla(job: Job, sampled: int) -> Results:
    """An eager run gives NumPy arrays, and only those up to a failure that stops it."""
    if is_transforming() or is_traced(job.program, job.rows):
        return all_at_once(job._replace(program=pinned(job.program)), sampled, 0)
    size, devices = job.batch_size, device_count(job.mesh)
    room = min(
        max(_OUTPUTS_PER_ROUND // (size * job.outputs), 1), _MOST_BATCHES_PER_ROUND
    )
    work = size * (job.steps * job.width + job.outputs)
    turns = min(max(_WORK_PER_ROUND // work, 1), room)
    bounds: Any = np.array([0, job.paths - 1], np.int32)
    batches = _Paths(job.program, job.rows, bounds, size)
    parts, width = [], turns * devices * size
    with progress_bar(job.paths, "path", job.progress) as bar:
        for first in range(0, job.paths, width):
            count = min(width, job.paths - first)
            span = np.array(
                [first // width * turns, math.ceil(count / (devices * size))], np.int32
            )
            arguments = batches, span, room, job.mesh
            rows = compiled(map_batches, *arguments, is_brief=job.is_brief)
            each, some = jax.device_get(rows)
            parts.append(
                (_joined(each, count), _joined(some, None, math.ceil(count / size)))
            )
            bar.update(count)
            if job.has_failed(parts[-1][0]):
                break
    each, some = jax.tree.map(lambda *xs: np.concatenate(xs), *parts)
    return each, _thinned(some, sampled)


def all_at_once(job: Job, sampled: int, first: Any) -> Results:
    """From the path `first` on, in one program that can be transformed."""
    turns = math.ceil(job.paths / (job.batch_size * device_count(job.mesh)))
    xp: Any = jnp if is_traced(first) else np
    bounds = xp.array([first, first + job.paths - 1], np.int32)
    batches = _Paths(job.program, job.rows, bounds, job.batch_size)
    return compiled(_whole, batches, job.paths, sampled, turns, job.mesh)


def _whole(batches: _Paths, paths: int, sampled: int, turns: int, mesh: Any) -> Results:
    each, some = map_batches(batches, None, turns, mesh)
    return _joined(each, paths), _thinned(_joined(some, None), sampled)


def _joined(rows: Any, count: int | None, batches: int | None = None) -> Any:
    """The first `count` paths of the first `batches`, along one axis."""
    flat = lambda x: x.reshape(math.prod(x.shape[:2]), *x.shape[2:])[:count]
    return jax.tree.map(lambda x: flat(x[:batches]), rows)


def _thinned(some: Any, count: int) -> Any:
    return jax.tree.map(
        lambda x: x[np.linspace(len(x) - 1, 0, count).astype(int)], some
    )
