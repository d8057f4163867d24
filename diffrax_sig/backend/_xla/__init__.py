"""The back end that XLA compiles."""

from ._arrays import stored
from ._batches import (
    default_batch_size,
    even_batch_size,
    with_row,
)
from ._draws import draws_by_xla
from ._lanes import LaneStep
from ._map import all_at_once, run_by_xla
from ._storing import store
from ._unrolled import Unrolled, unroll

__all__ = [
    "LaneStep",
    "Unrolled",
    "all_at_once",
    "default_batch_size",
    "draws_by_xla",
    "even_batch_size",
    "run_by_xla",
    "store",
    "stored",
    "unroll",
    "with_row",
]
