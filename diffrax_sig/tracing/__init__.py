"""What a traced function shows. Only this folder and `backend` see a jaxpr."""

from ._arguments import Key, combined, settings, split, varying_axes
from ._builder import any_noise
from ._closure import without_closure
from ._dependence import depends_on, is_coordinatewise
from ._likeness import Likeness, error_messages
from ._linear import linear_map
from ._operations import ELEMENTWISE, MOVES, as_matrices, is_index, scatter
from ._poles import divisors_in_time
from ._primitive import program_primitive
from ._random_words import count_words, with_words
from ._reading import (
    FieldReading,
    find_jump_times,
    find_jump_tracers,
    may_jump,
    read_field,
)
from ._roots import with_flat_roots
from ._sparsity import sparsity
from ._traced import Traced, TracedFunction
from ._transforms import (
    differentiated,
    jvp_of,
    varying,
    warn_if_differentiated,
    with_varied,
)
from ._walker import (
    bind,
    called,
    equations,
    free_variables,
    opened,
    programs_in,
    rewritten,
    scan_sizes,
    uses_reference,
    walk,
)

__all__ = [
    "ELEMENTWISE",
    "MOVES",
    "FieldReading",
    "Key",
    "Likeness",
    "Traced",
    "TracedFunction",
    "any_noise",
    "as_matrices",
    "bind",
    "called",
    "combined",
    "count_words",
    "depends_on",
    "differentiated",
    "divisors_in_time",
    "equations",
    "error_messages",
    "find_jump_times",
    "find_jump_tracers",
    "free_variables",
    "is_coordinatewise",
    "is_index",
    "jvp_of",
    "linear_map",
    "may_jump",
    "opened",
    "program_primitive",
    "programs_in",
    "read_field",
    "rewritten",
    "scan_sizes",
    "scatter",
    "settings",
    "sparsity",
    "split",
    "uses_reference",
    "varying",
    "varying_axes",
    "walk",
    "warn_if_differentiated",
    "with_flat_roots",
    "with_varied",
    "with_words",
    "without_closure",
]
