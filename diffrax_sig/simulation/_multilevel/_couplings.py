"""How a coarse step and its two fine steps share their noise.

The levels' means telescope only if a coarse increment has the law of a single cell of
twice the length. docs/mlmc.md says where each coupling achieves that.
"""

import abc
import math
from typing import Any, ClassVar, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics import add, combine, like, sign
from ...brownian._cell import CellNoise
from ...brownian._layout import leaves_of
from ...brownian._stream import Stream
from ...signature._chen import join, scale_fields
from ...signature._increments import (
    Increment,
    Piece,
    SpaceSpaceLevyArea,
    SwingLevyArea,
    flatten,
    increment_of,
    pieces_of,
    wedge,
)

CouplingName = Literal["plain", "antithetic", "four-way"]
Index = Int[Array, ""]
Length = Float[Array, ""]


class Coupled(NamedTuple):
    """The increments of each fine path's two steps, and of each coarse path's one."""

    first: list[Increment]
    second: list[Increment]
    coarse: list[Increment]


class AbstractCoupling(eqx.Module):
    noise: CellNoise

    name: ClassVar[CouplingName]

    @property
    @abc.abstractmethod
    def paths(self) -> tuple[int, int]:
        """How many fine and coarse paths make one sample."""

    @property
    def size(self) -> int:
        """The numbers in an increment's largest field."""
        coordinates = sum(math.prod(x.shape) for x in leaves_of(self.noise.shape))
        return coordinates ** (2 if self.noise.levy_area is SpaceSpaceLevyArea else 1)

    @abc.abstractmethod
    def couple(self, stream: Stream, early: Index, late: Index, h: Length) -> Coupled:
        """The noise of two steps of length h."""

    def cell(self, stream: Stream, index: Index, h: Length) -> Increment:
        """The noise of one step on the coarsest level."""
        return self.noise.draw(stream, index, h)


class Plain(AbstractCoupling):
    """The coarse increment is the Chen product of the fine ones."""

    name = "plain"

    @property
    def paths(self) -> tuple[int, int]:
        return 1, 1

    def couple(self, stream: Stream, early: Index, late: Index, h: Length) -> Coupled:
        first, second = self.cell(stream, early, h), self.cell(stream, late, h)
        return Coupled([first], [second], [_joined(first, second)])


class Antithetic(AbstractCoupling):
    """A twin takes each coarse step's increments in the opposite order.

    That negates every area, whose first-order effect cancels in the pair's mean. The
    coarse path needs a twin only if the solver reads more than W.
    """

    name = "antithetic"

    @property
    def paths(self) -> tuple[int, int]:
        return 2, 1 if self.noise.levy_area is diffrax.BrownianIncrement else 2

    def couple(self, stream: Stream, early: Index, late: Index, h: Length) -> Coupled:
        first, second = self.cell(stream, early, h), self.cell(stream, late, h)
        whole = _joined(first, second)
        twin = lambda increment: scale_fields(increment, ("H", "A"), -1)
        coarse = [whole, twin(whole)][: self.paths[1]]
        return Coupled([first, twin(second)], [second, twin(first)], coarse)


class FourWay(AbstractCoupling):
    """Every step of length h has the area X∧W, with X ~ N(0, h/8) independent of W.

    The fine twins swap the two steps' X. The coarse twins take (W1 − W2)/4 + X1 and
    (W1 − W2)/4 + X2, which have the right law. Both pairs have the same mean area.
    """

    name = "four-way"

    @property
    def paths(self) -> tuple[int, int]:
        return 2, 2

    def cell(self, stream: Stream, index: Index, h: Length) -> Increment:
        return self._increment(h, *self._draw(stream, index, h))

    def couple(self, stream: Stream, early: Index, late: Index, h: Length) -> Coupled:
        (W1, X1), (W2, X2) = self._draw(stream, early, h), self._draw(stream, late, h)
        W, bridge = add(W1, W2), combine((1 / 4, W1), (-1 / 4, W2))
        return Coupled(
            [self._increment(h, W1, X) for X in (X1, X2)],
            [self._increment(h, W2, X) for X in (X2, X1)],
            [self._increment(2 * h, W, add(bridge, X)) for X in (X1, X2)],
        )

    def _draw(self, stream: Stream, index: Index, h: Length) -> tuple[Any, Any]:
        normals = [x.normals(stream, index, 2) for x in leaves_of(self.noise.shape)]
        for_W, for_X = map(list, zip(*normals, strict=True))
        root = jnp.sqrt(h)
        return combine((root, for_W)), combine((root / math.sqrt(8), for_X))

    def _increment(self, h: Length, W: list[Array], X: list[Array]) -> Increment:
        # StrangLogODE reads no K, and needs of H only its variance h/12 given W.
        pieces = [
            Piece(like(h, w), w, math.sqrt(2 / 3) * x, jnp.zeros_like(w))
            for w, x in zip(W, X, strict=True)
        ]
        return increment_of(pieces, self.noise.shape, A=wedge(flatten(X), flatten(W)))


def _joined(first: Any, second: Any) -> Increment:
    whole = join(first, second)
    if not isinstance(first, SwingLevyArea):
        return whole
    swing = jax.tree.map(lambda a, b: sign(a - b), first.H, second.H)
    return increment_of(pieces_of(whole), whole.W, swing=swing)
