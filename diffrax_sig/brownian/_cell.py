"""The noise of one cell."""

from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..signature._increments import Increment, Piece, SwingLevyArea, increment_of
from ..signature._split import swing_of
from ._layout import leaves_of, scaled
from ._path import GAUSSIAN_FIELDS, check_levy_area
from ._stream import Stream


class CellNoise(eqx.Module):
    """Draws independent increments of one shape and type, by index.

    A cell's normals are, in order: W, H, K, the three of its midpoint split with the
    one that sets the swing first, and the three of a cut inside a half.
    """

    shape: PyTree[jax.ShapeDtypeStruct] = eqx.field(static=True)
    levy_area: type[Increment] = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_levy_area(self.levy_area, self.shape)

    def draw(self, stream: Stream, index: ArrayLike, h: Float[Array, ""]) -> Increment:
        leaves = leaves_of(self.shape)
        if self.levy_area is not SwingLevyArea:
            fields = GAUSSIAN_FIELDS[self.levy_area]
            return self.export([x.fresh(stream, index, h, fields) for x in leaves])
        pieces, swings = [], []
        for leaf in leaves:
            *normals, for_swing = leaf.normals(stream, index, 4)
            pieces.append(scaled(normals, h.astype(leaf.dtype)))
            swings.append(swing_of(pieces[-1], for_swing))
        return self.export(pieces, swings)

    def interior(
        self, stream: Stream, index: ArrayLike, h: Float[Array, ""]
    ) -> Iterator[tuple[Piece, list[Array], list[Array]]]:
        """For each leaf: the cell, and the normals that halve it and cut a half."""
        for leaf in leaves_of(self.shape):
            z = leaf.normals(stream, index, 9)
            yield scaled(z[:3], h.astype(leaf.dtype)), [z[4], z[3], z[5]], z[6:]

    def export(
        self, pieces: Sequence[Piece], swings: Sequence[Array] | None = None
    ) -> Increment:
        leaves = leaves_of(self.shape)
        pieces = [x.export(piece) for x, piece in zip(leaves, pieces, strict=True)]
        if swings is None:
            return increment_of(pieces, self.shape)
        swings = [n.astype(x.struct.dtype) for x, n in zip(leaves, swings, strict=True)]
        swing = jax.tree.structure(self.shape).unflatten(swings)
        return increment_of(pieces, self.shape, swing=swing)
