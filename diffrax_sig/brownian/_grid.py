"""Brownian motion on the steps of a fixed-step solve."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._checks import is_traced, require
from .._numerics import like, nan_unless, safe_divide, select
from ..signature import (
    AbstractAreaSampler,
    Increment,
    Piece,
    SwingLevyArea,
    cut,
    halve,
    increment_of,
    join,
    join_pieces,
    pieces_of,
    swing_of_halves,
)
from ._cell import CellNoise
from ._layout import as_shape
from ._nodes import Nodes
from ._path import AbstractCountedPath, as_times, check_interval, rounding_error
from ._stream import Stream

_OFF_GRID = (
    "BrownianGrid was asked for a time that is not on its grid. Give it the solve's "
    "own t0, t1 and dt0 (or a dt that divides every step), or use "
    "diffrax_sig.BrownianTree, which answers any time."
)


class BrownianGrid(AbstractCountedPath):
    """Brownian motion for fixed steps: O(1) a step, with no stored path.

    The span is divided into cells, one for each step. A cell's noise is a function of the
    key and the cell's index. A query over k cells joins their noise at a cost of O(k), so
    coarse and fine solves share one path, and reverse-mode gradients work. W does not
    depend on `levy_area`.

    The cells follow the steps that `diffrax.ConstantStepSize` takes for `dt0 = ±dt`.
    Any other time is an error: choose `BrownianTree` for adaptive steps.

    Args:
        t0: The start of the solve.
        t1: Its end. The path is the same with `t0` and `t1` swapped.
        dt: The step. It may be negative if t1 < t0.
        shape: A tuple of integers, or a pytree of `jax.ShapeDtypeStruct`.
        key: A JAX key of any type, or an integer seed.
        levy_area: One of Diffrax's three increment classes, `SwingLevyArea`, or
            `SpaceSpaceLevyArea` for up to 512 coordinates.
        area: The sampler of each cell's A, by default `signature.PolynomialArea()`. A
            sampled area has nearly the true law, but is not the area of a finer grid.
    """

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    nodes: Nodes
    noise: CellNoise
    stream: Stream

    def __init__(
        self,
        t0: ArrayLike,
        t1: ArrayLike,
        dt: ArrayLike,
        shape: tuple[int, ...] | PyTree[jax.ShapeDtypeStruct],
        key: PRNGKeyArray | int | Stream,
        levy_area: type[Increment] = diffrax.SpaceTimeTimeLevyArea,
        *,
        area: AbstractAreaSampler | None = None,
    ):
        start, end, step = as_times(t0=t0, t1=t1, dt=dt)
        start, end = check_interval(start, end)
        holds = ((step > 0) | ((step < 0) & (end < start))) & (abs(step) < np.inf)
        step = require(step, holds, "dt must be positive and finite", dt=dt)
        xp: Any = jnp if is_traced(start) else np
        self.t0, self.t1 = xp.minimum(start, end), xp.maximum(start, end)
        self.nodes = Nodes.of(self.t0, self.t1, abs(step))
        self.noise = CellNoise(as_shape(shape), levy_area, area)
        self.stream = Stream.from_key(key)

    @property
    def shape(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.noise.shape

    @property
    def levy_area(self) -> type[Increment]:
        return self.noise.levy_area

    def _increment(self, start: Float[Array, ""], end: Float[Array, ""]) -> Increment:
        slack = rounding_error(self.t0, self.t1, start.dtype)
        # Twice the bound at which an extra node is merged with its neighbour. Where cells
        # are only a few floats wide, every time is a rounding of its nearest node.
        slack = jnp.minimum(2 * slack + 1e-9 * self.nodes.width, self.nodes.width / 2)
        first, first_ok = self.nodes.locate(like(start, self.t0) - self.t0, slack)
        last, last_ok = self.nodes.locate(like(end, self.t0) - self.t0, slack)
        first, last = eqx.error_if((first, last), ~(first_ok & last_ok), _OFF_GRID)
        if self.levy_area is SwingLevyArea:
            product = jax.lax.cond(
                last == first + 1,
                lambda: self._cell(first),
                lambda: self._product_with_swing(first, last),
            )
        else:
            extend = lambda cell, total: join(total, self._cell(cell))
            product = jax.lax.fori_loop(first, last, extend, self._empty())
        return self.noise.export(nan_unless(first_ok & last_ok, product))

    def _cell(self, cell: Array) -> Any:
        length = self.nodes.length(cell, cell + 1)
        return self.noise.draw_working(self.stream, self.nodes.counter(cell), length)

    def _empty(self) -> Increment:
        return jax.tree.map(
            jnp.zeros_like, eqx.filter_eval_shape(self._cell, jnp.int32(0))
        )

    def _product_with_swing(self, first: Array, last: Array) -> Increment:
        """The Chen product of the cells between two nodes, and of its first half."""
        midpoint = self.nodes.length(first, last) / 2

        def extend(cell: Array, carry: _Progress) -> _Progress:
            total = list(map(join_pieces, carry.total, pieces_of(self._cell(cell))))
            early = self.nodes.length(first, cell) <= midpoint
            middle = select(early, (cell, carry.total), (carry.middle, carry.before))
            return _Progress(total, *middle)

        nothing = pieces_of(self._empty())
        total, middle, before = jax.lax.fori_loop(
            first, last, extend, _Progress(nothing, first, nothing)
        )
        rest = midpoint - self.nodes.length(first, middle)
        first_half = map(join_pieces, before, self._start_of_cell(middle, rest))
        swings = [
            jnp.where(last > first, swing_of_halves(half, whole), 0)
            for half, whole in zip(first_half, total, strict=True)
        ]
        swing = jax.tree.structure(self.shape).unflatten(swings)
        return increment_of(total, self.shape, swing=swing)

    def _start_of_cell(self, cell: Array, length: Array) -> list[Piece]:
        """The first `length` of a cell, drawn so that the cell keeps its own swing."""
        width = self.nodes.length(cell, cell + 1)
        late = length >= width / 2
        r = safe_divide(2 * length, width) - late.astype(width.dtype)
        starts = []
        for piece, at_midpoint, at_cut in self.noise.interior(
            self.stream, self.nodes.counter(cell), width
        ):
            left, right = halve(piece, at_midpoint)
            share = like(r, piece.W)
            start, _ = cut(select(late, right, left), share, 1 - share, at_cut)
            starts.append(select(late, join_pieces(left, start), start))
        return starts


class _Progress(NamedTuple):
    """A Chen product so far, the cell that holds the midpoint, and what precedes it."""

    total: list[Piece]
    middle: Array
    before: list[Piece]
