"""Running one path's program across many paths."""

from ._devices import device_count, device_mesh, sharded
from ._progress import progress_bar
from ._scalars import Cells, from_cells, to_cells, well_scaled
from ._xla import BARRIERS_LAST, LaneStep, Unrolled, in_one_piece, store, stored, unroll

__all__ = [
    "BARRIERS_LAST",
    "Cells",
    "LaneStep",
    "Unrolled",
    "device_count",
    "device_mesh",
    "from_cells",
    "in_one_piece",
    "progress_bar",
    "sharded",
    "store",
    "stored",
    "to_cells",
    "unroll",
    "well_scaled",
]
