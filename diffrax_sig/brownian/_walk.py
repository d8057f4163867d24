"""The increment between two points of a binary tree of intervals.

Both points descend from the root. Once their ways part, each sibling that lies between
them is added to the result. Nothing is subtracted from values measured at t0, so short
intervals keep their digits in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from .._numerics import like, safe_divide, select
from ..signature import Piece, cut, half
from ._layout import Leaf
from ._stream import Stream, to_normal


class Point(NamedTuple):
    """A time, as the index of a lowest interval and the share of it that has passed."""

    index: Int[Array, ""]
    fraction: Float[Array, ""]


class _Part(NamedTuple):
    """A lowest interval from the share `start` to `end`. If `pending`, `words` cut it."""

    piece: Piece
    start: Float[Array, ""]
    end: Float[Array, ""]
    number: UInt32[Array, ""]
    words: list[Array]
    pending: Bool[Array, ""]


def distance(a: Point, b: Point) -> Float[Array, ""]:
    """From a to b, in lowest intervals."""
    between = like(b.index - a.index - 1, a.fraction)
    apart = between + ((1 - a.fraction) + b.fraction)
    return jnp.where(a.index == b.index, b.fraction - a.fraction, apart)


def midpoint(a: Point, b: Point) -> Point:
    indices = a.index + b.index
    fraction = (like(indices & 1, a.fraction) + a.fraction + b.fraction) / 2
    carry = fraction > 1
    return Point(
        (indices >> 1) + like(carry, indices), fraction - like(carry, fraction)
    )


def walk(
    stream: Stream,
    leaf: Leaf,
    fields: int,
    width: Float[Array, ""],
    depth: Int[Array, ""],
    span: tuple[Point, Point],
    a: Point,
    b: Point,
) -> Piece:
    """The first `fields` of (W, H, K) from a to b, where lowest intervals have `width`.

    A lowest interval that holds an end of `span` is split there like any other node, so
    that a point inside it and that end do not share their normals.
    """
    length = distance(a, b)
    per_length = safe_divide(1, length)
    centre = a.fraction + length / 2  # From the start of a's lowest interval.

    def words(node: ArrayLike) -> list[Array]:
        return stream.word_arrays(node, fields, leaf.shape, offset=leaf.offset)

    def normals(words: list[Array]) -> list[Array]:
        return [to_normal(word).astype(leaf.dtype) for word in words]

    def descend(level: Array, carry: tuple) -> tuple:
        # Hashing a level ahead keeps the hash in a kernel of its own, which is faster.
        *nodes, bits, total = carry
        height = depth - level
        size = 1 << (height - 1)
        parted = (a.index >> height) != (b.index >> height)
        for end, point in enumerate((a, b)):
            z = normals(bits[end])
            child = point.index >> (height - 1)
            side = 1 - 2 * (child & 1)
            start = like((child ^ 1) * size - a.index, length)
            offset = (start - centre + like(size, length) / 2) * per_length
            between = parted & ((child & 1) == end)
            sibling, nodes[end] = half(nodes[end], z, -side), half(nodes[end], z, side)
            total = _add(
                total, sibling, between, like(size, length) * per_length, offset
            )
            # Nodes are numbered as in a heap, which does not depend on the depth.
            bits[end] = words((2 << level) + child)
        return *nodes, bits, total

    root = leaf.fresh(stream, 0, width * like(1 << depth, width), fields)
    nothing = jax.tree.map(jnp.zeros_like, root)
    *lowest, bits, total = jax.lax.fori_loop(
        jnp.int32(0), depth, descend, (root, root, [words(1)] * 2, nothing)
    )

    # Two points in one interval are told apart by subtraction, from its nearer end.
    bounds = _bounds(span, a, b), _bounds(span, b, a)
    (low, high), together = bounds[0], a.index == b.index
    from_start = together & (a.fraction + b.fraction < low + high)
    from_end = together & ~from_start

    def narrow(x: _Part, point: Point, bounds: tuple, takes_before: Array) -> _Part:
        """Cut at the span's end, or else at its start, and last at the point."""
        low, high = bounds
        at_end, at_start = x.end > high, x.start < low
        at = jnp.where(at_end, high, jnp.where(at_start, low, point.fraction))
        shares = (safe_divide(y, x.end - x.start) for y in (at - x.start, x.end - at))
        r, q = (like(share, x.piece.W) for share in shares)
        before, after = cut(x.piece, r, q, normals(x.words))
        is_before = at_end | (~at_start & takes_before)
        piece, start, end = select(is_before, (before, x.start, at), (after, at, x.end))
        number = 2 * x.number + like(~at_end, x.number)
        new = _Part(piece, start, end, number, words(number), at_end | at_start)
        return select(x.pending, new, x)

    def whole(node: Piece, point: Point, words: list[Array]) -> _Part:
        number = ((1 << depth) + point.index).astype(jnp.uint32)
        zero = jnp.zeros_like(length)
        return _Part(node, zero, zero + 1, number, words, jnp.asarray(True))

    # It seldom turns twice. As a loop it compiles one cut for each point.
    parts = jax.lax.while_loop(
        lambda parts: parts[0].pending | parts[1].pending,
        lambda parts: [*map(narrow, parts, (a, b), bounds, (from_start, ~from_end))],
        [*map(whole, lowest, (a, b), bits)],
    )
    for part, outward, subtract in zip(
        parts, (-1, 1), (from_start, from_end), strict=True
    ):
        share = (part.end - part.start) * per_length
        offset = outward * (1 + jnp.where(subtract, share, -share)) / 2
        total = _add(total, part.piece, jnp.where(subtract, -1, 1), share, offset)
    outer = jnp.where(from_start, b.fraction - low, high - a.fraction)
    total = _without_cancelled(
        total, jnp.where(together, safe_divide(length, outer), 1)
    )
    total = total._replace(dt=like(length * width, total.W))
    return select(length <= 0, nothing, total)  # A NaN time gives NaN.


def _bounds(span: tuple[Point, Point], a: Point, b: Point) -> tuple[Array, Array]:
    """The shares of a's lowest interval at which it must be split before it is cut.

    A cut on an end of the span is that split already, unless both ends are in it.
    """
    low = jnp.where(a.index == span[0].index, span[0].fraction, 0)
    high = jnp.where(a.index == span[1].index, span[1].fraction, 1)
    inside = lambda x: (x.index == a.index) & (low < x.fraction) & (x.fraction < high)
    needed = inside(a) | inside(b) | ((low > 0) & (high < 1))
    return jnp.where(needed, low, 0), jnp.where(needed, high, 1)


def _add(
    total: Piece, part: Piece, weight: Array, share: Array, offset: Array
) -> Piece:
    """Chen's relation as a sum over the parts of an interval, in any order.

    `share` is the part's length and `offset` the distance of its centre from the
    interval's, both over the interval's length.
    """
    weight, r, x = (like(value, part.W) for value in (weight, share, offset))
    W, H, K = total.W + weight * part.W, None, None
    if part.H is not None:
        H = total.H + weight * (r * part.H - x * part.W)
    if part.H is not None and part.K is not None:
        # A part that is left out can be so far away that these squares would overflow.
        r, x = jnp.where(weight == 0, 0, r), jnp.where(weight == 0, 0, x)
        from_W = ((r * r - 1) / 24 + x * x / 2) * part.W
        K = total.K + weight * (r * (r * part.K - x * part.H) + from_W)
    return Piece(total.dt, W, H, K)


def _without_cancelled(piece: Piece, share: Array) -> Piece:
    """Zero H and K where a subtraction has left only rounding error.

    Over a small share ρ of a smooth path they are O(ρ²) and O(ρ³), and their errors are
    eps/ρ and eps/ρ². Switching where the two meet bounds the error by eps^(3/5).
    """
    eps = float(jnp.finfo(piece.W.dtype).eps)
    kept = lambda x, power: None if x is None else jnp.where(share**power > eps, x, 0)
    return piece._replace(H=kept(piece.H, 3), K=kept(piece.K, 5))
