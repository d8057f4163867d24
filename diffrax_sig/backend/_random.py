"""Threefry and the inverse normal distribution function.

They use operators alone, so they serve JAX's arrays and the kernel's vectors alike, and
give both the same bits. On a CPU, JAX's own generator is a loop that blocks fusion.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# The second counter word holds a slot in its top 4 bits and a coordinate in the rest.
COORDINATE_BITS = 28

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA

# fmt: off
# A minimax fit of sqrt(2) erfinv(x) / x in w = −log(1 − x²) for 0 ≤ w ≤ 21.5. Its
# relative error is 1.1e-7. The variable w is from Giles, "Approximating the erfinv
# function"; his own fit stops short of our tail.
_NUMERATOR = (
    1.25331428, 0.452393206, 0.0898296569, 0.0118749104, 9.99397702e-4, 2.92879893e-5
)
_DENOMINATOR = (
    1.0, 0.0991609302, 0.0326706136, 2.27978321e-3, 1.69783331e-4, 1.00840084e-6
)
# A Chebyshev fit of log(1 + f) / f for √½ ≤ 1 + f ≤ √2, with an error of 2.2e-7.
_LOGARITHM = (
    0.999999968, -0.500003751, 0.33334606, -0.24968907, 0.199133479, -0.172782061,
    0.161262479, -0.0989535074,
)
# fmt: on
_ROOT_HALF, _ONE, _SIGN = 0x3F3504F3, 0x3F800000, -(2**31)


class Request(NamedTuple):
    """`count` arrays of `size` words, two from each slot from `slot` on, or their normals."""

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
    schedule = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    a, b = a + key0, wrap(b + key1)
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            a = a + b
            b = wrap(((b << turn) | (b >> (32 - turn))) ^ a)
        a = a + schedule[block % 3]
        b = wrap(b + (schedule[(block + 1) % 3] + block))
    return wrap(a), b


def horner(coefficients: Sequence[float], x: Any) -> Any:
    """Σ coefficients[k] x^k in the fewest operations, each of which fuses in one way."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


def erf_inv_ratio(w: Any) -> Any:
    return horner(_NUMERATOR, w) / horner(_DENOMINATOR, w)


def to_normal(word: Any) -> Any:
    """Invert the normal CDF, in float32. Small words are the tails, which reach ±6.3."""
    word = word.view(np.int32)
    signed = word.astype(np.float32) * 2.0**-31 + 2.0**-32
    tail = abs(signed)
    # 1 − x² is 2^k (1 + f), and never zero, infinite or NaN.
    bits = (tail * (2 - tail)).view(np.int32) - _ROOT_HALF
    f = ((bits & (2**23 - 1)) + _ROOT_HALF).view(np.float32) - 1
    k = (bits >> 23).astype(np.float32)
    x = ((word & _SIGN) | _ONE).view(np.float32) - signed
    w = horner([-c for c in _LOGARITHM], f) * f + k * -math.log(2)
    return x * horner(_NUMERATOR, w) / horner(_DENOMINATOR, w)
