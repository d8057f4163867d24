"""The kernel: one path's whole program, compiled by LLVM to run across vector lanes.

`_reader` turns its jaxpr into a `_program` of scalars, `_emit` writes that as IR,
`_runtime` adds the threads and XLA's custom call, and `_machine` compiles the whole.
"""

from ._map import check_platform, run_by_kernel
from ._rows import Rows

__all__ = ["Rows", "check_platform", "run_by_kernel"]
