"""A job's paths by the kernel."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...tracing import combined, differentiated, split, varying_axes
from .._batch_axes import BatchAxes
from .._devices import device_count, sharded
from .._job import Job, Results, counts_in, pinned
from .._progress import progress_reports
from .._scalars import Unfit
from .._traces import CONFIG, Trace, compiled, is_transforming
from .._xla import all_at_once
from ._call import check_custom_call, check_room, checked
from ._function import FEWEST_LANES, PathFunction, guarded
from ._kernel import header
from ._machine import host
from ._primitive import Paths

# Past this, XLA's loops over whole rows are sooner; see benchmarks/simulation/engine.py.
_WIDEST_STATE = 48


def run_by_kernel(job: Job, sampled: int, *, is_forced: bool) -> Results:
    """An eager run gives NumPy arrays. May raise `Unfit`, before any path has run."""
    if not is_forced and job.width > _WIDEST_STATE:
        raise Unfit("a wide state")
    check_platform(is_forced)
    if is_transforming():
        return _transformed(job, counts_in(job.program), sampled, is_forced)
    if job.mesh is not None and job.mesh.is_multi_process:
        arguments = job._replace(has_failed=bool), counts_in(job.program), sampled
        return jax.device_get(compiled(_transformed, *arguments, is_forced))
    trace, function, inputs = _traced(job)
    axes = BatchAxes((), (0,) * len(inputs))
    side_by_side = FEWEST_LANES if job.is_brief else job.group or job.paths
    kernel = function.kernel(is_forced, axes, job.paths, side_by_side)
    guarded("LLVM", is_forced, lambda: kernel.library)

    def gives_up(outputs: list[Any]) -> Any:
        """Not if the sampled paths are wanted, which may be the last."""
        return not function.sampled and job.has_failed(
            combined(trace.outputs, outputs)[0]
        )

    with progress_reports(job.paths, "path", job.progress) as report:
        sizes = header(job.paths, sampled)
        results = kernel.run(sizes, inputs, job.steps, report, gives_up)
    return combined(trace.outputs, checked(kernel, *results))


def check_platform(is_forced: bool) -> None:
    if jax.default_backend() != "cpu" or CONFIG.jax_disable_jit:
        raise Unfit("on an accelerator, or with jit disabled")
    guarded("LLVM", is_forced, host)


def check_transformed(
    function: PathFunction, inputs: list[Any], is_forced: bool
) -> None:
    """Whether a kernel can be part of the program that is being traced."""
    if not is_forced and not function.suits_derivative(differentiated(inputs)):
        raise Unfit("a derivative in many numbers")
    if any(varying_axes(jax.typeof(x)) for x in inputs):
        raise Unfit("inside a shard_map that checks which values vary")
    check_room()
    guarded("the custom call", is_forced, check_custom_call)


def _one_path(index: Any, row: Any, program: Any) -> Results:
    return program(index) if row is None else program(index, row)


def _traced(job: Job) -> tuple[Trace, PathFunction, list[Any]]:
    """Also its inputs: the rows, the program's arrays and what that closes over."""
    rows, structure = jax.tree.flatten(job.rows)
    row = structure.unflatten(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows)
    trace, (_, *inputs) = Trace.of(_one_path, np.int32(0), row, job.program)
    if "function" not in trace.derived:
        own = tuple(k < len(rows) for k in range(len(inputs)))
        sampled = trace.outputs[0].children()[1].num_leaves
        trace.derived["function"] = PathFunction.of(trace.closed, own, sampled)
    return trace, trace.derived["function"], rows + inputs[len(rows) :]


def _transformed(
    job: Job, counts: tuple[int, ...], sampled: int, is_forced: bool
) -> Results:
    """Each device takes an equal share of the paths."""
    devices, unit = device_count(job.mesh), job.group or 1
    paths = unit * math.ceil(job.paths / (devices * unit))
    share = job._replace(paths=paths, mesh=None)
    if devices == 1:
        return _bound(share, counts, sampled, np.int32(0), is_forced)
    arguments = share._replace(has_failed=bool), job.paths, job.mesh, counts, sampled
    return compiled(_on_devices, *arguments, is_forced)


def _on_devices(
    share: Job, total: int, mesh: Any, counts: Any, sampled: int, is_forced: bool
) -> Results:
    paths, devices = share.paths, device_count(mesh)
    # The last share overlaps the one before, so that no path past the end is run.
    firsts = np.minimum(np.arange(devices) * paths, total - paths)

    def on_device(shared: Any, first: Any) -> Results:
        cut = lambda x: jax.lax.dynamic_slice_in_dim(x, first[0], paths)
        own = share._replace(program=shared[0], rows=jax.tree.map(cut, shared[1]))
        return _bound(own, counts, min(sampled, paths), first[0], is_forced)

    shared = share.program, share.rows
    each, some = sharded(on_device, shared, jnp.asarray(firsts, np.int32), mesh)
    _, order = np.unique(np.add.outer(firsts, np.arange(paths)), return_index=True)
    if len(order) < devices * paths:
        each = jax.tree.map(lambda x: x[order], each)
    return each, jax.tree.map(lambda x: x[:: len(x) // sampled][:sampled], some)


def _bound(
    job: Job, counts: tuple[int, ...], sampled: int, first: Any, is_forced: bool
) -> Results:
    trace, function, inputs = _traced(job)
    inputs = inputs if job.has_derivative else jax.lax.stop_gradient(inputs)
    check_transformed(function, inputs, is_forced)
    static, arrays = split((job.rows, job.program))
    bare = job._replace(program=None, rows=None)

    def by_xla(first: Any, *arrays: Any) -> list[Any]:
        rows, program = combined(static, arrays)
        whole = bare._replace(program=pinned(program, counts), rows=rows)
        return jax.tree.leaves(all_at_once(whole, sampled, first))

    options = job.paths, sampled, max((job.steps, *counts)), is_forced, job.group
    Paths(function, by_xla, *options).kernel()  # It may refuse.
    fallback = by_xla
    if trace.caught:  # Later, the tracers that the fields close over will be gone.
        fallback = _closed_over(by_xla, [first, *arrays], trace.caught)
        trace.forget_tracers()
    return combined(trace.outputs, Paths(function, fallback, *options)(first, *inputs))


def _closed_over(
    function: Callable[..., Any], examples: list[Any], caught: list[Any]
) -> Any:
    """The function with the tracers in `caught` as further arguments."""
    trace = Trace(function, *split(examples))
    places = [next(k for k, y in enumerate(caught) if y is x) for x in trace.caught]
    trace.forget_tracers()
    count = len(examples)
    return lambda *xs: trace(*xs[:count], *(xs[count + k] for k in places))
