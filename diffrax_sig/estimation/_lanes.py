"""Which points a job's index stands for.

An index is a strand: consecutive points of one scramble, which are summed as they come.
The kernel's lanes take a strand each, a point at a time. XLA takes a few points of each of
a batch of strands together. Sample i is point i // 16 of scramble i % 16.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, UInt32

from ..backend import Lanes, block_max, default_batch_size
from ..brownian import Points, Stream
from ._moments import SCRAMBLES

_MOST_LANES = 2**16
_MOST_SAMPLES_HELD = 2**22
# The points that XLA takes of a strand together, and so the fewest that one has.
DEPTH = 8


def count_lanes(width: int, outputs: int, most: int = _MOST_LANES) -> int:
    """The samples of XLA's batch: a power of two, so that each scramble's are even."""
    most = min(2 * default_batch_size(width), _MOST_SAMPLES_HELD // outputs, most)
    return max(SCRAMBLES, 1 << (max(most, 1).bit_length() - 1))


class Strands(NamedTuple):
    """One strand or a batch. A bundle is a strand of each scramble, over the same points.

    A turn's samples have the axes [scramble, depth, bundle].
    """

    scrambles: UInt32[Array, " scrambles"]
    bundles: Int[Array, " bundles"]
    depth: int
    lanes: Lanes

    @staticmethod
    def of(indices: Int[Array, "*strands"], depth: int) -> "Strands":
        """Their job's `group` must be a bundle."""
        bundles = jax.lax.div(indices, np.int32(SCRAMBLES))
        if indices.ndim:
            scrambles = jnp.arange(SCRAMBLES, dtype=np.uint32)
            return Strands(
                scrambles, bundles[::SCRAMBLES], depth, Lanes(depth * len(indices))
            )
        scramble = (indices & (SCRAMBLES - 1)).astype(np.uint32)
        return Strands(scramble[None], block_max(bundles)[None], 1, Lanes(None))

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.scrambles.size, self.depth, self.bundles.size

    def place(self, bundles: Int[Array, ""] | int) -> tuple[Array, Array]:
        """With so many bundles a task: the batch's task, and their places in it."""
        bundles = jnp.int32(bundles)
        return jax.lax.div(self.bundles[0], bundles), jax.lax.rem(self.bundles, bundles)

    def points(
        self, stream: Stream, firsts: Int[Array, " bundles"], turn: Int[Array, ""] | int
    ) -> Points:
        ahead = np.arange(self.depth, dtype=np.int32)[:, None] + turn * self.depth
        indices = (firsts[None] + ahead).astype(np.uint32).ravel()
        return Points(stream, self.scrambles, indices, indices[-1])

    def numbers(self, points: Points) -> UInt32[Array, "*lanes"]:
        """Those of the samples."""
        numbers = points.indices[None] * np.uint32(SCRAMBLES) + self.scrambles[:, None]
        return numbers.reshape(self.lanes.count or ())

    def arranged(self, x: Array) -> Array:
        """A value of each lane, with the axes of a turn's samples."""
        return x.reshape(self.shape + x.shape[bool(self.lanes.count) :])

    def results(self, tree: PyTree[Array]) -> PyTree[Array]:
        """From the axes [scramble, bundle] to those of the indices."""
        if self.lanes.count is None:
            return jax.tree.map(lambda x: x.reshape(x.shape[2:]), tree)
        return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), tree)
