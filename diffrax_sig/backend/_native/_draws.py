"""The random numbers of a step, in short loops over full vectors.

Threefry is a long chain of operations, which needs several registers in flight. Where a
block has too few paths for that, the next steps of the same paths fill the vector, or
else the other hashes of the same step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from .._random import (
    COORDINATE_BITS,
    Request,
    centred,
    minus_log2,
    quantile,
    threefry_of,
)
from ._ir import F32, I32, I64, U32, Value, procedure


def emit_draws(
    request: Request,
    wanted: Sequence[int],
    words: Sequence[Value],
    out: str,
    spare: str,
    tags: str | None,
    lanes: int,
    width: int,
    full: int,
) -> str:
    """Fill a row of `width` numbers for each that is wanted, and give the place of ours.

    Args:
        wanted: Places in the request's arrays, laid end to end.
        words: The two of the key, and the index.
        out: Has room for `full` more numbers, which take the words that are not wanted.
        spare: As much room again, for the normals' intermediate values.
        tags: If the key never changes, `out` has two such halves, and this is a place for
            the first index that each holds.
        full: The width at which Threefry is quickest.
    """
    *keys, index = words
    code, steps = index.code, width // lanes
    rows: dict[int, list[int]] = {}
    for row, place in enumerate(wanted):
        array, coordinate = divmod(place, request.size)
        address = ((request.slot + array // 2) << COORDINATE_BITS) + coordinate
        rows.setdefault(address, [len(wanted)] * 2)[array % 2] = row
    together = _side_by_side(len(rows), full // width)
    turns = -(-len(rows) // together)
    hashes = [*rows.items(), *[(0, [len(wanted)] * 2)] * (turns * together - len(rows))]
    addresses = code.module.table([x for x, _ in hashes for _ in range(width)])
    places = code.module.table([row * width for _, pair in hashes for row in pair])

    def fill(out: str, indices: Value) -> list[Value]:
        vectors = (x.tiled(width).tiled(together * width) for x in (*keys, indices))
        hashed = procedure(functools.partial(_hash, width))
        count = code.constant(turns, I32)
        code.outlined(f"hash{width}", hashed, out, *vectors, addresses, places, count)
        if request.normal:
            wide = width * _side_by_side(len(wanted), full // width)
            normals = procedure(functools.partial(_normals, wide))
            count = code.constant(-(-len(wanted) * width // wide), I32)
            code.outlined(f"normals{wide}", normals, out, spare, count)
        return []

    if tags is None or steps == 1:
        fill(out, index)
        return out
    # A run's cells count up from 0 and its cuts down from −1, and the two alternate.
    first, half = index & -steps, index >> 31
    out = code.address(out, U32, half * (width * (len(wanted) + 1)))
    tag = code.address(tags, I64, half)

    def refill() -> list[Value]:
        code.store(tag, first.astype(I64))
        ahead = code.ramp([k // lanes for k in range(width)])
        return fill(out, first.tiled(width) + ahead)

    code.when(first.astype(I64) != code.load(tag, I64), refill)
    return code.address(out, U32, (index - first) * lanes)


def _side_by_side(count: int, most: int) -> int:
    """How many of these to take in a turn, if few places are to be left empty."""
    return most if -count % most <= count // 4 else _side_by_side(count, most // 2)


def _hash(
    width: int,
    out: str,
    key0: Value,
    key1: Value,
    index: Value,
    addresses: str,
    places: str,
    turns: Value,
) -> None:
    """A vector holds several hashes of this width. Each has two places in `out`."""
    code, together = index.code, index.lanes // width
    hashed = threefry_of(key0, key1, index)

    def turn(k: Value) -> None:
        pointer = code.address(addresses, U32, k * index.lanes)
        words = hashed(code.load(pointer, U32, index.lanes))
        for j in range(2 * together):
            place = code.load(code.address(places, I32, 2 * together * k + j), I32)
            part = words[j % 2].part(j // 2 * width, width)
            code.store(code.address(out, U32, place), part)

    code.repeat(turns, turn)


def _normals(width: int, out: str, spare: str, rows: Value) -> None:
    """`to_normal` in three loops. The processor overlaps the turns of a short one."""
    code, half = rows.code, max(width // 2, 1)
    load = lambda x, lanes: code.load(x, F32, lanes)

    def each(lanes: int, body: Callable[[str, str], Any]) -> None:
        places = lambda k: (code.address(x, F32, k * lanes) for x in (out, spare))
        code.repeat(rows * (width // lanes), lambda k: body(*places(k)))

    def centre(x: str, w: str) -> None:
        for place, value in zip((x, w), centred(code.load(x, U32, half)), strict=True):
            code.store(place, value)

    each(half, centre)
    each(width, lambda _, w: code.store(w, minus_log2(load(w, width))))
    each(half, lambda x, w: code.store(x, quantile(load(x, half), load(w, half))))
