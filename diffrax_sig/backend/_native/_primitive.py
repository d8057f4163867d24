"""A job's paths as one primitive, which is the kernel on a CPU and XLA's route elsewhere.

vmap only records its axis, whose entries become further paths. A derivative is XLA's.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.interpreters import ad, mlir
from jaxtyping import Array

from ...tracing import program_primitive
from .._batch_axes import BatchAxes
from .._job import refusal
from ._call import checked, custom_call
from ._kernel import Kernel, header


@dataclasses.dataclass(frozen=True, eq=False)
class Paths:
    """All that the primitive knows. Its inputs are the first path, then the program's.

    Attributes:
        kernel: Makes the kernel for some axes of vmap and a number of paths, if it can.
        by_xla: The same function of the inputs, for XLA.
        is_forced: The user asked for the kernel by name.
    """

    kernel: Callable[[BatchAxes, int], Kernel | None]
    by_xla: Callable[..., Sequence[Array]]
    shapes: list[tuple[tuple[int, ...], np.dtype]]
    paths: int
    sampled: int
    steps: int
    is_forced: bool

    def __call__(self, *inputs: Any) -> list[Array]:
        return _bind(*inputs, job=self, axes=BatchAxes((), (0,) * len(inputs)))

    def __repr__(self) -> str:
        return f"{self.paths} paths"


def _shapes(*_: Any, job: Paths, axes: BatchAxes) -> list[Any]:
    return [
        jax.core.ShapedArray((*axes.sizes, *shape), dtype)
        for shape, dtype in job.shapes
    ]


def _by_xla(*inputs: Array, job: Paths, axes: BatchAxes) -> list[Array]:
    return list(axes.mapped(job.by_xla, axes.masks)(*inputs))


def _by_kernel(first: Any, *inputs: Any, job: Paths, axes: BatchAxes, now: bool) -> Any:
    batches = math.prod(axes.sizes)
    fits = not axes.masks[0] and 0 < batches * job.paths < 2**31 - 2**8
    kernel = fits and job.kernel(
        axes._replace(masks=axes.masks[1:]), batches * job.paths
    )
    if not kernel:
        return _by_xla(first, *inputs, job=job, axes=axes)
    sizes = header(job.paths, job.sampled, int(first) if now else 0, batches)
    if now:
        outputs, code = kernel.run(sizes, inputs, job.steps)
    else:
        outputs, code = custom_call(kernel, sizes, first, inputs)
    pairs = zip(
        checked(kernel, outputs, code), _shapes(job=job, axes=axes), strict=True
    )
    outputs = [x.reshape(aval.shape) for x, aval in pairs]
    return jax.device_put(outputs) if now else outputs


def _lower(context: Any, *inputs: Any, **params: Any) -> Any:
    # An exported program runs in a process that does not have the kernel.
    is_export = context.module_context.lowering_parameters.for_export
    route = _by_xla if is_export else functools.partial(_by_kernel, now=False)
    return mlir.lower_fun(route)(context, *inputs, **params)


def _batch(inputs: Any, mapped: Any, *, job: Paths, axes: BatchAxes) -> Any:
    inputs, axes = axes.added(inputs, mapped)
    return _bind(*inputs, job=job, axes=axes), [0] * len(job.shapes)


def _jvp(primals: Any, tangents: Any, *, job: Paths, axes: BatchAxes) -> Any:
    if job.is_forced:
        raise refusal("a derivative")
    moving = [k for k, x in enumerate(tangents) if type(x) is not ad.Zero]

    def run(*varied: Array) -> list[Array]:
        inputs = dict(enumerate(primals)) | dict(zip(moving, varied, strict=True))
        return _by_xla(*inputs.values(), job=job, axes=axes)

    point, direction = ([xs[k] for k in moving] for xs in (primals, tangents))
    results, changes = jax.jvp(run, point, direction)
    is_exact = lambda x: x.dtype == jax.dtypes.float0
    return results, [ad.Zero(jax.typeof(x)) if is_exact(x) else x for x in changes]


_bind = program_primitive(
    "paths",
    run=functools.partial(_by_kernel, now=True),
    shapes=_shapes,
    batch=_batch,
    jvp=_jvp,
    lowerings={"cpu": _lower, None: mlir.lower_fun(_by_xla)},
)
