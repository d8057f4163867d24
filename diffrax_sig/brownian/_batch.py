"""The noise of a batch of paths, a step at a time, from Sobol points or from Threefry.

Arrays have the batch's lanes as their last axis, along which XLA vectorises.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Float32, Int, UInt32

from .._numerics import at, safe_divide
from ..backend import centred, minus_log2, quantile, unwritten, with_row
from ..signature import Increment
from ._cell import CellNoise
from ._path import GAUSSIAN_FIELDS
from ._sobol import SOBOL_COORDINATES, scrambled, sobol_word, sobol_words
from ._stream import Stream, Word, threefry, to_normal

Count = Int[Array, ""]
Rows = Float32[Array, "rows scrambles indices"]
Normals = Float32[Array, "fields noises lanes"]

# The number of the scrambles of `spare_words`, which is no node's nor its complement.
_SPARE = 2**30


class Points(NamedTuple):
    """The lanes of a batch: each of some indices under each of some scrambles.

    A lone point may have its Sobol normals `drawn` already, by a `Scramble`.
    """

    stream: Stream
    scrambles: UInt32[Array, " scrambles"]
    indices: UInt32[Array, " indices"]
    largest: Word
    drawn: list[Float32[Array, " most"]] | None = None

    @staticmethod
    def of(stream: Stream, indices: Array, scrambles: int = 1) -> "Points":
        indices = indices.astype(np.uint32)
        numbers = jnp.arange(scrambles, dtype=np.uint32)
        return Points(stream, numbers, indices, indices.max())

    @property
    def shape(self) -> tuple[int, int]:
        return self.scrambles.size, self.indices.size

    def streams(self, number: ArrayLike) -> Stream:
        """For each scramble, in a column, a stream that is new for each number."""
        # Threefry gives independent streams for any distinct keys, however close.
        key0, key1 = self.stream
        number = jnp.asarray(number).astype(np.uint32)
        return Stream(key0 ^ number, key1 ^ self.scrambles[:, None])

    def _random(
        self, number: ArrayLike, rows: int, index: Word, *, normal: bool = False
    ) -> Sequence[Array]:
        """Two arrays of words, or the normals of the first."""
        key0, key1 = self.streams(number)
        if self.shape == (
            1,
            1,
        ):  # The same words, which a kernel draws in a short loop.
            stream = Stream(key0, key1.reshape(()))
            words = stream.draws(index.reshape(()), 2 - normal, rows, normal=normal)
            return [x[:, None, None] for x in words]
        row = jnp.arange(rows, dtype=np.uint32)[:, None, None]
        words = threefry(key0, key1[None], index, row)
        return [to_normal(words[0])] if normal else words

    def independent(self, number: ArrayLike, rows: int) -> Rows:
        """Threefry's normals, new for each number."""
        return self._random(number, rows, self.indices[None, None], normal=True)[0]

    def seeds(self, number: ArrayLike, rows: int) -> Sequence[Word]:
        """The two words of each row's scramble, new for each number."""
        return self._random(number, rows, jnp.uint32(0))

    def sobol(self, number: ArrayLike, coordinates: Int[Array, " rows"]) -> Rows:
        """Sobol's normals, under scrambles that are new for each number."""
        words = sobol_words(self.indices, coordinates, self.largest)
        return to_normal(
            scrambled(words[:, None], *self.seeds(number, coordinates.size))
        )


class _Seeded(NamedTuple):
    """The Sobol coordinate and the two seeds of each of the first `rows`."""

    coordinates: UInt32[Array, " most"]
    offsets: UInt32[Array, " most"]
    factors: UInt32[Array, " most"]
    rows: Count


class Scramble(NamedTuple):
    """What the points of one scramble share. A kernel's lane works it out once.

    The fields on the tree are one part, and each other field is one of its own, so that
    a field that nothing reads is never drawn.
    """

    parts: list[_Seeded]

    def drawn(self, points: Points) -> Points:
        """A lone point, with its normals."""
        return points._replace(drawn=[_drawn(x, points.indices[0]) for x in self.parts])


@jax.jit
def _drawn(part: _Seeded, index: Word) -> Float32[Array, " most"]:
    """In short loops, whose turns the processor overlaps."""

    def each(function: Callable[..., Any], *columns: Array) -> Any:
        entry = lambda j: function(*(at(x, j) for x in columns))
        put = lambda j, xs: with_row(xs, entry(j), j)
        blank = unwritten(jax.eval_shape(entry, part.rows), SOBOL_COORDINATES)
        return jax.lax.fori_loop(np.int32(0), part.rows, put, blank)

    words = each(lambda x, *seeds: scrambled(sobol_word(index, x), *seeds), *part[:3])
    x, rest = each(centred, words)
    return each(quantile, x, each(minus_log2, rest))


class IndependentNoise(eqx.Module):
    """Independent paths. `draw` is called for the steps k = 0, 1, 2, ... in turn.

    Give it one scramble: XLA would not vectorise the flattening of several.

    Attributes:
        extras: How many fields of normals a step has after its cell's, for other uses.
    """

    cell: CellNoise
    points: Points
    extras: int = eqx.field(static=True, default=0, kw_only=True)

    def start(self) -> Any:
        return None

    def rewound(self, state: Any) -> Any:
        """As `start`, in the memory of any earlier state."""
        return state

    def draw(
        self, state: Any, k: Count, t0: Float[Array, ""], t1: Float[Array, ""]
    ) -> tuple[Increment, Any]:
        """The k-th increment, with one dt for all lanes."""
        normals, state = self.normals(state, k)
        area = self.unit_area(normals, k)
        return self.cell.of_normals(
            list(normals[: self.cell.fields]), t1 - t0, area
        ), state

    def normals(self, state: Any, k: Count) -> tuple[Normals, Any]:
        """The standard normals behind the k-th increment."""
        fields, noises, _ = self.shape
        return self.points.independent(k, fields * noises).reshape(self.shape), state

    @property
    def shape(self) -> tuple[int, int, int]:
        fields = self.cell.fields + self.extras
        return fields, self.cell.coordinates, math.prod(self.points.shape)

    def unit_area(self, normals: Normals, k: Count) -> Array | None:
        """The k-th step's area over its length, if the cells name a sampler."""
        if self.cell.area is None:
            return None
        per_lane = lambda x: jnp.broadcast_to(x, self.points.shape).ravel()
        streams = Stream(*map(per_lane, self.points.streams(k)))
        indices = per_lane(self.points.indices)
        return jax.vmap(self.cell.unit_area, -1, -1)(
            list(normals[:3]), streams, indices
        )


class _Node(NamedTuple):
    """An interval of whole steps: the step after it and its number, and its normals."""

    place: Int[Array, " 2"]
    normals: Normals


class _Walk(NamedTuple):
    """The interval that starts at the present step, and a stack of the later ones.

    That holds each field apart, so that one that nothing reads is dropped.
    """

    node: _Node
    stack: tuple[Int[Array, "depth 2"], list[Array]]
    height: Count


class SobolNoise(IndependentNoise):
    """Paths whose coarsest features take the first, and best, Sobol coordinates.

    Node 0 draws the whole span's W and H. Node 1 splits that in two, and the parts of
    node j are split by nodes 2j and 2j + 1, down to single steps. Coordinates go to the
    nodes in that order with the noises interleaved, and then to the steps' K. Nodes past
    the table take Threefry's normals. The tree is walked depth first, so a path draws no
    more normals than it has in its steps, and holds O(log steps) of them.

    Attributes:
        steps: How many there are. It may be traced.
        time: The start of the k-th step, for k up to `steps`. Steps may be empty.
        most_steps: A bound on `steps`, which sets the size of the stack.
    """

    steps: Count | int
    time: Callable[[Count], Float[Array, ""]]
    most_steps: int = eqx.field(static=True)

    def start(self) -> _Walk:
        depth = max(1, (self.most_steps - 1).bit_length())
        root = self._root
        return _Walk(
            root, unwritten((root.place, [*root.normals]), depth), jnp.int32(0)
        )

    def rewound(self, state: _Walk) -> _Walk:
        return _Walk(self._root, state.stack, jnp.int32(0))

    @property
    def _root(self) -> _Node:
        return _Node(jnp.array([self.steps, 0], np.int32), jnp.zeros(self.shape, "f4"))

    def spare_words(self, count: int) -> UInt32[Array, "lanes count"]:
        """Uniform words, from the best coordinates that the steps leave, or else the last.

        Under scrambles of their own they are independent of a path's noise even then.
        """
        points, used = self.points, (self.cell.fields + 1) * self._nodes * self._served
        first = jnp.minimum(used, SOBOL_COORDINATES - count)
        coordinates = first + jnp.arange(count, dtype=np.int32)
        words = sobol_words(points.indices, coordinates, points.largest)
        return (
            scrambled(words[:, None], *points.seeds(_SPARE, count)).reshape(count, -1).T
        )

    def scramble(self) -> Scramble:
        """That of a lone point."""
        sizes = self._part_sizes

        def add(number: Count, parts: list[list[Array]]) -> list[list[Array]]:
            new = self._coordinates(number), *self.points.seeds(~number, sum(sizes))
            new = [jax.lax.split(x.astype(np.uint32).ravel(), sizes) for x in new]
            put = lambda xs, x: jax.lax.dynamic_update_slice(
                xs, x, [number * x.size], allow_negative_indices=False
            )
            return jax.tree.map(put, parts, [list(x) for x in zip(*new, strict=True)])

        nodes = jnp.minimum(self._nodes, _last_node(jnp.int32(self.steps)) + 1)
        blank = unwritten([[np.uint32(0)] * 3] * len(sizes), SOBOL_COORDINATES)
        parts = zip(
            jax.lax.fori_loop(np.int32(0), nodes, add, blank), sizes, strict=True
        )
        return Scramble([_Seeded._make([*x, nodes * size]) for x, size in parts])

    @property
    def _part_sizes(self) -> list[int]:
        """How many rows a node has in each part of a `Scramble`."""
        off_tree = self.shape[0] - self._on_tree
        return [self._on_tree * self._served, *[self._served] * off_tree]

    def normals(self, state: _Walk, k: Count) -> tuple[Normals, _Walk]:
        k = jnp.asarray(k).astype(np.int32)

        def unfinished(walk: _Walk) -> Array:
            end, number = walk.node.place
            return (end > k + 1) | (number == 0)

        split = lambda walk: self._split(walk, k)
        leaf, stack, height = jax.lax.while_loop(unfinished, split, state)
        place, fields = jax.tree.map(lambda x: at(x, height - 1), stack)
        return leaf.normals, _Walk(_Node(place, jnp.stack(fields)), stack, height - 1)

    def _split(self, walk: _Walk, k: Count) -> _Walk:
        ((end, number), normals), stack, height = walk
        middle = k + _first_part(end - k)
        times = jax.lax.stop_gradient(jax.vmap(self.time)(jnp.stack([k, middle, end])))
        fresh, n = self._fresh(number), self._on_tree
        # Node 0 only takes its fresh normals, and what it pushes is written over.
        is_root, weights = number == 0, split_weights(times, n)
        on_fresh = jnp.where(is_root, np.eye(n, dtype="f4"), weights[:n, n:])
        known = [*normals[:n], *fresh[:n]]
        first = weighted(jnp.concatenate([weights[:n, :n], on_fresh], axis=1), known)
        first = jnp.concatenate(
            [first, jax.lax.select(is_root, fresh[n:], normals[n:])]
        )
        second = [*weighted(weights[n:], known), *fresh[n:]]
        place = jnp.stack([jnp.where(is_root, end, middle), jnp.maximum(2 * number, 1)])
        later = jnp.stack([end, 2 * number + 1]), second
        stack = with_row(stack, later, height)
        return _Walk(_Node(place, first), stack, jnp.where(is_root, height, height + 1))

    @property
    def _on_tree(self) -> int:
        """How many fields are split: W, and H if there is one."""
        return min(2, GAUSSIAN_FIELDS[self.cell.levy_area])

    @property
    def _room(self) -> int:
        """The coordinates of a field. An extra field is allowed for, to change no path."""
        return SOBOL_COORDINATES // (self.cell.fields + max(1, self.extras))

    @property
    def _served(self) -> int:
        """How many noises take Sobol coordinates."""
        return min(self.cell.coordinates, self._room)

    @property
    def _nodes(self) -> Count:
        """Those with lower numbers take Sobol coordinates."""
        numbers = 1 << (32 - jax.lax.clz(jnp.int32(self.steps) - 1))
        return jnp.minimum(numbers, self._room // self._served)

    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The field and the noise of each of a node's Sobol normals."""
        rows = np.arange(self.shape[0] * self._served, dtype=np.int32)
        return np.divmod(rows, self._served)

    def _coordinates(self, number: Count) -> Int[Array, " rows"]:
        (field, noise), on_tree = self._rows(), self._on_tree
        row = jnp.where(
            field < on_tree, number * on_tree + field, self._nodes * field + number
        )
        return row * self._served + noise

    def _fresh(self, number: Count) -> Normals:
        """A node's own normals. Those off the tree go to the first step after its cut."""
        (fields, noises, _), (field, noise) = self.shape, self._rows()
        independent = lambda: self.points.independent(number, fields * noises)

        def sobol() -> Rows:
            if (drawn := self.points.drawn) is None:
                # Complemented numbers keep the scrambles apart from `independent`.
                rows = self.points.sobol(~number, self._coordinates(number))
            else:
                own = lambda x, size: jax.lax.dynamic_slice(
                    x, [number * size], [size], allow_negative_indices=False
                )
                rows = jnp.concatenate([*map(own, drawn, self._part_sizes)])[
                    :, None, None
                ]
            if self._served == noises:
                return rows
            return independent().at[field * noises + noise].set(rows)

        # Reshaping inside the branches would keep XLA from vectorising them.
        return jax.lax.cond(number < self._nodes, sobol, independent).reshape(
            self.shape
        )


def _first_part(steps: Count) -> Count:
    """Halving the odd factor keeps the tree of n steps inside that of 2n."""
    unit = steps & -steps
    return (steps + jax.lax.select(unit == steps, 0 * unit, unit)) >> 1


def _last_node(steps: Count) -> Count:
    """The highest number in the tree, which is that of its last deepest node."""

    def descend(node: tuple[Count, Count]) -> tuple[Count, Count]:
        steps, number = node
        second = steps - (first := _first_part(steps))
        is_as_deep = jax.lax.clz(second - 1) == jax.lax.clz(first - 1)
        steps = jax.lax.select(is_as_deep, second, first)
        return steps, 2 * number + is_as_deep.astype(np.int32)

    root = steps, (steps > 1).astype(np.int32)
    return jax.lax.while_loop(lambda node: node[0] > 2, descend, root)[1]


def split_weights(
    times: Float[Array, " 3"], on_tree: int, dtype: Any = np.float32
) -> Float[Array, "parts known"]:
    """The normals of two parts, as weights on those of the whole and on fresh ones.

    This is `signature.cut` for standardised W and H, where it is a rotation. The first
    two rows are Chen's relation, and the third is all of the rest that moves W.
    """
    shares = safe_divide(times[1:] - times[:-1], times[2] - times[0]).astype(dtype)
    (r, q), (a, b) = shares, jnp.sqrt(shares)
    if on_tree == 1:
        rows = [[a, b], [b, -a]]
    else:
        c, cubes = math.sqrt(3) * a * b, r**3 + q**3
        e = jax.lax.rsqrt(jnp.maximum(cubes, 1 / 8))
        rows = [
            [a, 0, b, 0],
            [c * b, r * a, -c * a, q * b],
            [b * cubes * e, -c * r * a * e, -a * cubes * e, -c * q * b * e],
            [0, q * b * e, 0, -r * a * e],
        ]
    return jnp.array(rows, dtype).T


def weighted(
    weights: Float32[Array, "fields known"], known: Sequence[Array]
) -> Normals:
    """A small matrix product, written out so that XLA fuses it."""
    terms = [weights[:, j, None, None] * x[None] for j, x in enumerate(known)]
    return sum(terms[1:], terms[0])
