"""Which points the lanes of a numbered batch take."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..backend import default_batch_size
from ..brownian import Points, Stream
from ._jumps import LEAST_LANES
from ._moments import SCRAMBLES
from ._payoff import FlatPayoff

_MOST_LANES = 2**16
_MOST_SAMPLES_HELD = 2**22


def count_lanes(
    width: int, outputs: int, payoff: FlatPayoff, most: int = _MOST_LANES
) -> int:
    """A power of two, so that each scramble's share of a batch is evenly spread."""
    most = min(2 * default_batch_size(width), _MOST_SAMPLES_HELD // outputs, most)
    least = LEAST_LANES if payoff.differenced else SCRAMBLES
    return max(least, 1 << (max(most, 1).bit_length() - 1))


def points_of(
    stream: Stream, number: Int[Array, ""], lanes: int, scrambles: int = SCRAMBLES
) -> Points:
    """The lanes hold the scrambles one after another, each with its next points."""
    each = lanes // scrambles
    first = number.astype(np.uint32) * np.uint32(each)
    indices = first + np.arange(each, dtype=np.uint32)
    return Points(stream, jnp.arange(scrambles, dtype=np.uint32), indices, indices[-1])
