"""Owen-scrambled Sobol points, as a pure function of (scramble, index, coordinate).

Words are kept with their bits reversed. Owen's scramble flips each binary digit by a
hash of the digits before it, and a product's carries then run in just that direction.
"""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from .._numerics import at
from ._stream import Word

SOBOL_COORDINATES = 1024
_BITS = 32
# Of these coordinates' polynomials. One more direction number than its degree gives a
# polynomial away, and the others that are read confirm it.
_HIGHEST_DEGREE = 13
_BITS_READ = 16
_BITS_A_TURN = 8


def reverse_bits(x: Any) -> Any:
    for width, mask in enumerate((0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF)):
        shift, mask = np.uint32(2**width), np.uint32(mask)
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> np.uint32(16)) | (x << np.uint32(16))


@functools.cache
def direction_numbers() -> UInt32[np.ndarray, "bits coordinates"]:
    """Joe and Kuo's, reversed. Importing `scipy.stats` takes longer than compiling."""
    try:
        return _from_scipy_s_file()
    except (OSError, KeyError):  # The file is no part of SciPy's interface.
        return _from_scipy_s_points()


def _from_scipy_s_file() -> np.ndarray:
    import scipy

    file = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"
    with np.load(file) as data:
        polynomials, first = (data[x][:SOBOL_COORDINATES] for x in ("poly", "vinit"))
    degrees, columns = np.frexp(polynomials)[1] - 1, np.arange(SOBOL_COORDINATES)
    m = np.ones((_BITS, SOBOL_COORDINATES), np.int64)
    m[:_HIGHEST_DEGREE, 1:] = first[1:, :_HIGHEST_DEGREE].T
    lags = np.arange(1, _HIGHEST_DEGREE + 1)[:, None]
    factors = (lags <= degrees) * (
        polynomials >> np.maximum(degrees - lags, 0) & 1
    ) << lags
    for j in range(1, _BITS):
        later = (
            np.bitwise_xor.reduce(factors * m[j - lags[:, 0]]) ^ m[j - degrees, columns]
        )
        m[j] = np.where(j < degrees, m[j], later)
    return reverse_bits((m << np.arange(_BITS)[::-1, None]).astype(np.uint32))


def _from_scipy_s_points() -> np.ndarray:
    """SciPy takes 2^j steps to show the j-th number, so the later ones come from the
    recurrence that the first ones obey.
    """
    from scipy.stats import qmc

    engine, rows = qmc.Sobol(SOBOL_COORDINATES, scramble=False, bits=_BITS), []
    engine.random()
    for j in range(_BITS_READ):
        # In SciPy's Gray code order, point 2^(j + 1) − 1 is direction number j.
        engine.fast_forward(2**j - 1)
        rows.append(reverse_bits((engine.random()[0] * 2.0**_BITS).astype(np.uint32)))
    v = np.zeros((_BITS, SOBOL_COORDINATES), np.uint32)
    v[:_BITS_READ], v[:, 0] = rows, 1 << np.arange(_BITS)
    unsolved = np.arange(1, SOBOL_COORDINATES)
    for degree in range(1, _HIGHEST_DEGREE + 1):
        whole = _continued(v[: degree + 1, unsolved])
        fits = (whole[:_BITS_READ] == v[:_BITS_READ, unsolved]).all(axis=0)
        v[:, unsolved[fits]], unsolved = whole[:, fits], unsolved[~fits]
    assert not unsolved.size
    return v


def _continued(first: np.ndarray) -> np.ndarray:
    """Solve v[j] = (v[j − s] << s) ^ XOR of a[i] v[j − s + i] at j = s, and go on."""
    s = len(first) - 1
    rest, a = first[s] ^ (first[0] << s), np.zeros_like(first[:s])
    for i in reversed(range(s)):  # The highest bit of v[i] is bit i.
        a[i] = (rest >> i) & 1
        rest ^= a[i] * first[i]
    v = list(first[:s])
    while len(v) < _BITS:
        v.append((v[-s] << s) ^ np.bitwise_xor.reduce(a * v[-s:]))
    return np.stack(v)


def sobol_words(
    indices: UInt32[Array, " points"], coordinates: Int[Array, " rows"], largest: Word
) -> UInt32[Array, "rows points"]:
    """Unscrambled points, reversed: the XOR of the directions that an index's bits pick."""
    table = direction_numbers().reshape(-1, _BITS_A_TURN, SOBOL_COORDINATES)
    table = jnp.asarray(table.transpose(0, 2, 1))

    def turn(count: Array, words: Word) -> Word:
        bits = indices[None] >> (count * np.uint32(_BITS_A_TURN))
        directions = table.at[count, coordinates].get(mode="promise_in_bounds")
        for j in range(_BITS_A_TURN):
            picked = bits & np.uint32(1 << j) != 0
            words ^= jnp.where(picked, directions[:, j : j + 1], np.uint32(0))
        return words

    # The loop skips the leading zeros, and keeps XLA from repeating this work for each
    # scramble that shares it.
    turns = (_BITS + _BITS_A_TURN - 1 - jax.lax.clz(largest)) // _BITS_A_TURN
    zeros = jnp.zeros((coordinates.size, indices.size), np.uint32)
    return jax.lax.fori_loop(np.uint32(0), turns, turn, zeros)


@functools.cache
def _digit_words() -> UInt32[np.ndarray, " words"]:
    """For each hexadecimal digit of an index, value of that digit, and coordinate."""
    picked = (np.arange(16)[:, None] >> np.arange(4) & 1).astype(np.uint32)
    directions = direction_numbers().reshape(-1, 1, 4, SOBOL_COORDINATES)
    return np.bitwise_xor.reduce(directions * picked[..., None], axis=2).ravel()


def sobol_word(index: Word, coordinate: Word) -> Word:
    """One of `sobol_words` by looking it up, for an index that a kernel's lanes share."""
    table = jnp.asarray(_digit_words())

    def with_digits(places: range, word: Word) -> Word:
        for k in places:
            row = (index >> np.uint32(4 * k) & np.uint32(15)) + np.uint32(16 * k)
            word ^= at(table, row * np.uint32(SOBOL_COORDINATES) + coordinate)
        return word

    low, high = (functools.partial(with_digits, range(k, k + 4)) for k in (0, 4))
    return jax.lax.cond(index >> 16 > 0, high, lambda x: x, low(jnp.uint32(0)))


def shuffled(indices: Word, offset: Word, factor: Word) -> Word:
    """Burley's shuffle by two random words, of the bits below each index's leading one.

    A point's leading digits follow the last bits of its index, so every fourth point
    would lie in one quartile. An aligned block of indices goes to another, which is
    still a net, and the first 2^k stay the first.
    """
    flips = indices ^ scrambled(reverse_bits(indices), offset, factor)
    below = np.uint32(2**31 - 1) >> jax.lax.clz(indices | np.uint32(1))
    return indices ^ (flips & below)


def scrambled(words: Word, offset: Word, factor: Word) -> Word:
    """Owen's scramble of reversed words by two random words, with the bits put right.

    Adding `offset` makes each point exactly uniform, so means have no bias. The hash is
    Vegdahl's improvement of that in Burley, "Practical hash-based Owen scrambling".
    """
    x = words ^ (words * np.uint32(0x3D20ADEA))
    x = (x + offset) * (factor | np.uint32(1))
    x ^= x * np.uint32(0x05526C56)
    x ^= x * np.uint32(0x53A22864)
    return reverse_bits(x)
