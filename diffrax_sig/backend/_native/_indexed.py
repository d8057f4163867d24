"""Arrays as functions of an index, for those that are large or read at a computed place.

Such an array is never held, unless a loop carries it. An index may be out of range
where its entry is then discarded, since no load leaves its buffer.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._scalars import MOST_CELLS, Unfit
from ._program import BOOL, INDEX, Program, Scalar

Place = Sequence[Scalar]

# Up to this many entries, selections are faster than memory.
_MOST_SELECTED = 8


class Update(NamedTuple):
    """An array is `base`, but for some entries: their places, in range, and values."""

    base: "Indexed"
    entries: Callable[[], list[tuple[Place, Scalar]]]


@dataclasses.dataclass(eq=False)
class Indexed:
    """An array whose entries are computed when they are asked for.

    Attributes:
        rolled: Work on it is done by loops, however small it is.
        update: If it is another array with a few entries changed, how.
        scratch: If a loop or a branch has left it in scratch memory, that buffer.
    """

    shape: tuple[int, ...]
    entry: Callable[..., Scalar]
    rolled: bool = False
    update: Update | None = None
    scratch: Scalar | None = None

    def __post_init__(self) -> None:
        self.entry = functools.cache(self.entry)
        self.rolled = self.rolled or self.size > MOST_CELLS

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, place: Place) -> Scalar:
        return self.entry(*place)


def places(program: Program, shape: Sequence[int]) -> list[Place]:
    return list(itertools.product(*(map(program.scalar, range(n)) for n in shape)))


def raveled(program: Program, place: Place, shape: Sequence[int]) -> Scalar:
    flat = program.scalar(0)
    for i, n in zip(place, shape, strict=True):
        flat = flat * n + i if n > 1 else flat
    return flat


def unraveled(flat: Scalar, shape: Sequence[int]) -> list[Scalar]:
    place = []
    for axis, n in enumerate(shape):
        i = flat / math.prod(shape[axis + 1 :]) if n > 1 else flat.like(0)
        place.append(i % n if n > 1 and math.prod(shape[:axis]) > 1 else i)
    return place


def in_buffer(buffer: Scalar, shape: tuple[int, ...], rolled: bool = False) -> Indexed:
    program = buffer.program
    entry = lambda *place: program.load(buffer, raveled(program, place, shape))
    return Indexed(shape, entry, rolled)


def of_cells(program: Program, cells: np.ndarray) -> Indexed:
    def entry(*place: Scalar) -> Scalar:
        pairs = list(zip(place, cells.shape, strict=True))
        free = [(i, n) for i, n in pairs if i.value is None]
        fixed = (
            slice(None) if i.value is None else min(max(i.value, 0), n - 1)
            for i, n in pairs
        )
        choices = [Scalar(program, int(x)) for x in cells[(*fixed, ...)].flat]
        if len(set(choices)) == 1:
            return choices[0]
        flat = raveled(program, *zip(*free, strict=True))
        if all(x.value is not None for x in choices):
            table = program.table(np.array([x.value for x in choices]))
            return program.load(table, flat)
        if len(choices) <= _MOST_SELECTED:
            return chosen(flat, choices)
        array = program.node("array", choices, choices[0].dtype, size=len(choices))
        return program.load(array, flat)

    return Indexed(cells.shape, entry)


def chosen(which: Scalar, choices: Sequence[Scalar]) -> Scalar:
    value = choices[0]
    for k, choice in enumerate(choices[1:], 1):
        value = which.equals(k).select(choice, value)
    return value


def written(x: Indexed, buffer: Scalar, offset: Scalar | None = None) -> Scalar:
    """The buffer with all of x in it, from `offset` on."""
    program = buffer.program

    def store(i: Scalar, buffer: Scalar) -> list[Scalar]:
        value = x.at(unraveled(i, x.shape))
        i = i if offset is None else offset + i.astype(offset.dtype)
        return [program.store(buffer, i, value)]

    if x.rolled:
        return program.fold(x.size, [buffer], store)[0]
    for i in range(x.size):
        (buffer,) = store(program.scalar(i), buffer)
    return buffer


def _where(holds: Scalar, first: Callable[[], Scalar], second: Any) -> Scalar:
    if holds.value is not None:
        return first() if holds.value else second()
    return holds.select(first(), second())


def _clamped(start: Scalar, most: int) -> Scalar:
    """Before it is narrowed, so that a huge index stays past the end."""
    return start.maximum(0).minimum(min(most, np.iinfo(start.dtype).max)).astype(INDEX)


class Moves:
    """Each method is named after a primitive, and gives the entry of its result."""

    def __init__(self, program: Program, shape: tuple[int, ...]):
        self.program, self.shape = program, shape

    def iota(self, place: Place, dimension: int, dtype: Any, **_: Any) -> Scalar:
        return place[dimension].astype(dtype)

    def broadcast_in_dim(
        self, place: Place, x: Indexed, broadcast_dimensions: Any, **_: Any
    ) -> Scalar:
        pairs = zip(broadcast_dimensions, x.shape, strict=True)
        return x.at([place[d] if n > 1 else self.program.scalar(0) for d, n in pairs])

    def reshape(self, place: Place, x: Indexed, **params: Any) -> Scalar:
        order = params.get("dimensions") or range(len(x.shape))
        return self._reshaped(place, x, list(order))

    def squeeze(self, place: Place, x: Indexed, **_: Any) -> Scalar:
        return self._reshaped(place, x, list(range(len(x.shape))))

    def _reshaped(self, place: Place, x: Indexed, order: list[int]) -> Scalar:
        shape = [x.shape[d] for d in order]
        if [n for n in shape if n > 1] == [n for n in self.shape if n > 1]:
            rest = (i for i, n in zip(place, self.shape, strict=True) if n > 1)
            source = [next(rest) if n > 1 else self.program.scalar(0) for n in shape]
        else:
            source = unraveled(raveled(self.program, place, self.shape), shape)
        return self.transpose(source, x, order)

    def transpose(self, place: Place, x: Indexed, permutation: Any) -> Scalar:
        return x.at([place[k] for k in np.argsort(permutation)])

    def rev(self, place: Place, x: Indexed, dimensions: Any) -> Scalar:
        flipped = lambda d, i: i.like(x.shape[d] - 1) - i if d in dimensions else i
        return x.at([flipped(*pair) for pair in enumerate(place)])

    def tile(self, place: Place, x: Indexed, **_: Any) -> Scalar:
        return x.at([i % n for i, n in zip(place, x.shape, strict=True)])

    def slice(
        self, place: Place, x: Indexed, start_indices: Any, strides: Any, **_: Any
    ) -> Scalar:
        steps = zip(place, strides or [1] * len(place), start_indices, strict=True)
        return x.at([i * stride + start for i, stride, start in steps])

    def split(
        self, place: Place, x: Indexed, part: int, sizes: Any, axis: int
    ) -> Scalar:
        return x.at(_replaced(place, axis, place[axis] + int(sum(sizes[:part]))))

    def unstack(self, place: Place, x: Indexed, part: int, axis: int) -> Scalar:
        return x.at([*place[:axis], self.program.scalar(part), *place[axis:]])

    def stack(self, place: Place, *xs: Indexed, axis: int) -> Scalar:
        which, rest = place[axis], [*place[:axis], *place[axis + 1 :]]
        if which.value is not None:
            return xs[min(max(which.value, 0), len(xs) - 1)].at(rest)
        return chosen(which, [x.at(rest) for x in xs])

    def concatenate(self, place: Place, *xs: Indexed, dimension: int) -> Scalar:
        xs, i = tuple(x for x in xs if x.size), place[dimension]
        if len(xs) == 1:
            return xs[0].at(place)
        early, late = xs[: len(xs) // 2], xs[len(xs) // 2 :]
        n = sum(x.shape[dimension] for x in early)
        later = _replaced(place, dimension, i - n)
        return _where(
            i < n,
            lambda: self.concatenate(place, *early, dimension=dimension),
            lambda: self.concatenate(later, *late, dimension=dimension),
        )

    def pad(
        self, place: Place, x: Indexed, fill: Indexed, padding_config: Any
    ) -> Scalar:
        inside, source = self.program.scalar(x.size > 0, BOOL), []
        for i, n, (before, _, gap) in zip(place, x.shape, padding_config, strict=True):
            i = i - before
            source.append(i / (gap + 1))
            on_entry = (source[-1] * (gap + 1)).equals(i) if gap else True
            inside = inside & (i >= 0) & (source[-1] < n) & on_entry
        return _where(inside, lambda: x.at(source), lambda: fill.at([]))

    def dynamic_slice(self, place: Place, x: Indexed, *at: Indexed, **_: Any) -> Scalar:
        start = window_start(x, self.shape, at)
        return x.at([i + first for i, first in zip(place, start, strict=True)])

    def dynamic_update_slice(
        self, place: Place, x: Indexed, new: Indexed, *at: Indexed
    ) -> Scalar:
        source, inside = self._within(place, window_start(x, new.shape, at), new.shape)
        return _where(inside, lambda: new.at(source), lambda: x.at(place))

    def _within(self, place: Place, start: Place, sizes: Any) -> tuple[Place, Scalar]:
        """Where in a window a place lies, and whether it does."""
        inside, source = self.program.scalar(True, BOOL), []
        for i, first, n, whole in zip(place, start, sizes, self.shape, strict=True):
            source.append(i - first if n > 1 else i.like(0))
            if n < whole and i != first:
                within = (i >= first) & (i - first < n) if n > 1 else i.equals(first)
                inside = inside & within
        return source, inside

    def gather(
        self,
        place: Place,
        x: Indexed,
        indices: Indexed,
        dimension_numbers: Any,
        mode: Any,
        fill_value: Any,
        **_: Any,
    ) -> Scalar:
        source, inside = self._target(place, self.shape, x, indices, dimension_numbers)
        value = x.at(source)
        if "FILL" not in str(mode):
            return value
        if not np.isscalar(fill_value) and np.ndim(fill_value):
            raise Unfit("a gather that fills with keys")
        return inside.select(value, fill_value)

    def scatter(
        self,
        place: Place,
        x: Indexed,
        indices: Indexed,
        new: Indexed,
        join: Any,
        dimension_numbers: Any,
        mode: Any,
        **_: Any,
    ) -> Scalar:
        value = x.at(place)
        if math.prod(indices.shape[:-1]) == 1 and new.size:
            # A single window, which is found from the place.
            zeros = [self.program.scalar(0)] * len(new.shape)
            start, hit = self._target(zeros, new.shape, x, indices, dimension_numbers)
            window, collapsed, _, batched, _ = dimension_numbers
            kept = [d for d in range(len(x.shape)) if d not in (*collapsed, *batched)]
            sizes = [1] * len(x.shape)
            for d, w in zip(kept, window, strict=True):
                sizes[d] = new.shape[w]
            offsets, inside = self._within(place, start, sizes)
            for d, w in zip(kept, window, strict=True):
                zeros[w] = offsets[d]
            update = value.apply(join, new.at(zeros)) if join else new.at(zeros)
            return (inside & (hit | ("CLIP" in str(mode)))).select(update, value)
        if new.size > MOST_CELLS:
            raise Unfit("a scatter of many entries")
        for source in places(self.program, new.shape):
            target, hit = self._target(source, new.shape, x, indices, dimension_numbers)
            hit = hit | ("CLIP" in str(mode))
            for i, j in zip(place, target, strict=True):
                hit = hit & i.equals(j)
            update = new.at(source)
            value = hit.select(value.apply(join, update) if join else update, value)
        return value

    def _target(
        self, place: Place, shape: Any, x: Indexed, indices: Indexed, numbers: Any
    ) -> tuple[list[Scalar], Scalar]:
        """Where in x an entry of a gather or a scatter lies, and if that is in range."""
        window, collapsed, indexed, batched, batched_indices = numbers
        batch = [i for d, i in enumerate(place) if d not in window]
        kept = [d for d in range(len(x.shape)) if d not in (*collapsed, *batched)]
        target, room = [self.program.scalar(0)] * len(x.shape), [n - 1 for n in x.shape]
        for d, w in zip(kept, window, strict=True):
            target[d], room[d] = place[w], x.shape[d] - shape[w]
        for d, b in zip(batched, batched_indices, strict=True):
            target[d] = batch[b]
        inside = self.program.scalar(True, BOOL)
        for k, d in enumerate(indexed):
            start = indices.at([*batch, self.program.scalar(k)])
            clamped = _clamped(start, room[d])
            inside = inside & clamped.astype(start.dtype).equals(start)
            target[d] = target[d] + clamped
        return target, inside


def window_start(x: Indexed, window: Sequence[int], at: Sequence[Indexed]) -> Place:
    starts = zip((i.at([]) for i in at), x.shape, window, strict=True)
    return [_clamped(i, n - k) if k < n else i.program.scalar(0) for i, n, k in starts]


def _replaced(place: Place, axis: int, i: Scalar) -> Place:
    return [*place[:axis], i, *place[axis + 1 :]]
