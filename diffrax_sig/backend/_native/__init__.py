"""The kernel: one path's whole program, compiled by LLVM to run across vector lanes.

`_reader` turns its jaxpr into a `_program` of scalars, `_emit` writes that as IR,
`_runtime` adds the threads and XLA's custom call, and `_machine` compiles the whole.
"""

from ._map import run_by_kernel

__all__ = ["run_by_kernel"]
