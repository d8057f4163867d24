"""Threefry and the inverse normal distribution function.

They use operators alone, so they serve JAX's arrays and the kernel's vectors alike, and
give both the same bits. On a CPU, JAX's own generator is a loop that blocks fusion.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics import horner

# The second counter word holds a slot in its top 4 bits and a coordinate in the rest.
COORDINATE_BITS = 28

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA

# fmt: off
# A minimax fit of sqrt(2) erfinv(x) / x in w = −log₂(1 − x²) for 0 ≤ w ≤ 31. Its
# relative error is 1.1e-7. The variable w is from Giles, "Approximating the erfinv
# function"; his own fit stops short of our tail.
_NUMERATOR = (
    1.25331428, 0.313575075, 0.0431589294, 0.0039546379, 0.000230696067, 4.6861573e-6
)
_DENOMINATOR = (
    1.0, 0.0687331192, 0.0156966948, 0.00075922401, 3.91919519e-5, 1.61346855e-7
)
# A Chebyshev fit of −log₂(1 + f) / f for √½ ≤ 1 + f ≤ √2, with an error of 3.2e-7.
_LOGARITHM = (
    -1.44269499, 0.721352932, -0.480916708, 0.360225183, -0.287288883, 0.249271823,
    -0.232652579, 0.142759734,
)
# fmt: on
_ROOT_HALF, _ONE, _SIGN = 0x3F3504F3, 0x3F800000, -(2**31)


class Request(NamedTuple):
    """`count` arrays of `size` words or normals, two from each slot from `slot` on."""

    count: int
    size: int
    slot: int = 0
    normal: bool = True


def threefry(
    key0: Any, key1: Any, a: Any, b: Any, wrap: Callable[[Any], Any] = lambda x: x
) -> tuple[Any, Any]:
    """Threefry-2x32 with all 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

    Python's integers need a `wrap` that keeps their low 32 bits.
    """
    return threefry_of(key0, key1, a, wrap)(b)


def threefry_of(
    key0: Any, key1: Any, a: Any, wrap: Callable[[Any], Any] = lambda x: x
) -> Callable[[Any], tuple[Any, Any]]:
    """The same as a function of the last word, with the work done that needs no more."""
    keys, first = (key0, key1, key0 ^ key1 ^ _KEY_PARITY), a + key0
    schedule = [(keys[k % 3], keys[(k + 1) % 3] + k) for k in range(1, 6)]

    def rounds(b: Any) -> tuple[Any, Any]:
        a, b = first, wrap(b + key1)
        for block, (for_a, for_b) in enumerate(schedule):
            for turn in _ROTATIONS[block % 2]:
                a = a + b
                b = wrap(((b << turn) | (b >> (32 - turn))) ^ a)
            a, b = a + for_a, wrap(b + for_b)
        return wrap(a), b

    return rounds


def erf_inv_ratio(w: Any) -> Any:
    return horner(_NUMERATOR, w) / horner(_DENOMINATOR, w)


def to_normal(word: Any) -> Any:
    """Invert the normal CDF, in float32. Small words are the tails, which reach ±6.3."""
    x, rest = centred(word)
    return quantile(x, minus_log2(rest))


def centred(word: Any) -> tuple[Any, Any]:
    """A uniform x between −1 and 1, and 1 − x², which is never zero."""
    word = word.view(np.int32)
    signed = word.astype(np.float32) * 2.0**-31 + 2.0**-32
    tail = abs(signed)
    return ((word & _SIGN) | _ONE).view(np.float32) - signed, tail * (2 - tail)


def minus_log2(x: Any) -> Any:
    """Of a positive and finite x = 2^k (1 + f)."""
    bits = x.view(np.int32) - _ROOT_HALF
    f = ((bits & (2**23 - 1)) + _ROOT_HALF).view(np.float32) - 1
    return horner(_LOGARITHM, f) * f - (bits >> 23).astype(np.float32)


def quantile(x: Any, w: Any) -> Any:
    """sqrt(2) erfinv(x), given w = −log₂(1 − x²)."""
    return x * horner(_NUMERATOR, w) / horner(_DENOMINATOR, w)
