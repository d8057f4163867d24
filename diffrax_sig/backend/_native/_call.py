"""Calling a kernel from a program of XLA's."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batch_axes import BatchAxes
from .._scalars import Unfit
from ._expansions import is_key
from ._kernel import Kernel, PathProgram, header
from ._machine import Library, host
from ._runtime import OUT_OF_MEMORY

# XLA cannot forget a target, and may call it at any time, so its code is kept for good.
_MOST_REGISTERED = 1024
_registered: dict[str, Library] = {}


def check_room() -> None:
    if len(_registered) >= _MOST_REGISTERED:
        raise Unfit(f"more than {_MOST_REGISTERED} different programs under jit")


def custom_call(
    kernel: Kernel, sizes: np.ndarray, first: Any, inputs: Sequence[Array]
) -> Any:
    """As `Kernel.run`, from the path `first` on."""
    if kernel.name not in _registered:
        capsule = jax.ffi.pycapsule(kernel.library.handler)
        jax.ffi.register_ffi_target(kernel.name, capsule, platform="cpu")
        _registered[kernel.name] = kernel.library
    shapes = [jax.ShapeDtypeStruct(*x) for x in (*kernel.shapes(sizes), ((), np.int32))]
    call = jax.ffi.ffi_call(kernel.name, shapes)
    words = lambda x: jax.random.key_data(x) if is_key(x) else x
    inputs = list(map(words, inputs))
    *outputs, code = call(jnp.append(sizes[:-1], first), *inputs, *kernel.data)
    return outputs, code


def checked(kernel: Kernel, outputs: list[Any], code: Any) -> list[Any]:
    """The outputs, or the error that stopped the kernel."""
    if isinstance(code, int) and code == OUT_OF_MEMORY:
        raise MemoryError("There is not enough memory for a block of paths; save less.")
    if not kernel.messages or (isinstance(code, int) and not code):
        return outputs
    index = jnp.maximum(code - 1, 0)
    return eqx.branched_error_if(
        jax.device_put(outputs), code > 0, index, kernel.messages
    )


@functools.cache
def check_custom_call() -> None:
    """Run a known kernel through XLA, whose interface may change with JAX's version."""
    with jax.core.eval_context():
        closed = jax.make_jaxpr(jax.lax.add)(np.int32(0), np.int32(0))
        kernel = Kernel(
            PathProgram(closed, 0, None, BatchAxes((), (0,)), 100), 1, host()
        )
        run = lambda x: custom_call(kernel, header(3, 1), np.int32(1), [x])
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            (found,), code = jax.jit(run)(np.int32(40))
        if np.asarray(found).tolist() != [41, 42, 43] or int(code):
            raise RuntimeError("a test kernel gave wrong numbers")
