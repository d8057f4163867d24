"""Functions that vectorise on a CPU, where XLA calls the C library for each.

They are right for every argument, to a few units in the last place. A power is not among
them, since exp(p log x) would miss exact results such as 11² = 121.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._numerics import polynomial

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11))
_ATANH = tuple(2 / (2 * k + 1) for k in range(1, 11))
# By the bytes of a float: the terms of the sine, the bits after which π/2 is cut, and the
# angle below which multiples of its leading parts are exact (Cody and Waite).
_TERMS = {4: 6, 8: 10}
_CUTS = {4: (11, 23, 35, 70), 8: (32, 65, 130)}
_MODERATE = {4: 2.0**12, 8: 2.0**19}
_PI_BITS = 200
# A branch costs more than this many calls of the C library.
_FEWEST_LANES = 64
_MANTISSA, _ONE = np.uint64(2**52 - 1), np.uint64(1023 << 52)


@functools.cache
def _scaled_pi() -> int:
    """π · 2^_PI_BITS, by Machin's formula."""

    def arccot(n: int) -> int:
        odd = range(1, _PI_BITS, 2)
        return sum((-1) ** (k // 2) * ((1 << _PI_BITS) // (k * n**k)) for k in odd)

    return 16 * arccot(5) - 4 * arccot(239)


@functools.cache
def _half_pi_parts(cuts: tuple[int, ...]) -> list[float]:
    rest, parts = _scaled_pi() // 2, []
    for bits in cuts:
        part = rest >> (_PI_BITS - bits)
        rest -= part << (_PI_BITS - bits)
        parts.append(part / 2**bits)
    return parts


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _shifted_sine(size: Array, quarters: int) -> Array:
    """sin(size + quarters · π/2), for a moderate size ≥ 0."""
    r, halves = size, jnp.floor(size / math.pi + (quarters + 1) / 2)
    for part in _half_pi_parts(_CUTS[r.dtype.itemsize]):
        r = r - (2 * halves - quarters) * part
    value = r + r * (r * r) * polynomial(_SINE[: _TERMS[r.dtype.itemsize]], r * r)
    value = jnp.clip(value, -1, 1)  # Or 1 − cos² could be negative.
    return jnp.where(2 * jnp.floor(halves / 2) == halves, value, -value)


def sin(x: Array) -> Array:
    return jnp.sign(x) * _shifted_sine(abs(x), 0)


def cos(x: Array) -> Array:
    return _shifted_sine(abs(x), 1)


def _if_moderate(
    fast: Callable[[Array], Array], exact: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """Reducing a huge angle without a branch would cost more than the sine itself."""

    def function(x: Array) -> Array:
        if x.size < _FEWEST_LANES:
            return exact(x)
        return lax.cond(jnp.abs(x).max() < _MODERATE[x.dtype.itemsize], fast, exact, x)

    return function


def log(x: Array) -> Array:
    """k log 2 + 2 atanh(f/(2 + f)), where x = 2^k (1 + f) and √½ ≤ 1 + f < √2."""
    shifted = _bits(x) + (_ONE - np.float64(0.5**0.5).view(np.uint64))
    k = _float(shifted >> 52 | np.uint64(1075 << 52)) - (2.0**52 + 1023)
    f = _float(_bits(x) - (shifted & ~_MANTISSA) + _ONE) - 1
    s = f / (2 + f)
    value = k * math.log(2) + (f - s * (f - s * s * polynomial(_ATANH, s * s)))
    odd = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), value, odd)


def log1p(x: Array) -> Array:
    # The barrier keeps XLA from cancelling the rounding error that this corrects for.
    u = lax.optimization_barrier(1 + x)
    return log(u) + jnp.where((u > 0) & (u < np.inf), (x - (u - 1)) / u, 0)


# XLA vectorises the others itself in float32.
IN_FLOAT32 = {"sin", "cos", "tan"}
# Each with its cost, in additions.
FASTER: dict[str, tuple[Callable[..., Array], int]] = {
    name: (jax.jit(function), cost)
    for name, function, cost in (
        ("sin", _if_moderate(sin, jnp.sin), 80),
        ("cos", _if_moderate(cos, jnp.cos), 80),
        ("tan", _if_moderate(lambda x: sin(x) / cos(x), jnp.tan), 130),
        ("log", log, 45),
        ("log1p", log1p, 60),
        ("rsqrt", lambda x: 1 / jnp.sqrt(x), 30),
    )
}
