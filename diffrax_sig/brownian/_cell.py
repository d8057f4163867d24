"""The noise of one cell."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics import like
from ..signature import (
    AbstractAreaSampler,
    Increment,
    Piece,
    PolynomialArea,
    SpaceSpaceLevyArea,
    SwingLevyArea,
    check_sampler,
    flatten,
    increment_of,
    pieces_of,
    swing_of,
    wedge,
)
from ._layout import Leaf, leaves_of, scaled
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
            self.sampler.check(self.coordinates)
        elif self.area is not None:
            raise ValueError(
                f"area= picks the sampler of A, but a {self.levy_area.__name__} holds "
                "none; pass levy_area=diffrax_sig.SpaceSpaceLevyArea too."
            )

    @property
    def sampler(self) -> AbstractAreaSampler:
        return PolynomialArea() if self.area is None else self.area

    @property
    def coordinates(self) -> int:
        """How many real Brownian motions there are."""
        return sum(x.size for x in leaves_of(self.shape))

    @property
    def fields(self) -> int:
        """How many normals each takes, apart from those of the area."""
        return GAUSSIAN_FIELDS[self.levy_area] + (self.levy_area is SwingLevyArea)

    def draw(self, stream: Stream, index: ArrayLike, h: Float[Array, ""]) -> Increment:
        return self.export(self.draw_working(stream, index, h))

    def draw_working(
        self, stream: Stream, index: ArrayLike, h: Float[Array, ""]
    ) -> Increment:
        """The increment as it is computed and joined: real, in float32 at least."""
        normals = [x.normals(stream, index, self.fields) for x in leaves_of(self.shape)]
        area = None
        if self.levy_area is SpaceSpaceLevyArea:
            X = [flatten(field) for field in zip(*normals, strict=True)]
            area = self.unit_area(X, stream, index)
        return self._working(normals, h, area)

    def unit_area(self, X: Sequence[Array], stream: Stream, index: ArrayLike) -> Array:
        """The sampler's A over a unit interval, from the normals of W, H and K."""
        return self.sampler.unit_area(X, StreamRandomness(stream, index, X[0].dtype))

    def of_normals(
        self,
        normals: Sequence[Float[Array, "coordinates ..."]],
        h: Float[Array, ""],
        unit_area: Float[Array, "coordinates coordinates ..."] | None = None,
    ) -> Increment:
        """An increment from normals that are already drawn. A last axis of lanes stays.

        If no area is given, A = √1.5 H∧W. That has the right variance, which is enough
        for weak order 2, and adds no coordinate for Sobol points to cover.
        """
        leaves = leaves_of(self.shape)

        def part(leaf: Leaf, z: Array) -> Array:
            rows = z[leaf.offset : leaf.offset + leaf.size]
            return rows.reshape(leaf.shape + z.shape[1:]).astype(leaf.dtype)

        if self.levy_area is SpaceSpaceLevyArea:
            if unit_area is None:
                unit_area = wedge(normals[1], normals[0]) * 8**-0.5
            unit_area = unit_area.astype(np.result_type(*(x.dtype for x in leaves)))
        by_leaf = [[part(leaf, z) for z in normals] for leaf in leaves]
        return self.export(self._working(by_leaf, h, unit_area))

    def _working(
        self, normals: list[list[Array]], h: Array, unit_area: Array | None
    ) -> Increment:
        gaussian = GAUSSIAN_FIELDS[self.levy_area]
        pieces = [scaled(z[:gaussian], like(h, z[0])) for z in normals]
        if self.levy_area is SwingLevyArea:
            swings = [swing_of(x, z[-1]) for x, z in zip(pieces, normals, strict=True)]
            swing = jax.tree.structure(self.shape).unflatten(swings)
            return increment_of(pieces, self.shape, swing=swing)
        if unit_area is not None:
            return increment_of(pieces, self.shape, A=like(h, unit_area) * unit_area)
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
