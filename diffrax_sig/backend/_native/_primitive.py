"""A function's paths as one primitive: the kernel on a CPU, and XLA's route elsewhere.

vmap only records its axis, whose entries become further paths. A derivative binds the
primitive again, with the derivative of the path's function.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.interpreters import ad, mlir
from jaxtyping import Array

from ...tracing import jvp_of, program_primitive
from .._batch_axes import BatchAxes
from .._job import refusal
from .._scalars import Unfit
from . import _derivatives
from ._call import check_room, checked, custom_call
from ._derivatives import Flags
from ._function import PathFunction, guarded
from ._kernel import Kernel, header
from ._sums import paths_at_once, summed


@dataclasses.dataclass(frozen=True, eq=False)
class Paths:
    """All that the primitive knows. Its inputs are the first path, then the function's.

    Attributes:
        by_xla: The same function of the inputs for all paths at once, for XLA.
        sampled: How many paths give the function's sampled outputs.
        steps: A bound on each loop of steps.
        is_forced: The user asked for the kernel by name.
        group: As in `Job`.
        primal: For a tangent, what it is taken of and in which inputs.
    """

    function: PathFunction
    by_xla: Callable[..., Sequence[Array]]
    paths: int
    sampled: int
    steps: int
    is_forced: bool
    group: int = 0
    primal: tuple["Paths", Flags] | None = None

    def __call__(self, *inputs: Any) -> list[Array]:
        return _bind(*inputs, job=self, axes=BatchAxes((), (0,) * len(inputs)))

    def __repr__(self) -> str:
        return f"{self.paths} paths"

    def kernel(self, axes: BatchAxes | None = None) -> Kernel:
        """For the function's inputs under these axes of vmap. May raise `Unfit`."""
        axes = axes or BatchAxes((), (0,) * len(self.function.inputs))
        total = math.prod(axes.sizes) * self.paths
        if not 0 < total < 2**31 - 2**8:
            raise Unfit(f"{total} paths at once")
        return self.function.kernel(
            self.is_forced, axes, self.paths, self.group or total
        )

    def tangent(self, moving: Flags) -> "Paths":
        by_xla = _derivatives.tangent(self.by_xla, moving, self.function.differentiable)
        return self._with(self.function.tangent(moving), by_xla, (self, moving))

    def cotangent(self, moving: Flags, used: Flags) -> "Paths":
        # A round bound lets most counts of steps share a kernel.
        most = 4 ** math.ceil(math.log2(max(self.steps, 1)) / 2)
        by_xla = _derivatives.cotangent(self.by_xla, moving, used)
        return self._with(self.function.cotangent(moving, used, most), by_xla)

    def with_jacobian(self, moving: Flags, axes: BatchAxes) -> "Paths | None":
        """None unless one kernel can give the value and all its slopes, and sooner."""
        if (function := self.function.with_jacobian(moving)) is None:
            return None
        shapes = [x.shape for x in itertools.compress(function.inputs, moving)]
        flags = moving, self.function.differentiable
        job = self._with(
            function, _derivatives.with_jacobian(self.by_xla, *flags, shapes, 1)
        )
        try:
            return job.kernel(axes) and job
        except Unfit:
            return None

    def _with(self, function: PathFunction, by_xla: Any, primal: Any = None) -> "Paths":
        return dataclasses.replace(
            self, function=function, by_xla=by_xla, primal=primal
        )


def _shapes(*_: Any, job: Paths, axes: BatchAxes) -> list[Any]:
    function = job.function
    each = len(function.outputs) - function.sampled
    rows = [() if x else (job.paths,) for x in function.summed[:each]]
    pairs = zip(
        rows + [(job.sampled,)] * function.sampled, function.outputs, strict=True
    )
    return [
        jax.core.ShapedArray((*axes.sizes, *n, *x.shape), x.dtype) for n, x in pairs
    ]


def _by_xla(*inputs: Array, job: Paths, axes: BatchAxes) -> list[Array]:
    mask = functools.reduce(int.__or__, axes.masks)
    results = axes.mapped(job.by_xla, axes.masks)(*inputs)
    return [axes.spread(x, mask, axes.every) for x in results]


def _by_kernel(first: Any, *inputs: Any, job: Paths, axes: BatchAxes, now: bool) -> Any:
    batches, own_axes = math.prod(axes.sizes), axes._replace(masks=axes.masks[1:])
    part = dataclasses.replace(
        job, paths=paths_at_once(job.function, job.paths, batches)
    )
    now = now and part.paths == job.paths
    try:
        if axes.masks[0]:
            raise Unfit("a first path that differs under vmap")
        if not now:
            check_room()
        kernel = part.kernel(own_axes)
        guarded("LLVM", job.is_forced, lambda: kernel.library)
    except Unfit as obstacle:
        if job.is_forced and job.function.order:
            raise refusal(str(obstacle)) from obstacle.__cause__
        return _by_xla(first, *inputs, job=job, axes=axes)

    def run(skipped: Any, inputs: Sequence[Any]) -> list[Any]:
        sizes = header(part.paths, job.sampled, int(first) if now else 0, batches)
        if now:
            return checked(kernel, *kernel.run(sizes, inputs, job.steps))
        return checked(kernel, *custom_call(kernel, sizes, first + skipped, inputs))

    outputs = summed(run, job.function, inputs, own_axes, job.paths, part.paths)
    pairs = zip(outputs, _shapes(job=job, axes=axes), strict=True)
    outputs = [x.reshape(aval.shape) for x, aval in pairs]
    return jax.device_put(outputs) if now else outputs


def _lower(context: Any, *inputs: Any, **params: Any) -> Any:
    # An exported program runs in a process that does not have the kernel.
    is_export = context.module_context.lowering_parameters.for_export
    route = _by_xla if is_export else functools.partial(_by_kernel, now=False)
    return mlir.lower_fun(route)(context, *inputs, **params)


def _batch(inputs: Any, mapped: Any, *, job: Paths, axes: BatchAxes) -> Any:
    inputs, axes = axes.added(inputs, mapped)
    return _bind(*inputs, job=job, axes=axes), [0] * len(job.function.outputs)


def _jvp(primals: Any, tangents: Any, *, job: Paths, axes: BatchAxes) -> Any:
    moving = tuple(type(x) is not ad.Zero for x in tangents[1:])
    function, wanted = job.function, job.function.differentiable
    if not (job.is_forced or function.order or function.suits_derivative(moving)):
        return jvp_of(functools.partial(_by_xla, job=job, axes=axes), primals, tangents)
    own_axes = axes._replace(masks=axes.masks[1:])
    tangents = list(itertools.compress(tangents[1:], moving))
    masks, count = tuple(itertools.compress(own_axes.masks, moving)), sum(wanted)
    if not (count and tangents):
        results, changes = _bind(*primals, job=job, axes=axes), []
    elif both := job.with_jacobian(moving, own_axes):
        outputs = _bind(*primals, job=both, axes=axes)
        own = tuple(itertools.compress(function.own, moving))
        apply = lambda *xs: _derivatives.applied([*xs[:count]], [*xs[count:]], own)
        apply = axes.mapped(apply, (*[axes.every] * count, *masks))
        results, changes = outputs[count:], apply(*outputs[:count], *tangents)
    else:
        results = _bind(*primals, job=job, axes=axes)
        wider = axes._replace(masks=axes.masks + masks)
        changes = _bind(*primals, *tangents, job=job.tangent(moving), axes=wider)
    source, zero = iter(changes), lambda x: ad.Zero(jax.typeof(x).to_tangent_aval())
    pairs = zip(results, wanted, strict=True)
    return results, [next(source, zero(x)) if flag else zero(x) for x, flag in pairs]


def _transpose(cotangents: Any, first: Any, *inputs: Any, job: Paths, axes: Any) -> Any:
    """The pull-back starts from the inputs alone, so no step's values are kept for it."""
    linear = list(map(ad.is_undefined_primal, inputs))
    moving, used = linear, [type(x) is not ad.Zero for x in cotangents]
    if not any(used):
        return [None] * (1 + len(inputs))
    cotangents = list(itertools.compress(cotangents, used))
    if job.primal and not any(linear[: len(job.primal[1])]):
        job, varied = job.primal
        moving = _placed(linear[len(varied) :], varied, False)
        used = _placed(used, job.function.differentiable, False)
    zeros = lambda x: jnp.zeros(x.aval.shape, x.aval.dtype)
    point = [
        zeros(x) if ad.is_undefined_primal(x) else x for x in inputs[: len(moving)]
    ]
    masks = *axes.masks[: 1 + len(point)], *[axes.every] * len(cotangents)
    job = job.cotangent(tuple(moving), tuple(used))
    results = _bind(
        first, *point, *cotangents, job=job, axes=axes._replace(masks=masks)
    )
    pairs = zip(results, itertools.compress(axes.masks[1:], linear), strict=True)
    sums = [x.sum(axes.of(~mask)) if axes.of(~mask) else x for x, mask in pairs]
    return [None, *_placed(sums, linear, None)]


def _placed(items: Sequence[Any], flags: Sequence[bool], otherwise: Any) -> list[Any]:
    source = iter(items)
    return [next(source) if flag else otherwise for flag in flags]


_bind = program_primitive(
    "paths",
    run=functools.partial(_by_kernel, now=True),
    shapes=_shapes,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
    lowerings={"cpu": _lower, None: mlir.lower_fun(_by_xla)},
)
