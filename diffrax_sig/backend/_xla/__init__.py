"""The back end that XLA compiles."""

from ._arrays import stored
from ._lanes import LaneStep
from ._storing import BARRIERS_LAST, store
from ._unrolled import Unrolled, in_one_piece, unroll

__all__ = [
    "BARRIERS_LAST",
    "LaneStep",
    "Unrolled",
    "in_one_piece",
    "store",
    "stored",
    "unroll",
]
