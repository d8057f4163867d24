"""A step's noise, taken a part at a time as events cut the step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._numerics import safe_sqrt, select, sign
from ..signature import (
    Increment,
    Piece,
    cut,
    flatten,
    increment_of,
    join,
    pieces_of,
    wedge,
)
from ._sources import Noises
from ._views import OneStep

Time = Float[Array, ""]
# Gives so many arrays of standard normals, with one for each Brownian motion.
Normals = Callable[[int], list[Noises]]


class HalvedStep(OneStep):
    """A step whose halves a finer solve takes, so that both solves cut the same cells.

    If `second` is empty, `first` is the whole.
    """

    first: Any
    second: Any

    def __init__(self, step: OneStep, first: Increment, second: Increment):
        super().__init__(step.t0, step.t1, step.increment)
        self.first, self.second = first, second


class Remainder(NamedTuple):
    """The noise up to the step's end: one piece, or two that meet at `middle`."""

    near: Piece
    far: Piece | None = None
    middle: Time | None = None


@dataclasses.dataclass(frozen=True)
class Parts:
    """The parts of [t0, t1] on this path. They always add up to the step's own W.

    Attributes:
        must_cut: Even a path that answers any interval is read once, and then cut.
    """

    path: diffrax.AbstractBrownianPath
    t0: Time
    t1: Time
    must_cut: bool

    @functools.cached_property
    def whole(self) -> Any:
        return self.path.evaluate(self.t0, self.t1, use_levy=True)

    def start(self) -> Remainder | None:
        if isinstance(self.path, HalvedStep):
            near, far = map(self._flat, (self.path.first, self.path.second))
            middle = jnp.where(far.dt > 0, (self.t0 + self.t1) / 2, self.t1)
            return Remainder(near, far, middle)
        if self.must_cut or isinstance(self.path, OneStep):
            return Remainder(self._flat(self.whole))
        return None

    def take(
        self, rest: Remainder | None, t0: Time, t1: Time, normals: Normals
    ) -> tuple[diffrax.AbstractBrownianPath, Remainder | None]:
        """A path for [t0, t1], where `rest` starts at t0, and what is then left."""
        if rest is None:
            return self.path, None
        near, far, middle = rest

        def divided(piece: Piece, start: Time, end: Time) -> tuple[Piece, Piece]:
            ratios = (t1 - start) / (end - start), (end - t1) / (end - start)
            return cut(piece, *ratios, normals(_count_fields(piece)))

        if far is None or middle is None:
            part, near = jax.lax.cond(
                t1 < self.t1,
                lambda: divided(near, t0, self.t1),
                lambda: (near, _empty(near)),
            )
        else:
            is_near, empty = t1 <= middle, _empty(near)
            before, *cell = select(
                is_near, (empty, near, t0, middle), (near, far, middle, self.t1)
            )
            part, near = divided(*cell)
            part = _joined(before, part)
            far, middle = select(is_near, (far, middle), (empty, self.t1))
        return OneStep(t0, t1, self._increment(part)), Remainder(near, far, middle)

    def returned(
        self, rest: Remainder, W: Noises, t: Time, normals: Normals
    ) -> Remainder:
        """With W from t on put back before `rest`. The areas are drawn anew."""
        near, far, _ = rest
        W, h = W + near.W + (0 if far is None else far.W), self.t1 - t
        draws = zip(normals(_count_fields(near) - 1), (12, 720), strict=False)
        piece = Piece(h, W, *(z * safe_sqrt(h / n) for z, n in draws))
        return Remainder(piece, *([] if far is None else [_empty(far), self.t1]))

    def _flat(self, increment: Any) -> Piece:
        # A coupling of areas may leave K at 0, and a cut must not be conditioned on that.
        names = "WH" if hasattr(increment, "A") else "WHK"
        fields = (
            flatten(getattr(increment, x)) for x in names if hasattr(increment, x)
        )
        return Piece(pieces_of(increment)[0].dt, *fields)

    def _increment(self, piece: Piece) -> Increment:
        """Of the step's own type. A swing and an area have their moments, but no more."""
        whole, extra = self.whole, {}
        shaped = ravel_pytree(whole.W)[1]
        if hasattr(whole, "A"):
            extra["A"] = 1.5**0.5 * wedge(piece.H, piece.W)
            piece = piece._replace(K=jnp.zeros_like(piece.W))
        if hasattr(whole, "swing"):
            extra["swing"] = shaped(sign(piece.K))
        fields = (jax.tree.leaves(shaped(x)) for x in piece[1:] if x is not None)
        pieces = [Piece(piece.dt, *leaves) for leaves in zip(*fields, strict=True)]
        return increment_of(pieces, whole.W, **extra)


def _count_fields(piece: Piece) -> int:
    return sum(x is not None for x in piece[1:])


def _empty(piece: Piece) -> Piece:
    return jax.tree.map(jnp.zeros_like, piece)


def _joined(first: Piece, second: Piece) -> Piece:
    return pieces_of(join(*(increment_of([x], x.W) for x in (first, second))))[0]
