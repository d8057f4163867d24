"""What a traced function shows. No other folder sees a jaxpr."""

from ._dependence import depends_on, is_coordinatewise
from ._fingerprint import fingerprint
from ._graph import any_noise
from ._linear import linear_map
from ._poles import divisors_in_time
from ._reading import FieldReading, find_jump_times, find_jump_tracers, read_field
from ._roots import with_flat_roots
from ._scalars import (
    BARRIERS_LAST,
    Cells,
    Unrolled,
    from_cells,
    in_one_piece,
    moderate,
    store,
    stored,
    to_cells,
    unroll,
)
from ._sparsity import sparsity
from ._transforms import is_transformed, varying, warn_if_differentiated

__all__ = [
    "BARRIERS_LAST",
    "Cells",
    "FieldReading",
    "Unrolled",
    "any_noise",
    "depends_on",
    "divisors_in_time",
    "find_jump_times",
    "find_jump_tracers",
    "fingerprint",
    "from_cells",
    "in_one_piece",
    "is_coordinatewise",
    "is_transformed",
    "linear_map",
    "moderate",
    "read_field",
    "sparsity",
    "store",
    "stored",
    "to_cells",
    "unroll",
    "varying",
    "warn_if_differentiated",
    "with_flat_roots",
]
