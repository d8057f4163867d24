"""Brownian motion at any times, in any order."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._checks import as_positive, is_traced, require
from .._numerics import like
from ..signature import (
    Increment,
    Piece,
    SpaceSpaceLevyArea,
    SwingLevyArea,
    increment_of,
    swing_of_halves,
)
from ._layout import Leaf, as_shape, leaves_of
from ._path import (
    GAUSSIAN_FIELDS,
    AbstractCountedPath,
    as_times,
    check_interval,
    check_levy_area,
    rounding_error,
)
from ._stream import Stream
from ._walk import Point, midpoint, walk

# Nodes are numbered in one 32-bit word.
MAX_DEPTH = 30

_OUTSIDE = (
    "BrownianTree was asked for a time outside its interval; give it the solve's own t0 "
    "and t1."
)
_NOT_A_TIME = (
    "BrownianTree was asked for a time that is NaN, which diffrax.PIDController proposes "
    "after a step that overflows, or at a state of 0 if atol is 0; wrap the controller in "
    "diffrax_sig.NoSkipController, which halves such a step, and keep atol above 0."
)


class BrownianTree(AbstractCountedPath):
    """Brownian motion for adaptive steps: any interval, in any order, in O(1) memory.

    It replaces `diffrax.VirtualBrownianTree`, and stays accurate in float32. Queries
    at t0, t1 and other times that are at least `tol` from each other have the exact joint
    law. Between closer times the path is smooth, so it has too little variance, but all
    queries obey Chen's relation. A query costs O(log(span/tol)) for each coordinate, and
    twice that with the swing. Choose `BrownianGrid` for fixed steps.

    Trees that differ only in `tol` are one path, resolved to different depths. Trees
    that differ in `levy_area` are different paths, so give coupled solves the same one.

    Source: Jelinčič, Foster and Kidger, "Single-seed generation of Brownian paths and
    integrals for adaptive and high order SDE solvers", for the midpoint splits.

    Args:
        t0: The start of the path.
        t1: Its end. The path is the same with `t0` and `t1` swapped.
        tol: The shortest interval to resolve. None resolves the times that their dtype
            can tell apart, up to a depth of 30 (about 1e-9 of the span).
        shape: A tuple of integers, or a pytree of `jax.ShapeDtypeStruct`.
        key: A JAX key of any type, or an integer seed.
        levy_area: One of Diffrax's three increment classes, or `SwingLevyArea`.
    """

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    # The lowest intervals are multiples of a power of two, so that locating a time
    # among them involves no rounding.
    width: Float[Array, ""]
    origin: Float[Array, ""]
    depth: Int[Array, ""]
    stream: Stream
    shape: PyTree[jax.ShapeDtypeStruct] = eqx.field(static=True)
    levy_area: type[Increment] = eqx.field(static=True)

    def __init__(
        self,
        t0: ArrayLike,
        t1: ArrayLike,
        tol: ArrayLike | None,
        shape: tuple[int, ...] | PyTree[jax.ShapeDtypeStruct],
        key: PRNGKeyArray | int | Stream,
        levy_area: type[Increment] = diffrax.SpaceTimeTimeLevyArea,
    ):
        self.shape, self.levy_area = as_shape(shape), levy_area
        check_levy_area(levy_area, self.shape)
        if levy_area is SpaceSpaceLevyArea:
            raise ValueError(
                "BrownianTree cannot give SpaceSpaceLevyArea, because no way is known to "
                "split an interval given its Lévy area; use BrownianGrid and fixed steps."
            )
        start, end = check_interval(*as_times(t0=t0, t1=t1))
        xp: Any = jnp if is_traced(start, tol) else np
        self.t0, self.t1 = xp.minimum(start, end), xp.maximum(start, end)
        power = lambda exponent: _power_of_two(exponent, start.dtype, xp)
        root = _ceil_log2(self.t1 - self.t0, xp)
        self.origin = xp.floor(self.t0 / power(root)) * power(root)
        root = xp.where(self.t1 > self.origin + power(root), root + 1, root)
        if tol is None:
            largest = xp.maximum(abs(start), abs(end))
            lowest = _ceil_log2(largest, xp) - np.finfo(start.dtype).nmant - 1
        else:
            finest = xp.asarray(as_positive("tol", tol), start.dtype)
            lowest = xp.frexp(finest)[1] - 1
            expected = (
                f"tol must be at least about 4e-9 (t1 − t0), since the tree has at most "
                f"{MAX_DEPTH} levels (None gives the finest)"
            )
            holds = (root - lowest <= MAX_DEPTH) & (finest > 0)
            lowest = require(lowest, holds, expected, tol=tol, t0=t0, t1=t1)
        # A swing needs the law at its interval's midpoint as well.
        depth = root - lowest + int(levy_area is SwingLevyArea)
        # The origin must be a multiple of the width, and may be one of half the root only.
        depth = xp.where(self.origin % power(root) == 0, depth, xp.maximum(depth, 1))
        self.depth = xp.clip(depth, 0, MAX_DEPTH).astype(np.int32)
        self.width = power(root - self.depth)
        self.stream = Stream.from_key(key)

    def _increment(self, start: Float[Array, ""], end: Float[Array, ""]) -> Increment:
        slack = 2 * rounding_error(self.t0, self.t1, start.dtype)
        start, end = like(start, self.t0), like(end, self.t0)
        start, end = eqx.branched_error_if(
            (start, end),
            ~((start >= self.t0 - slack) & (end <= self.t1 + slack)),
            jnp.isnan(start + end).astype(np.int32),
            [_OUTSIDE, _NOT_A_TIME],
        )
        start, end = (jnp.clip(t, self.t0, self.t1) for t in (start, end))
        a, b = self._locate(start, is_end=False), self._locate(end, is_end=True)
        b = Point(*(jnp.where(start < end, x, y) for x, y in zip(b, a, strict=True)))
        leaves = leaves_of(self.shape)
        if self.levy_area is not SwingLevyArea:
            pieces = [leaf.export(self._walk(leaf, a, b)) for leaf in leaves]
            return increment_of(pieces, self.shape)
        pieces, swings = zip(*(self._with_swing(x, a, b) for x in leaves), strict=True)
        swing = jax.tree.structure(self.shape).unflatten(swings)
        return increment_of(pieces, self.shape, swing=swing)

    def _locate(self, t: Float[Array, ""], *, is_end: bool) -> Point:
        """A time on a boundary starts the later interval, or ends the earlier one."""
        position = t / self.width
        whole = jnp.floor(position)
        index = _difference(whole, self.origin / self.width)
        fraction = position - whole
        if not is_end:
            return Point(index, fraction)
        on_boundary = fraction == 0
        return Point(
            index - like(on_boundary, index), jnp.where(on_boundary, 1, fraction)
        )

    def _walk(self, leaf: Leaf, a: Point, b: Point) -> Piece:
        fields = GAUSSIAN_FIELDS[self.levy_area]
        span = self._locate(self.t0, is_end=False), self._locate(self.t1, is_end=True)
        return walk(self.stream, leaf, fields, self.width, self.depth, span, a, b)

    def _with_swing(self, leaf: Leaf, a: Point, b: Point) -> tuple[Piece, Array]:
        ends = jax.tree.map(lambda *xs: jnp.stack(xs), midpoint(a, b), b)
        both = jax.lax.map(lambda end: self._walk(leaf, a, end), ends)
        first, whole = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
        swing = jnp.where(whole.dt > 0, swing_of_halves(first, whole), 0)
        return leaf.export(whole), swing.astype(leaf.struct.dtype)


def _power_of_two(exponent: Any, dtype: np.dtype, xp: Any) -> Any:
    """From its bits, because a floating-point power need not be exact."""
    info = np.finfo(dtype)
    biased = xp.asarray(exponent - info.minexp + 1, f"int{info.bits}")
    return (biased << int(info.nmant)).view(dtype)


def _ceil_log2(x: Any, xp: Any) -> Any:
    mantissa, exponent = xp.frexp(x)
    return xp.where(mantissa == 0.5, exponent - 1, exponent)


def _difference(x: Float[Array, ""], y: Float[Array, ""]) -> Int[Array, ""]:
    """x − y for whole floats, exact even where their own dtype cannot hold it."""
    x_high, y_high = jnp.floor(x / 2**15), jnp.floor(y / 2**15)
    low = (x - x_high * 2**15) - (y - y_high * 2**15)
    return (x_high - y_high).astype(jnp.int32) * 2**15 + low.astype(jnp.int32)
