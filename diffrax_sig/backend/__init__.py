"""Running one path's program across many paths."""

from ._by_value import Plans, contents
from ._devices import device_count, device_mesh, sharded
from ._draws import draws
from ._job import Backend, Count, Job, check_backend
from ._lanes import SAMPLED_PATHS, Lanes
from ._map import Mapped, by_kernel, map_paths
from ._markers import block_max, in_memory, seldom, unwritten, well_scaled
from ._path_loop import Turn, path_loop
from ._progress import progress_bar
from ._random import (
    COORDINATE_BITS,
    Request,
    centred,
    minus_log2,
    quantile,
    threefry,
    to_normal,
)
from ._repeat import repeat_while
from ._scalars import from_cells
from ._sorting import stable_order
from ._traces import (
    Recent,
    compiled,
    is_staging,
    is_transforming,
    on_device,
    traced_once,
)
from ._vmap import vmap
from ._xla import (
    Unrolled,
    default_batch_size,
    even_batch_size,
    store,
    stored,
    unroll,
    with_row,
)

__all__ = [
    "COORDINATE_BITS",
    "SAMPLED_PATHS",
    "Backend",
    "Count",
    "Job",
    "Lanes",
    "Mapped",
    "Plans",
    "Recent",
    "Request",
    "Turn",
    "Unrolled",
    "block_max",
    "by_kernel",
    "centred",
    "check_backend",
    "compiled",
    "contents",
    "default_batch_size",
    "device_count",
    "device_mesh",
    "draws",
    "even_batch_size",
    "from_cells",
    "in_memory",
    "is_staging",
    "is_transforming",
    "map_paths",
    "minus_log2",
    "on_device",
    "path_loop",
    "progress_bar",
    "quantile",
    "repeat_while",
    "seldom",
    "sharded",
    "stable_order",
    "store",
    "stored",
    "threefry",
    "to_normal",
    "traced_once",
    "unroll",
    "unwritten",
    "vmap",
    "well_scaled",
    "with_row",
]
