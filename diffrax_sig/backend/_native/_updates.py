"""Arrays that differ from another in a few entries, so buffers can change in place."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from .._scalars import JOINS, MOST_CELLS
from ._indexed import (
    Indexed,
    Moves,
    Place,
    Update,
    in_buffer,
    places,
    raveled,
    window_start,
    written,
)
from ._program import INDEX, Program, Scalar

# Where windows may overlap, each entry is compared with every other.
_MOST_OVERLAPPING = 32


def update_of(
    program: Program, equation: Any, result: Indexed, xs: Sequence[Indexed]
) -> Update | None:
    """How the result of an equation differs from an operand, if in a few entries."""
    name = equation.primitive.name
    if name == "dynamic_update_slice":
        return window(program, xs[0], window_start(xs[0], xs[1].shape, xs[2:]), xs[1])
    if name.startswith("scatter"):
        return _scattered(program, equation, result, *xs)
    if any(x.shape != result.shape for x in xs[name == "select_n" :]):
        return None
    if name == "select_n":
        # Whatever the test is, the cases agree outside the places where any has changed.
        shared = [x for x in _lineage(xs[1]) if all(x in _lineage(y) for y in xs[2:])]
        return _at_changes(result, shared[0], xs[1:], shared[0]) if shared else None
    if name in ("add", "add_any"):  # As in the transpose of a lookup.
        for base, sparse in (xs, xs[::-1]):
            if sparse.update and _is_zero(program, zero := _lineage(sparse)[-1]):
                return _at_changes(result, base, [sparse], zero)
    return None


def window(program: Program, x: Indexed, start: Place, new: Indexed) -> Update | None:
    def entries() -> list[tuple[Place, Scalar]]:
        moved = lambda place: [i + k for i, k in zip(place, start, strict=True)]
        return [(moved(place), new.at(place)) for place in places(program, new.shape)]

    return Update(x, entries) if new.size <= MOST_CELLS else None


def _scattered(
    program: Program,
    equation: Any,
    result: Indexed,
    x: Indexed,
    indices: Indexed,
    new: Indexed,
) -> Update | None:
    params, join = equation.params, JOINS.get(equation.primitive.name)
    numbers, is_single = params["dimension_numbers"], math.prod(indices.shape[:-1]) == 1

    def entry(source: Place) -> tuple[Place, Scalar]:
        moves = Moves(program, x.shape)
        target, hit = moves._target(source, new.shape, x, indices, numbers)
        if not is_single:
            return target, result.at(target)
        value = x.at(target).apply(join, new.at(source)) if join else new.at(source)
        return target, (hit | ("CLIP" in str(params["mode"]))).select(
            value, x.at(target)
        )

    if new.size > (MOST_CELLS if is_single else _MOST_OVERLAPPING):
        return None
    return Update(x, lambda: list(map(entry, places(program, new.shape))))


def _at_changes(
    result: Indexed, base: Indexed, xs: Sequence[Indexed], since: Indexed
) -> Update:
    def entries() -> list[tuple[Place, Scalar]]:
        changed = (tuple(place) for x in xs for place, _ in _changes(x, since))
        return [(place, result.at(place)) for place in dict.fromkeys(changed)]

    return Update(base, entries)


def _lineage(x: Indexed) -> list[Indexed]:
    """The array, that of which it is an update, and so on."""
    found = [x]
    while update := found[-1].update:
        found.append(update.base)
    return found


def _changes(x: Indexed, since: Indexed) -> list[tuple[Place, Scalar]]:
    """The earliest first."""
    lineage = _lineage(x)
    later = lineage[: lineage.index(since)][::-1]
    return [entry for y in later if y.update for entry in y.update.entries()]


def _is_zero(program: Program, x: Indexed) -> bool:
    unknown = lambda axis: program.node("path", dtype=INDEX, detail=axis)
    return x.at(list(map(unknown, range(len(x.shape))))).value == 0


def held_in(x: Indexed) -> Scalar | None:
    """The buffer that holds all of x but its updates."""
    return _lineage(x)[-1].scratch


def stores(new: Indexed, buffer: Scalar) -> Callable[[], Scalar]:
    """Read what differs from the buffer now, and store it when called."""
    program, latest = buffer.program, held_in(new)
    if latest and program.buffer_of(latest.number) == program.buffer_of(buffer.number):
        changes = _changes(new, _lineage(new)[-1])
        # Of several at one index, the last alone is stored, and in its turn.
        last = {raveled(program, at, new.shape): k for k, (at, _) in enumerate(changes)}
        pairs = [(i, changes[last[i]][1]) for i in sorted(last, key=last.__getitem__)]
        store = lambda buffer, pair: program.store(buffer, *pair)
        return lambda: functools.reduce(store, pairs, latest)
    whole = Indexed(new.shape, new.entry, rolled=True)
    copy = written(whole, program.scratch(buffer.dtype, new.size))
    return lambda: written(in_buffer(copy, new.shape, rolled=True), buffer)
