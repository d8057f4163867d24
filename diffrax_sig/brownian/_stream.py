"""Counter-based normals that XLA fuses with the arithmetic that uses them.

On CPU, JAX lowers its Threefry to a loop that blocks fusion, and its float64 inverse
error function is slow. Here both are plain elementwise operations.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32, PRNGKeyArray, UInt32

from .._checks import as_key
from .._numerics import polynomial, sign

Word = UInt32[Array, "..."]

# The second counter word holds a slot in its top 4 bits and a coordinate in the rest.
_COORDINATE_BITS = 28
MAX_COORDINATES = 2**_COORDINATE_BITS
_CHILD_SLOT = 15

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)

# A minimax fit of sqrt(2) erfinv(x) / x in w = −log(1 − x²) for 0 ≤ w ≤ 21.5. Its
# relative error is 1.1e-7. The variable w is from Giles, "Approximating the erfinv
# function"; his own fit stops short of our tail.
_NUMERATOR = (
    1.25331428, 0.452393206, 0.0898296569, 0.0118749104, 9.99397702e-4, 2.92879893e-5
)  # fmt: skip
_DENOMINATOR = (
    1.0, 0.0991609302, 0.0326706136, 2.27978321e-3, 1.69783331e-4, 1.00840084e-6
)  # fmt: skip


@jax.jit
def threefry(key0: Word, key1: Word, a: Word, b: Word) -> tuple[Word, Word]:
    """Threefry-2x32 with all 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    schedule = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    a, b = a + key0, b + key1
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(turn)) | (b >> np.uint32(32 - turn))) ^ a
        a = a + schedule[block % 3]
        b = b + (schedule[(block + 1) % 3] + np.uint32(block))
    return a, b


@jax.jit
def to_normal(word: Word) -> Float32[Array, "..."]:
    """Invert the normal CDF. Small words are the tails, which reach ±6.3."""
    signed = jax.lax.bitcast_convert_type(word, jnp.int32).astype(jnp.float32)
    signed = (signed + 0.5) * 2.0**-31
    tail = jnp.abs(signed)
    w = -jnp.log(tail * (2 - tail))
    x = sign(signed) - signed
    return x * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w)


@jax.jit
def _two_words(key: PRNGKeyArray) -> list[Word]:
    """`jax.random.bits(key, (2,))`, without its loop for the default type of key."""
    if str(jax.random.key_impl(key)) != "threefry2x32":
        return list(jax.random.bits(key, (2,), jnp.uint32))
    key0, key1 = jax.random.key_data(key)
    pairs = (threefry(key0, key1, jnp.uint32(0), jnp.uint32(i)) for i in range(2))
    return [a ^ b for a, b in pairs]


def address_of(slot: int, coordinate: int = 0) -> np.uint32:
    return np.uint32((slot << _COORDINATE_BITS) + coordinate)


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
        return Stream(*_two_words(as_key(key)))

    def child(self, index: ArrayLike) -> "Stream":
        """An independent stream for each 32-bit index."""
        return Stream(*self.words(index, _CHILD_SLOT))

    def words(
        self, index: ArrayLike, slot: int, shape: tuple[int, ...] = (), offset: int = 0
    ) -> tuple[Word, Word]:
        """Two arrays of random bits, at the coordinates from `offset` on."""
        address = address_of(slot, offset)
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
