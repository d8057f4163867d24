"""Running a small function of one path as scalars, each a vector over the paths.

Under vmap a state of shape (3,) has a short last axis, which defeats vectorisation.
So `_interpret` reads the function's jaxpr into a `_graph` of scalar operations, `_emit`
writes that out over whole vectors of paths, and `_primitive` delays both until JAX has
taken every derivative.
"""

from ._arrays import stored
from ._cells import Cells, from_cells, to_cells
from ._interpret import moderate
from ._kernels import BARRIERS_LAST, store
from ._primitive import Unrolled, in_one_piece, unroll

__all__ = [
    "BARRIERS_LAST",
    "Cells",
    "Unrolled",
    "from_cells",
    "in_one_piece",
    "moderate",
    "store",
    "stored",
    "to_cells",
    "unroll",
]
