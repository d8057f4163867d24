"""Sorting small whole numbers. XLA compares them, and the kernel counts them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._numerics import at
from ._job import Backend, Job
from ._map import map_paths
from ._markers import in_memory, unwritten
from ._xla import with_row

Numbers = Int[Array, " count"]


def stable_order(codes: Numbers, bits: int, backend: Backend | None) -> Numbers:
    """The argsort of codes of so many bits, in a type with room for an index as well."""
    program, count = _Sort(codes, 2**bits), len(codes)
    job = Job(program, 1, count, 1, count, 1, has_derivative=False)
    return map_paths(job, backend).each[0]


class _Sort(NamedTuple):
    codes: Numbers
    kinds: int

    def __call__(self, indices: Array) -> tuple[Array, None]:
        return self._compared()[None] if indices.ndim else self._counted(), None

    def _compared(self) -> Numbers:
        """One array of integers is several times sooner than one with a key."""
        codes, shift = self.codes, (len(self.codes) - 1).bit_length()
        packed = jnp.sort(codes << shift | jnp.arange(len(codes), dtype=codes.dtype))
        return (packed & (2**shift - 1)).astype(np.int32)

    def _counted(self) -> Numbers:
        loop = lambda n, *rest: lax.fori_loop(np.int32(0), np.int32(n), *rest)
        codes, count = self.codes.astype(np.int32), len(self.codes)

        def tally(k: Array, counts: Array) -> Array:
            return with_row(counts, at(counts, code := at(codes, k)) + 1, code)

        def add_up(code: Array, x: Any) -> Any:
            total = x[1] + at(x[0], code)
            return with_row(x[0], x[1], code), total

        def place(k: Array, x: Any) -> Any:
            free = at(x[0], code := at(codes, k))
            order = with_row(x[1], k.astype(np.int32), free)
            return with_row(x[0], free + 1, code), order

        counts = loop(count, tally, in_memory(jnp.zeros(self.kinds, np.int32)))
        firsts, _ = loop(self.kinds, add_up, (counts, jnp.int32(0)))
        return loop(count, place, (firsts, unwritten(jnp.int32(0), count)))[1]
