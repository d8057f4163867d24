"""The noise of one cell."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics import like
from ..signature._increments import (
    Increment,
    Piece,
    SpaceSpaceLevyArea,
    SwingLevyArea,
    flatten,
    increment_of,
    pieces_of,
)
from ..signature._samplers import AbstractAreaSampler, PolynomialArea
from ..signature._samplers._base import check_sampler
from ..signature._split import swing_of
from ._layout import leaves_of, scaled
from ._path import GAUSSIAN_FIELDS, check_levy_area
from ._randomness import StreamRandomness
from ._stream import Stream


class CellNoise(eqx.Module):
    """Draws independent increments of one shape and type, by index.

    A cell's normals are, in order: W, H, K, the three of its midpoint split with the
    one that sets the swing first, and the three of a cut inside a half. The area's
    random numbers come after those.
    """

    shape: PyTree[jax.ShapeDtypeStruct] = eqx.field(static=True)
    levy_area: type[Increment] = eqx.field(static=True)
    area: AbstractAreaSampler | None = None

    def __check_init__(self) -> None:
        check_levy_area(self.levy_area, self.shape)
        if self.area is not None:
            check_sampler("area", self.area)
        if self.levy_area is SpaceSpaceLevyArea:
            self.sampler.check(sum(math.prod(x.shape) for x in leaves_of(self.shape)))
        elif self.area is not None:
            raise ValueError(
                f"area= picks the sampler of A, but a {self.levy_area.__name__} holds "
                "none; pass levy_area=diffrax_sig.SpaceSpaceLevyArea too."
            )

    @property
    def sampler(self) -> AbstractAreaSampler:
        return PolynomialArea() if self.area is None else self.area

    def draw(self, stream: Stream, index: ArrayLike, h: Float[Array, ""]) -> Increment:
        return self.export(self.draw_working(stream, index, h))

    def draw_working(
        self, stream: Stream, index: ArrayLike, h: Float[Array, ""]
    ) -> Increment:
        """The increment as it is computed and joined: real, in float32 at least."""
        leaves, fields = leaves_of(self.shape), GAUSSIAN_FIELDS[self.levy_area]
        has_swing = self.levy_area is SwingLevyArea
        normals = [x.normals(stream, index, fields + has_swing) for x in leaves]
        pieces = [
            scaled(z[:fields], h.astype(leaf.dtype))
            for leaf, z in zip(leaves, normals, strict=True)
        ]
        if has_swing:
            swings = [swing_of(x, z[-1]) for x, z in zip(pieces, normals, strict=True)]
            swing = jax.tree.structure(self.shape).unflatten(swings)
            return increment_of(pieces, self.shape, swing=swing)
        if self.levy_area is SpaceSpaceLevyArea:
            X = [flatten(field) for field in zip(*normals, strict=True)]
            A = self.sampler.unit_area(X, StreamRandomness(stream, index, X[0].dtype))
            return increment_of(pieces, self.shape, A=like(h, A) * A)
        return increment_of(pieces, self.shape)

    def interior(
        self, stream: Stream, index: ArrayLike, h: Float[Array, ""]
    ) -> Iterator[tuple[Piece, list[Array], list[Array]]]:
        """For each leaf: the cell, and the normals that halve it and cut a half."""
        for leaf in leaves_of(self.shape):
            z = leaf.normals(stream, index, 9)
            yield scaled(z[:3], h.astype(leaf.dtype)), [z[4], z[3], z[5]], z[6:]

    def export(self, working: Any) -> Increment:
        """A working increment in the shapes and dtypes that the user asked for."""
        pairs = zip(leaves_of(self.shape), pieces_of(working), strict=True)
        pieces = [leaf.export(piece) for leaf, piece in pairs]
        if self.levy_area is SwingLevyArea:
            swing = jax.tree.map(like, working.swing, self.shape)
            return increment_of(pieces, self.shape, swing=swing)
        if self.levy_area is SpaceSpaceLevyArea:
            A = like(working.A, flatten([piece.W for piece in pieces]))
            return increment_of(pieces, self.shape, A=A)
        return increment_of(pieces, self.shape)
