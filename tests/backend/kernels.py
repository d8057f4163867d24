"""Running any function of one path on the kernel, and the processors to run it for."""

import ctypes
import mmap
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffrax_sig.backend import Job, Lanes, map_paths
from diffrax_sig.backend._native._machine import Target, host


class Rows(eqx.Module):
    """Path i is `function(*row i of each of rows, *shared)`."""

    function: Callable[..., Any]
    rows: tuple
    shared: tuple

    def __call__(self, indices):
        one = lambda i: self.function(
            *(jnp.asarray(x)[i] for x in self.rows), *self.shared
        )
        return Lanes.of(indices).map(one)(indices), None


def by_kernel(function, *rows, shared=(), backend="native"):
    job = Job(Rows(function, rows, shared), len(rows[0]), 1, 1, 1, len(rows[0]))
    return map_paths(job, backend).each


def by_jax(function, *rows, shared=()):
    """A path at a time, so that branches and loops are as they were written."""
    each = lambda rows, shared: jax.lax.map(lambda xs: function(*xs, *shared), rows)
    return jax.device_get(jax.jit(each)(rows, shared))


class _Wide(Target):
    """The host's instructions, with as many lanes as AVX-512 is given."""

    vector_bytes = 64


def runnable_targets():
    found = {"host": host(), "wide": _Wide(*host())}
    if host().has("avx2"):
        found["avx2"] = Target(host().triple, "haswell", "+avx2,+fma")
    return found


def fenced(shape, dtype, at_end):
    """An array that touches a page which the process may neither read nor write."""
    size, page = int(np.prod(shape)) * np.dtype(dtype).itemsize, mmap.PAGESIZE
    inside = -(-size // page) * page
    memory = np.frombuffer(mmap.mmap(-1, inside + 2 * page), np.uint8)
    for offset in (0, page + inside):
        address = ctypes.c_void_p(memory.ctypes.data + offset)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    return np.ndarray(shape, dtype, memory, page + (inside - size) * at_end)


def edge_cases(dtype):
    if dtype == np.bool_:
        return np.array([False, True])
    if np.dtype(dtype).kind in "iu":
        info = np.iinfo(dtype)
        sizes = 0, 1, 2, 3, 7, info.bits - 1, info.bits, info.bits + 1, 100, info.max
        values = [*sizes, *(-x for x in sizes), info.min, info.max - 1]
        return np.array(sorted({x for x in values if info.min <= x <= info.max}), dtype)
    info = np.finfo(dtype)
    sizes = [
        0,
        info.smallest_subnormal,
        info.tiny / 4,
        info.tiny,
        1e-20,
        0.3,
        0.5,
        1,
        1.5,
    ]
    sizes += [2, 2.5, 3, 100.25, 2.0**31, 2.0**32, 2.0**63, 1e30, info.max, np.inf]
    return np.array([*sizes, *(-np.array(sizes)), np.nan], dtype)
