"""Random numbers with an address, and the table of what each slot is for."""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from .. import backend
from .._checks import as_key, as_seed, is_traced
from ..backend import COORDINATE_BITS, Request, draws

Word = UInt32[Array, "..."]

MAX_COORDINATES = 2**COORDINATE_BITS


class Slot(enum.IntEnum):
    """Each slot gives two words. A cell's Gaussian noise fills those before `AREA`."""

    CELL = 0
    AREA = 5
    BETWEEN = 6
    EVENTS = 7
    WINDOW = 14
    CHILD = 15


threefry, to_normal = jax.jit(backend.threefry), jax.jit(backend.to_normal)


def _two_words(key: Any, hashed: Callable[..., Any]) -> list[Any]:
    """`jax.random.bits(key, (2,))` for the default type of key, without its loop."""
    return [a ^ b for a, b in (hashed(*key, 0, i) for i in range(2))]


@jax.jit
def _words_of(key: PRNGKeyArray) -> list[Word]:
    if str(jax.random.key_impl(key)) != "threefry2x32":
        # Under vmap, an rbg key would take its bits from the first key of the batch.
        bits = lambda key: jax.random.bits(key, (2,), jnp.uint32)
        return list(jax.custom_batching.sequential_vmap(bits)(key))
    return _two_words(jax.random.key_data(key), backend.threefry)


def _known_words(key: Any) -> Sequence[int] | None:
    """Those of a seed or of a default key, which Python hashes sooner than XLA starts."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return as_seed(key)
    key = as_key(key)
    if is_traced(key) or str(key.dtype) != "key<fry>" or backend.is_transforming():
        return None
    return np.asarray(jax.random.key_data(key)).tolist()


class Stream(NamedTuple):
    """Random numbers addressed by (index, slot, coordinate), with no state."""

    key0: Word
    key1: Word

    @staticmethod
    def from_key(key: "PRNGKeyArray | int | Stream") -> "Stream":
        if isinstance(key, Stream):
            return key
        # Drawing the words suits any key type, and keeps our counters apart from the
        # caller's own splits of the same key.
        if (words := _known_words(key)) is None:
            return Stream(*_words_of(as_key(key)))
        hashed = functools.partial(backend.threefry, wrap=(2**32 - 1).__and__)
        return Stream._make(map(np.uint32, _two_words(words, hashed)))

    def child(self, index: ArrayLike) -> "Stream":
        """An independent stream for each 32-bit index."""
        return Stream._make(
            x[0] for x in self.draws(index, 2, 1, Slot.CHILD, normal=False)
        )

    def draws(
        self,
        index: ArrayLike,
        count: int,
        size: int,
        slot: int = Slot.CELL,
        *,
        normal: bool = True,
    ) -> list[Array]:
        """`normals` or their words, laid out for a loop over many paths.

        The stream or the index may have an axis over those, which comes last.
        """
        return draws(*self, index, Request(count, size, int(slot), normal))

    def words(
        self, index: ArrayLike, slot: int, shape: tuple[int, ...] = (), offset: int = 0
    ) -> tuple[Word, Word]:
        """Two arrays of random bits, at the coordinates from `offset` on."""
        address = np.uint32((slot << COORDINATE_BITS) + offset)
        if shape:
            address += jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        return threefry(*self, jnp.asarray(index).astype(jnp.uint32), address)

    def normals(
        self,
        index: ArrayLike,
        count: int,
        shape: tuple[int, ...],
        dtype: jax.typing.DTypeLike,
        *,
        offset: int = 0,
    ) -> list[Array]:
        """`count` arrays of standard normals, two from each slot.

        They are made in float32 and cast, so a key gives one path in every precision.
        They stay separate arrays because a short axis defeats vectorisation.
        """
        words = self.word_arrays(index, count, shape, offset=offset)
        return [to_normal(word).astype(dtype) for word in words]

    def word_arrays(
        self,
        index: ArrayLike,
        count: int,
        shape: tuple[int, ...],
        *,
        offset: int = 0,
    ) -> list[Word]:
        """The bits behind `normals`."""
        slots = range((count + 1) // 2)
        words = [word for s in slots for word in self.words(index, s, shape, offset)]
        return words[:count]
