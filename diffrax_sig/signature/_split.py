"""Conditional splits: the two parts of an interval, given the whole.

Each split takes one array of standard normals for each of W, H and K in the piece.
docs/background/mathematics.md derives the formulas.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks import as_key, as_scalar, require
from .._numerics import like, polynomial, safe_divide, safe_sqrt, sign
from ._increments import Increment, Piece, increment_of, pieces_of


def halve(piece: Piece, normals: Sequence[Array]) -> tuple[Piece, Piece]:
    """Split at the midpoint."""
    return half(piece, normals, 1), half(piece, normals, -1)


def half(piece: Piece, normals: Sequence[Array], side: ArrayLike) -> Piece:
    """The first (side = +1) or second (side = −1) half."""
    h, W, H, K = piece
    root, side = safe_sqrt(h), like(side, W)
    if H is None:
        return Piece(h / 2, W / 2 + side * root / 2 * normals[0])
    Z = root / 4 * normals[0]
    W_half = W / 2 + side * (1.5 * H + Z)
    H_half = H / 4 - Z / 2 + side / 2 * _difference_of_H(piece, normals[1])
    if K is None:
        return Piece(h / 2, W_half, H_half)
    K_half = K / 8 - root * 3072**-0.5 * normals[1]
    K_half = K_half + side * root * 2880**-0.5 * normals[2]
    return Piece(h / 2, W_half, H_half, K_half)


def _difference_of_H(piece: Piece, normal: Array) -> Array:
    """H of the first half minus H of the second."""
    root = safe_sqrt(piece.dt)
    if piece.K is None:
        return root * 12**-0.5 * normal
    return 7.5 * piece.K + root * 192**-0.5 * normal


def swing_of(piece: Piece, normal: Array) -> Array:
    """The swing that `halve` produces when `normal` is its second normal."""
    return sign(_difference_of_H(piece, normal))


def swing_of_halves(first: Piece, whole: Piece) -> Array:
    """The swing of an interval whose first half is known, by Chen's relation."""
    return sign(first.H - whole.H + first.W / 2 - whole.W / 4)


def cut(
    piece: Piece, r: Array, q: Array, normals: Sequence[Array]
) -> tuple[Piece, Piece]:
    """Split in the ratio r : q. The caller computes both, as 1 − r loses digits.

    For fixed normals, the parts at all ratios belong to one smooth path. So the gap
    between two cuts of a piece is the increment of a real path, however short it is.
    """
    h, W, H, K = piece
    p = r * q
    w, i, j = _bridge(r, q, normals)
    scale = safe_sqrt(h * p)
    D = w = scale * w
    H1 = H2 = K1 = K2 = None
    if H is not None:
        D = D + 6 * p * H
        rest1, rest2 = scale * q * i - w / 2, -scale * r * i - w / 2
        H1, H2 = r * r * H + rest1, q * q * H + rest2
        if K is not None:
            D = D + 60 * p * (q - r) * K
            H1, H2 = H1 + 30 * p * r * K, H2 - 30 * p * q * K
            K1 = r**3 * K + scale * q * q * j - w / 6 - rest1 / 2
            K2 = q**3 * K - scale * r * r * j + w / 6 + rest2 / 2
    return Piece(r * h, r * W + D, H1, K1), Piece(q * h, q * W - D, H2, K2)


def _bridge(r: Array, q: Array, z: Sequence[Array]) -> tuple[Array, Array, Array]:
    """The residual path at r and its two time integrals, over (rq)^(1/2, 3/2, 5/2).

    In the clock u = log(r/q), the last integral that is conditioned on is a
    stationary process φ. One frequency matches the variances of φ and its derivatives.
    """
    if len(z) == 1:
        return z[0], jnp.zeros_like(z[0]), jnp.zeros_like(z[0])
    inside = (r > 0) & (q > 0)
    u = jnp.log(jnp.where(inside, safe_divide(r, q), 1))
    frequency = math.sqrt(3 / 4 if len(z) == 2 else 23 / 4)
    cos, sin = _cos_and_sin(frequency * u)
    wave, slope = cos * z[0] + sin * z[1], frequency * (cos * z[1] - sin * z[0])
    d = q - r
    if len(z) == 2:
        phi, phi1 = wave / math.sqrt(3), slope / math.sqrt(3)
        return 1.5 * d * phi + phi1, phi, jnp.zeros_like(phi)
    wave, phi1 = wave / math.sqrt(276), slope / math.sqrt(276)
    phi, phi2 = math.sqrt(16 / 345) * z[2] + wave, -(frequency**2) * wave
    w = (3.75 * d * d - 5 * r * q) * phi + 4 * d * phi1 + phi2
    return w, 2.5 * d * phi + phi1, phi


def _cos_and_sin(angle: Array) -> tuple[Array, Array]:
    """By Taylor series of the half angle, as XLA's own do not vectorise on a CPU."""
    x = angle / 2 - math.pi * jnp.round(angle / (2 * math.pi))
    terms = range(11 if angle.dtype == jnp.float64 else 7)
    cos = polynomial([(-1) ** k / math.factorial(2 * k) for k in terms], x * x)
    sin = x * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in terms], x * x)
    return (cos - sin) * (cos + sin), 2 * cos * sin


def split(
    increment: Increment, first: ArrayLike, second: ArrayLike, *, key: PRNGKeyArray
) -> tuple[Increment, Increment]:
    """Draw the two parts of an interval from their law given the whole.

    The parts have lengths in the ratio `first` : `second`, and `join` returns the
    whole. Ratios as lopsided as 1e-7 are accurate in float32. The increment holds W,
    (W, H) or (W, H, K), and as many normals are drawn for each coordinate.
    """
    pieces = pieces_of(increment)
    if hasattr(increment, "swing") or hasattr(increment, "A"):
        raise TypeError(
            "split conditions on W, H and K alone, but got a "
            f"{type(increment).__name__}; pass a diffrax.SpaceTimeTimeLevyArea."
        )
    a, b = as_scalar("first", first), as_scalar("second", second)
    expected = "The lengths of the parts must be non-negative and not both zero"
    a, b = require(
        (a, b), (a >= 0) & (b >= 0) & (a + b > 0), expected, first=a, second=b
    )
    parts = []
    keys = jax.random.split(as_key(key), len(pieces))
    for piece, leaf_key in zip(pieces, keys, strict=True):
        count = sum(field is not None for field in piece[1:])
        z = jax.random.normal(leaf_key, (count, *piece.W.shape), piece.W.dtype)
        r, q = like(a / (a + b), piece.W), like(b / (a + b), piece.W)
        parts.append(cut(piece, r, q, list(z)))
    firsts, seconds = zip(*parts, strict=True)
    return increment_of(firsts, increment.W), increment_of(seconds, increment.W)
