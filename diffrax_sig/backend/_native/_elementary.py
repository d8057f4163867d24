"""Elementary functions of whole vectors, for which LLVM would call C lane by lane.

Each is right for every argument to a few units in the last place, with denormals read and
written as zero. Series are Taylor's, cut where their terms fall under rounding.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._numerics import horner
from .._random import erf_inv_ratio
from ._ir import F32, F64, Value

# Constants as sums of floats, by the bytes of a float.
_LOG_2 = {
    4: (0.6931471824645996, -1.9046542121259336e-09),
    8: (math.log(2), 2.3190468138462996e-17),
}
_HALF_PI = {
    4: (1.5707963705062866, -4.371138828673793e-08, -1.7151245100058819e-15),
    8: (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33),
}
# Up to this angle, three parts of π/2 reduce it without losing digits.
_LARGEST_ANGLE = {4: 2.0**16, 8: 2.0**30}
# Chebyshev fits of (1 + 2a) exp(a²) erfc(a) in t = (a − 4)/(a + 4), up to where erfc
# underflows. The variable is from Shepherd and Laframboise (1981).
# fmt: off
_SCALED_ERFC = {
    4: (
        1.23299509, -0.139620528, 0.0153825096, 0.0680748151, -0.101099101, 0.0939315055,
        -0.0658296064, 0.0367247768, -0.0177349035, 0.00460351455,
    ),
    8: (
        1.2329951186255526, -0.13962111684056264, 0.015379652102606434,
        0.06809705425471074, -0.10103906603559304, 0.09373283499772478,
        -0.0663303658271374, 0.03716751554600587, -0.01619773389628393,
        0.005031969925454691, -0.0007577743135517262, -0.00019925657847632148,
        0.00015062573837285406, -2.4398917153665706e-05, -1.12323425606321e-05,
        5.707283228489271e-06, 3.104608870181641e-07, -8.190803148450041e-07,
        5.829586025103651e-08, 1.018155763923159e-07, -9.229782964906569e-09,
        -8.827824139476265e-09,
    ),
}
# fmt: on


def _by_size(x: Value, single: Any, double: Any) -> Any:
    return single if x.dtype == F32 else double


def _polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """The even and the odd terms apart, which halves the chain that one path waits on."""
    if len(coefficients) < 6:
        return horner(coefficients, x)
    square = (x * x).rounded
    return horner(coefficients[1::2], square) * x + horner(coefficients[::2], square)


def _series(term: Callable[[int], float], x: Value, *counts: int) -> Value:
    """Σ term(k) x^k, with so many terms in float32 and in float64."""
    return _polynomial([term(k) for k in range(_by_size(x, *counts))], x)


def _bits(x: Value) -> Value:
    return x.view(f"u{x.dtype.itemsize}")


def _whole(x: Value, offset: int = 0) -> tuple[Value, Value]:
    """The nearest integer, and a word whose low bits are that plus `offset`."""
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant + offset
    shifted = x + shift
    return shifted - shift, _bits(shifted)


def _clipped(x: Value, low: float, high: float) -> Value:
    """NaN stays."""
    x = (x < low).where(low, x)
    return (x > high).where(high, x)


def _with_sign(size: Value, x: Value) -> Value:
    return size.intrinsic("copysign", x)


def _expm1_near_zero(r: Value) -> Value:
    return r + (r * r) * _series(lambda k: 1 / math.factorial(k + 2), r, 6, 12)


def _reduced(x: Value, low: Value | None = None) -> tuple[Value, Value, Value]:
    """x + low = n log 2 + r: n, e^r − 1, and the word that `_scaled` takes for 2^n."""
    n, word = _whole(x * (1 / math.log(2)), 2 * (np.finfo(x.dtype).maxexp - 1))
    first, second = _LOG_2[x.dtype.itemsize]
    r = x - n * first
    r = r - n * second if low is None else r + (low - n * second)
    return n, _expm1_near_zero(r), word


def _scaled(x: Value, word: Value) -> Value:
    """In two factors, since 2^n may be out of range where the product is not."""
    half, shift = word >> 1, np.finfo(x.dtype).nmant
    first, second = ((k << shift).view(x.dtype) for k in (half, word - half))
    return (x * first * second).rounded


def exp(x: Value, low: Value | None = None) -> Value:
    limit = _by_size(x, 90, 712)
    _, rest, word = _reduced(_clipped(x, -limit, limit), low)
    return _scaled(1 + rest, word)


def exp2(x: Value) -> Value:
    bias = np.finfo(x.dtype).maxexp - 1
    x = _clipped(x, -bias - 2, bias + 2)
    n, word = _whole(x, 2 * bias)
    return _scaled(1 + _expm1_near_zero(((x - n) * math.log(2)).rounded), word)


def expm1(x: Value) -> Value:
    n, rest, word = _reduced(_clipped(x, -40, _by_size(x, 89, 710)))
    info = np.finfo(x.dtype)
    half = ((word - info.maxexp) << info.nmant).view(x.dtype)
    return (n == 0).where(_with_sign(rest, x), (half * rest + (half - 0.5)) * 2)


def tanh(x: Value) -> Value:
    _, rest, word = _reduced(_clipped((2 * abs(x)).rounded, 0, 40))
    info = np.finfo(x.dtype)
    scale = ((word - (info.maxexp - 1)) << info.nmant).view(x.dtype)
    grown = scale * rest + (scale - 1)
    return _with_sign(grown / (grown + 2), x)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def cosh(x: Value) -> Value:
    root = exp((abs(x) * 0.5).rounded)  # e^x overflows before cosh does.
    return (root * 0.5) * root + 0.5 / (root * root)


def sinh(x: Value) -> Value:
    rest = expm1((abs(x) * 0.5).rounded)
    root = rest + 1
    value = (rest + rest / root) * ((root + 1 / root) * 0.5)
    small = x + x * (x * x) * _series(
        lambda k: 1 / math.factorial(2 * k + 3), x * x, 5, 9
    )
    return (abs(x) < 1).where(
        small, (rest == np.inf).where(x * np.inf, _with_sign(value, x))
    )


def _split(x: Value) -> tuple[Value, Value]:
    """x = 2^k (1 + f) with √½ ≤ 1 + f < √2: k and f."""
    info, word = np.finfo(x.dtype), _bits(x)
    as_word = lambda value: int(x.dtype.type(value).view(word.dtype))
    biased = (word + (as_word(1) - as_word(0.5**0.5))) >> info.nmant
    k = (biased | as_word(2.0**info.nmant)).view(x.dtype)
    mantissa = (word - (biased << info.nmant) + as_word(1)).view(x.dtype)
    return k - (2.0**info.nmant + info.maxexp - 1), mantissa - 1


def _atanh_tail(s: Value) -> Value:
    """(2 atanh(s) − 2s)/s."""
    return (s * s) * _series(lambda k: 2 / (2 * k + 3), (s * s).rounded, 4, 10)


def _log_of_mantissa(f: Value) -> Value:
    s = f / (2 + f)
    return f - s * (f - _atanh_tail(s))


def _in_domain(x: Value, value: Value) -> Value:
    odd = (x == 0).where(-np.inf, (x > 0).where(x, np.nan))
    return ((x > 0) & (x < np.inf)).where(value, odd)


def log(x: Value) -> Value:
    (k, f), (first, second) = _split(x), _LOG_2[x.dtype.itemsize]
    return _in_domain(x, k * first + (k * second + _log_of_mantissa(f)))


def log2(x: Value) -> Value:
    k, f = _split(x)
    return _in_domain(x, k + _log_of_mantissa(f) * (1 / math.log(2)))


def log1p(x: Value) -> Value:
    u = 1 + x
    lost = ((u > 0) & (u < np.inf)).where((x - (u - 1)) / u, 0)
    return (u == 1).where(x, log(u) + lost)


def _size_of_power(size: Value, p: Value) -> Value:
    """The logarithm is kept in two floats, since p magnifies its error."""
    if size.dtype == F32:
        return exp((p.astype(F64) * log(size.astype(F64))).rounded).astype(F32)
    (k, f), (first, second) = _split(size), _LOG_2[8]
    inverse = 1 / (2 + f)
    s = (f * inverse).rounded
    rest = 2 * (((f - 2 * s) - s * f) * inverse) * (1 + s * s) + s * _atanh_tail(s)
    whole, twice = (k * first).rounded, (2 * s).rounded
    high = whole + twice
    rest = rest + (k * second + ((k * first - whole) + ((whole - high) + twice)))
    high, rest = high + rest, rest - ((high + rest) - high)
    product = (p * _in_domain(size, high)).rounded
    low = (abs(product) < 800).where(p * rest + (p * high - product), 0)
    return exp(product, low)


def power(x: Value, p: Value) -> Value:
    size = ((p == 0) | (abs(x) == 1)).where(1, _size_of_power(abs(x), p))
    size = (p == 1).where(abs(x), size)
    is_whole = p.intrinsic("floor") == p
    is_odd = is_whole & (2 * (p * 0.5).intrinsic("floor") != p)
    value = is_odd.where(_with_sign(size, x), size)
    return ((x < 0) & (x > -np.inf) & ~is_whole).where(np.nan, value)


def _quadrant(x: Value, quarters: int) -> tuple[Value, Value, Value]:
    """x = n π/2 + r: sin r, cos r, and a word whose low bits are n + quarters."""
    (n, word), r = _whole(x * (2 / math.pi), quarters), x
    for part in _HALF_PI[x.dtype.itemsize]:
        r = r - n * part
    square = (r * r).rounded
    term = lambda first: lambda k: (-1) ** (k + 1) / math.factorial(2 * k + first)
    sine = r + (r * square) * _series(term(3), square, 4, 7)
    return sine, 1 + square * _series(term(2), square, 5, 8), word


def _shifted_sine(x: Value, quarters: int) -> Value:
    sine, cosine, word = _quadrant(x, quarters)
    top = 8 * x.dtype.itemsize - 1
    is_odd = (word << top).view(f"i{x.dtype.itemsize}") < 0
    return (_bits(is_odd.where(cosine, sine)) ^ (word >> 1 << top)).view(x.dtype)


def _tangent(x: Value) -> Value:
    sine, cosine, word = _quadrant(x, 0)
    is_odd = (word & 1) != 0
    return is_odd.where(-cosine, sine) / is_odd.where(sine, cosine)


def from_c(name: str, *xs: Value) -> Value:
    """The C library's function, a lane at a time."""

    def each(*xs: Value) -> Value:
        code, dtype = xs[0].code, xs[0].dtype
        symbol = name + "f" * (dtype == F32)
        return code.by_lane(
            xs[0], lambda k: code.call(symbol, [code.lane(x, k) for x in xs], dtype)
        )

    return xs[0].code.outlined(f"c.{name}", each, *xs)


def _flushed(x: Value) -> Value:
    """C reads a denormal from its bits, but computes with it as zero."""
    return (x == 0).where(_with_sign(x.like(0), x), x)


def _periodic(name: str, fast: Callable[[Value], Value], x: Value) -> Value:
    is_huge, value = abs(x) > _LARGEST_ANGLE[x.dtype.itemsize], fast(x)
    exact = lambda: [is_huge.where(from_c(name, x), value)]
    return x.code.when(is_huge.any(), exact, [value], rarely=True)[0]


def atan2(y: Value, x: Value) -> Value:
    is_steep = abs(y) > abs(x)
    low, high = is_steep.where(abs(x), abs(y)), is_steep.where(abs(y), abs(x))
    ratio = (low == high).where((high == 0).where(high, 1), low / high)
    is_far = ratio > math.tan(math.pi / 8)
    r = is_far.where((ratio - 1) / (ratio + 1), ratio)
    square = (r * r).rounded
    angle = r + (r * square) * _series(
        lambda k: (-1) ** (k + 1) / (2 * k + 3), square, 8, 19
    )
    first, second, _ = _HALF_PI[x.dtype.itemsize]
    angle = is_far.where(first / 2 + (angle + second / 2), angle)
    angle = is_steep.where(first + (second - angle), angle)
    is_left = _with_sign(x.like(1), x) < 0
    return _with_sign(is_left.where(2 * first + (2 * second - angle), angle), y)


def _other_side(x: Value) -> Value:
    return ((1 - x) * (1 + x)).intrinsic("sqrt")


def _inverse_hyperbolic(a: Value, rest: Value) -> Value:
    """log(1 + rest), which for a huge a is log 2a."""
    is_huge = a > 2.0**30
    value = log1p(is_huge.where(a - 1, rest))
    return is_huge.where(value + math.log(2), value)


def asinh(x: Value) -> Value:
    a = abs(x)
    return _with_sign(
        _inverse_hyperbolic(a, a + a * a / (1 + (1 + a * a).intrinsic("sqrt"))), x
    )


def acosh(x: Value) -> Value:
    rest = (x - 1) + ((x - 1) * (x + 1)).intrinsic("sqrt")
    return (x < 1).where(np.nan, _inverse_hyperbolic(x, rest))


def atanh(x: Value) -> Value:
    return _with_sign(log1p(2 * abs(x) / (1 - abs(x))) * 0.5, x)


def _erf_near_zero(x: Value) -> Value:
    term = lambda k: (-1) ** k / math.factorial(k) / (2 * k + 1) * 2 / math.pi**0.5
    square = (x * x).rounded
    return x + x * (
        term(0) - 1 + square * _series(lambda k: term(k + 1), square, 8, 15)
    )


def _erfc_of_size(a: Value) -> Value:
    a = _clipped(a, 0, _by_size(a, 10, 27.25))
    square = (a * a).rounded
    scaled: Any = _polynomial(_SCALED_ERFC[a.dtype.itemsize], (a - 4) / (a + 4))
    return exp(-square, square - a * a) * (scaled / (1 + 2 * a))


def erf(x: Value) -> Value:
    far = _with_sign(1 - _erfc_of_size(abs(x)), x)
    return (abs(x) < 0.75).where(_erf_near_zero(x), far)


def erfc(x: Value) -> Value:
    tail = _erfc_of_size(abs(x)).rounded
    return (abs(x) < 0.5).where(1 - _erf_near_zero(x), (x < 0).where(2 - tail, tail))


def erf_inv(x: Value) -> Value:
    """The fit behind our normals, and in float64 Halley's method from there."""
    a = abs(x)
    w = -log2(((1 - a) * (1 + a)).rounded)
    y = (a * (erf_inv_ratio(w) * 0.5**0.5)).rounded

    def improved(y: Value) -> Value:
        miss = (a < 0.5).where(_erf_near_zero(y) - a, (1 - a) - _erfc_of_size(y))
        step = miss * exp((y * y).rounded) * (math.pi**0.5 / 2)
        return y - step / (1 + y * step)

    if x.dtype == F64:
        y, is_past_fit = improved(y), w > 30
        again = lambda: [is_past_fit.where(improved(improved(y)), y)]
        (y,) = x.code.when(is_past_fit.any(), again, [y], rarely=True)
        y = (a < 1e-9).where(a * (math.pi**0.5 / 2), y)  # The correction may underflow.
    return _with_sign((a == 1).where(np.inf, y), x)


ELEMENTARY: dict[str, Callable[..., Value]] = {
    **{
        function.__name__: function
        for function in (
            *(acosh, asinh, atan2, atanh, cosh, erf, erf_inv, erfc, exp, exp2, expm1),
            *(log, log1p, log2, logistic, sinh, tanh),
        )
    },
    "acos": lambda x: atan2(_other_side(x), x),
    "asin": lambda x: atan2(x, _other_side(x)),
    "atan": lambda x: atan2(x, x.like(1)),
    "cbrt": lambda x: from_c("cbrt", _flushed(x)),
    "cos": functools.partial(_periodic, "cos", lambda x: _shifted_sine(x, 1)),
    "lgamma": lambda x: from_c("lgamma", _flushed(x)),
    "pow": power,
    "sin": functools.partial(_periodic, "sin", lambda x: _shifted_sine(x, 0)),
    "tan": functools.partial(_periodic, "tan", _tangent),
}
