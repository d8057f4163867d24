"""A job's paths by the kernel."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._checks import warn
from ...tracing import is_differentiated
from .._batch_axes import BatchAxes
from .._devices import device_count, sharded
from .._job import Job, Results, counts_in, pinned
from .._progress import progress_reports
from .._scalars import Unfit
from .._traces import CONFIG, Trace, combined, compiled, is_transforming, split
from .._xla import all_at_once
from ._call import check_custom_call, check_room, checked
from ._kernel import Kernel, PathProgram, header
from ._machine import host
from ._primitive import Paths

# Past these, XLA's loops over whole rows are sooner; see benchmarks/engine.py.
_WIDEST_STATE, _MOST_OPERATIONS = 48, 6000
# LLVM takes minutes over more.
_MOST_IF_FORCED = 60_000
# Vector registers that each number fills. Several hide the latency of a step's long chain.
_REGISTERS = 4
# A longer step has work enough in flight, and would spill more. By the count of registers.
_LONG_STEP = {16: 250, 32: 600}
_FEWEST_LANES = 4

_failures: set[str] = set()


def run_by_kernel(job: Job, sampled: int, *, is_forced: bool) -> Results:
    """An eager run gives NumPy arrays. May raise `Unfit`, before any path has run."""
    if not is_forced and job.width > _WIDEST_STATE:
        raise Unfit("a wide state")
    if jax.default_backend() != "cpu" or CONFIG.jax_disable_jit:
        raise Unfit("on an accelerator, or with jit disabled")
    _guarded("LLVM", is_forced, host)
    if is_transforming():
        return _transformed(job, counts_in(job.program), sampled, is_forced)
    if job.mesh is not None and job.mesh.is_multi_process:
        arguments = job._replace(has_failed=bool), counts_in(job.program), sampled
        return jax.device_get(compiled(_transformed, *arguments, is_forced))
    trace, inputs = Trace.of(_one_path, job.program, np.int32(0))
    axes = BatchAxes((), (0,) * (len(inputs) - 1))
    kernel = _kernel(
        trace,
        is_forced,
        axes,
        _FEWEST_LANES if job.is_brief else job.group or job.paths,
    )
    _guarded("LLVM", is_forced, lambda: kernel.library)
    with progress_reports(job.paths, "path", job.progress) as report:
        results = kernel.run(header(job.paths, sampled), inputs[:-1], job.steps, report)
    return combined(trace.outputs, checked(kernel, *results))


def _one_path(program: Any, index: Any) -> Results:
    return program(index)


def _guarded(part: str, is_forced: bool, action: Callable[[], Any]) -> Any:
    """What fails on some platform must not fail the run, which XLA can still take."""
    try:
        if part in _failures:
            raise Unfit(f"here, where {part} has failed")
        return action()
    except (Unfit, RecursionError) as error:
        raise Unfit(str(error)) from None
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip()[:200]}"
        if not is_forced and not _failures:
            warn(
                f"The native back end failed in {part} ({cause}), so XLA runs in its "
                'place, which is slower; pass backend="xla" to silence this.'
            )
        if not is_forced:
            _failures.add(part if part != "this program" else "a program")
        raise Unfit(f"here, since {part} failed ({cause})") from error


def _kernel(trace: Trace, is_forced: bool, axes: BatchAxes, paths: int) -> Kernel:
    """Each stage is kept with the trace, and so is a refusal."""

    def kept(key: Any, make: Callable[[], Any]) -> Any:
        if key not in trace.derived:
            try:
                trace.derived[key] = _guarded("this program", is_forced, make)
            except Unfit as obstacle:
                trace.derived[key] = str(obstacle)
        if isinstance(trace.derived[key], str):
            raise Unfit(trace.derived[key])
        return trace.derived[key]

    def read() -> PathProgram:
        most = _MOST_IF_FORCED if is_forced else _MOST_OPERATIONS
        sampled = trace.outputs[0].children()[1].num_leaves
        index = len(trace.closed.in_avals) - len(trace.caught) - 1
        return PathProgram(trace.closed, index, sampled, axes, most)

    program = kept((is_forced, axes), read)
    is_long = program.widest_operations > _LONG_STEP[host().registers]
    registers = _REGISTERS // (1 + is_long)
    most = registers * host().vector_bytes // program.float_bytes
    lanes = (
        1
        if paths <= 2
        else min(max(1 << (paths - 1).bit_length(), _FEWEST_LANES), most)
    )
    return kept((is_forced, axes, lanes), lambda: Kernel(program, lanes, host()))


def _transformed(
    job: Job, counts: tuple[int, ...], sampled: int, is_forced: bool
) -> Results:
    """Each device takes an equal share of the paths."""
    if is_differentiated(job.program):
        raise Unfit("a derivative")
    devices = device_count(job.mesh)
    share = job._replace(paths=math.ceil(job.paths / devices), mesh=None)
    if devices == 1:
        return _bound(share, counts, min(sampled, share.paths), np.int32(0), is_forced)
    # The last share overlaps the one before, so that no path past the end is run.
    firsts = np.minimum(np.arange(devices) * share.paths, job.paths - share.paths)

    def on_device(program: Any, first: Any) -> Results:
        own = share._replace(program=program)
        return _bound(own, counts, min(sampled, share.paths), first[0], is_forced)

    each, some = jax.jit(
        lambda: sharded(on_device, job.program, firsts.astype(np.int32), job.mesh)
    )()
    order = np.unique(np.add.outer(firsts, np.arange(share.paths)), return_index=True)[
        1
    ]
    each = (
        each
        if len(order) == devices * share.paths
        else jax.tree.map(lambda x: x[order], each)
    )
    return each, jax.tree.map(lambda x: x[:: len(x) // sampled][:sampled], some)


def _bound(
    job: Job, counts: tuple[int, ...], sampled: int, first: Any, is_forced: bool
) -> Results:
    trace, inputs = Trace.of(_one_path, job.program, np.int32(0))
    static, arrays = split(job.program)
    inputs = [*arrays, *trace.caught]
    if is_differentiated(trace.caught):
        raise Unfit("a derivative")
    if any(getattr(jax.typeof(x), "vma", None) for x in inputs):
        raise Unfit("inside a shard_map that checks which values vary")
    check_room()
    _guarded("the custom call", is_forced, check_custom_call)
    kernel = _kernel(trace, is_forced, BatchAxes((), (0,) * len(inputs)), job.paths)
    bare = job._replace(program=None)

    def by_xla(first: Any, *arrays: Any) -> list[Any]:
        program = pinned(combined(static, arrays), counts)
        return jax.tree.leaves(
            all_at_once(bare._replace(program=program), sampled, first)
        )

    def make(axes: BatchAxes, paths: int) -> Kernel | None:
        try:
            kernel = _kernel(trace, is_forced, axes, paths)
            return _guarded("LLVM", is_forced, lambda: kernel.library) and kernel
        except Unfit:
            return None

    fallback = by_xla
    if trace.caught:  # Later, the tracers that the fields close over will be gone.
        fallback = _closed_over(by_xla, [first, *arrays], trace.caught)
        trace.forget_tracers()
    shapes = kernel.shapes(header(job.paths, sampled))
    run = Paths(make, fallback, shapes, job.paths, sampled, job.steps, is_forced)
    return combined(trace.outputs, run(first, *inputs))


def _closed_over(
    function: Callable[..., Any], examples: list[Any], caught: list[Any]
) -> Any:
    """The function with the tracers in `caught` as further arguments."""
    trace = Trace(function, *split(examples))
    places = [next(k for k, y in enumerate(caught) if y is x) for x in trace.caught]
    trace.forget_tracers()
    count = len(examples)
    return lambda *xs: trace(*xs[:count], *(xs[count + k] for k in places))
