"""The noise of a batch of paths, a step at a time, from Sobol points or from Threefry.

Arrays have the batch's lanes as their last axis, along which XLA vectorises.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Float32, Int, UInt32

from .._numerics import safe_divide
from ..backend import in_memory
from ..signature import Increment
from ._cell import CellNoise
from ._path import GAUSSIAN_FIELDS
from ._sobol import SOBOL_COORDINATES, scrambled, sobol_words
from ._stream import Stream, Word, threefry, to_normal

Count = Int[Array, ""]
Rows = Float32[Array, "rows scrambles indices"]
Normals = Float32[Array, "fields noises lanes"]


class Points(NamedTuple):
    """The lanes of a batch: each of some indices under each of some scrambles."""

    stream: Stream
    scrambles: UInt32[Array, " scrambles"]
    indices: UInt32[Array, " indices"]
    largest: Word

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

    def _random(self, number: ArrayLike, rows: int, index: Word) -> Sequence[Word]:
        key0, key1 = self.streams(number)
        if self.shape == (
            1,
            1,
        ):  # The same words, which a kernel draws in a short loop.
            stream = Stream(key0, key1.reshape(()))
            words = stream.draws(index.reshape(()), 2, rows, normal=False)
            return [x[:, None, None] for x in words]
        row = jnp.arange(rows, dtype=np.uint32)[:, None, None]
        return threefry(key0, key1[None], index, row)

    def independent(self, number: ArrayLike, rows: int) -> Rows:
        """Threefry's normals, new for each number."""
        return to_normal(self._random(number, rows, self.indices[None, None])[0])

    def sobol(self, number: ArrayLike, coordinates: Int[Array, " rows"]) -> Rows:
        """Sobol's normals, under scrambles that are new for each number."""
        seeds = self._random(number, coordinates.size, jnp.uint32(0))
        words = sobol_words(self.indices, coordinates, self.largest)
        return to_normal(scrambled(words[:, None], *seeds))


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
    """The interval that starts at the present step, and a stack of the later ones."""

    node: _Node
    stack: _Node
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
        root = _Node(jnp.array([self.steps, 0], np.int32), jnp.zeros(self.shape, "f4"))
        depth = max(1, (self.most_steps - 1).bit_length())
        stack = jax.tree.map(lambda x: jnp.zeros((depth, *x.shape), x.dtype), root)
        return _Walk(root, in_memory(stack), jnp.int32(0))

    def rewound(self, state: _Walk) -> _Walk:
        root = _Node(jnp.array([self.steps, 0], np.int32), state.node.normals)
        return _Walk(root, state.stack, jnp.int32(0))

    def normals(self, state: _Walk, k: Count) -> tuple[Normals, _Walk]:
        k = jnp.asarray(k).astype(np.int32)

        def unfinished(walk: _Walk) -> Array:
            end, number = walk.node.place
            return (end > k + 1) | (number == 0)

        split = lambda walk: self._split(walk, k)
        leaf, stack, height = jax.lax.while_loop(unfinished, split, state)
        pop = lambda x: jax.lax.dynamic_index_in_dim(x, height - 1, keepdims=False)
        return leaf.normals, _Walk(jax.tree.map(pop, stack), stack, height - 1)

    def _split(self, walk: _Walk, k: Count) -> _Walk:
        ((end, number), normals), stack, height = walk
        # Halving the odd factor keeps the tree of n steps inside that of 2n.
        unit = (end - k) & (k - end)
        middle = k + ((end - k + jnp.where(unit == end - k, 0, unit)) >> 1)
        times = jax.lax.stop_gradient(jax.vmap(self.time)(jnp.stack([k, middle, end])))
        weights = _split_weights(times, self._on_tree, fields := len(normals))
        # Node 0 only takes its fresh normals, and what it pushes is written over.
        is_root = number == 0
        weights = jnp.where(
            is_root, np.roll(np.eye(2 * fields, dtype="f4"), fields, 0), weights
        )
        known = [*normals, *self._fresh(number)]
        first, second = (
            weighted(x, known) for x in (weights[:fields], weights[fields:])
        )
        place = jnp.stack([jnp.where(is_root, end, middle), jnp.maximum(2 * number, 1)])
        later = _Node(jnp.stack([end, 2 * number + 1]), second)
        push = lambda xs, x: jax.lax.dynamic_update_index_in_dim(xs, x, height, 0)
        stack = jax.tree.map(push, stack, later)
        return _Walk(_Node(place, first), stack, jnp.where(is_root, height, height + 1))

    @property
    def _on_tree(self) -> int:
        """How many fields are split: W, and H if there is one."""
        return min(2, GAUSSIAN_FIELDS[self.cell.levy_area])

    def _fresh(self, number: Count) -> Normals:
        """A node's own normals. Those off the tree go to the first step after its cut."""
        (fields, noises, _), on_tree = self.shape, self._on_tree
        # Room is always left for an extra field, so that drawing one changes no path.
        room = SOBOL_COORDINATES // (self.cell.fields + max(1, self.extras))
        served = min(noises, room)
        numbers = 1 << (32 - jax.lax.clz(jnp.int32(self.steps) - 1))
        nodes = jnp.minimum(numbers, room // served)
        independent = lambda: self.points.independent(number, fields * noises)

        def sobol() -> Rows:
            field, noise = np.divmod(np.arange(fields * served, dtype=np.int32), served)
            row = jnp.where(
                field < on_tree, number * on_tree + field, nodes * field + number
            )
            # Complemented numbers keep the scrambles apart from `independent`.
            rows = self.points.sobol(~number, row * served + noise)
            if served == noises:
                return rows
            return independent().at[field * noises + noise].set(rows)

        # Reshaping inside the branches would keep XLA from vectorising them.
        return jax.lax.cond(number < nodes, sobol, independent).reshape(self.shape)


def _split_weights(
    times: Float[Array, " 3"], on_tree: int, fields: int
) -> Float32[Array, "parts known"]:
    """The normals of two parts, as weights on those of the whole and on fresh ones.

    This is `signature.cut` for standardised W and H, where it is a rotation. The first
    two rows are Chen's relation, and the third is all of the rest that moves W.
    """
    shares = safe_divide(times[1:] - times[:-1], times[2] - times[0]).astype(np.float32)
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
    weights: list[Any] = np.eye(2 * fields).tolist()
    split = [*range(on_tree), *range(fields, fields + on_tree)]
    for (i, part), (j, source) in itertools.product(enumerate(split), repeat=2):
        weights[part][source] = rows[j][i]
    return jnp.array(weights, np.float32)


def weighted(
    weights: Float32[Array, "fields known"], known: Sequence[Array]
) -> Normals:
    """A small matrix product, written out so that XLA fuses it."""
    terms = [weights[:, j, None, None] * x[None] for j, x in enumerate(known)]
    return sum(terms[1:], terms[0])
