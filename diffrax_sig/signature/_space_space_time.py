"""The space-space-time Lévy area L, given the Gaussian part of an increment."""

import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics import safe_sqrt, sign
from ._increments import Increment, Piece, flatten, pieces_of, require_field

Given = Literal["WH", "WHn", "WHK"]

_NEEDS = {"WH": "H", "WHn": "swing", "WHK": "K"}
# E[K | swing] = swing · sqrt(h) · _K_PER_SWING
_K_PER_SWING = 1 / (8 * math.sqrt(6 * math.pi))


def check_given(given: Given | None) -> None:
    if given is not None and given not in tuple(_NEEDS):
        raise ValueError(
            f'given must be "WH", "WHn", "WHK" or None, but got {given!r}.'
        )


def resolve_given(increment: Any, given: Given | None, user: str) -> Given:
    """`given`, or for None the most that the increment offers."""
    check_given(given)
    if given is None:
        require_field(increment, "H", user)
        return "WHK" if hasattr(increment, "K") else "WH"
    require_field(increment, _NEEDS[given], f'{user} with given="{given}"')
    return given


def _conditions(increment: Any, given: Given) -> list[Piece]:
    """Pieces whose last field is K, the swing or zero, as `given` says."""
    pieces = pieces_of(increment)
    if given == "WHK":
        return pieces
    if given == "WH":
        return [piece._replace(K=jnp.zeros_like(piece.W)) for piece in pieces]
    swings = jax.tree.leaves(increment.swing)
    return [piece._replace(K=n) for piece, n in zip(pieces, swings, strict=True)]


def _mean(given: Given, x: Piece, y: Piece, diagonal: bool) -> Array:
    h = x.dt
    mean = 3 / 5 * h * x.H * y.H
    cross = (x.W * y.K + x.K * y.W) / 2
    if given == "WHK":
        mean = mean + h * (60 / 7 * x.K * y.K - cross)
        return mean + 3 / 140 * h * h if diagonal else mean
    if given == "WHn":
        mean = mean - _K_PER_SWING * h * safe_sqrt(h) * cross
    if diagonal:
        return mean + h * h / 30
    return mean + h * h * x.K * y.K / (40 * math.pi)


def _variance(given: Given, x: Piece, y: Piece, diagonal: bool) -> Array:
    h, pi = x.dt, math.pi
    W2, H2, K2 = (x.W**2 + y.W**2), (x.H**2 + y.H**2), (x.K**2 + y.K**2)
    twice = 2 if diagonal else 1
    if given == "WHK":
        return twice * h**3 * (11 / 176400 * h + H2 / 2800 + K2 / 196)
    variance = twice * h**3 * (11 / 50400 * h + W2 / 2880 + H2 / 2800)
    if given == "WH":
        return variance
    variance = variance - twice * h**3 * W2 / (1536 * pi)
    cross = _K_PER_SWING / 80 * h**3 * safe_sqrt(h) * (x.W * x.K + y.W * y.K)
    if diagonal:
        return variance - cross
    return variance - (1 - 2 / pi) * cross - h**4 / (1600 * pi**2)


def _entries(
    formula: Callable[[Given, Piece, Piece, bool], Array],
    increment: Increment,
    given: Given,
    diagonal: bool,
) -> PyTree[Array]:
    pieces = _conditions(increment, given)
    if diagonal:
        leaves = [formula(given, piece, piece, True) for piece in pieces]
        return jax.tree.structure(increment.W).unflatten(leaves)
    W, H, K = (flatten(field) for field in list(zip(*pieces, strict=True))[1:])
    h = pieces[0].dt.astype(W.dtype)
    x = Piece(h, W[:, None], H[:, None], K[:, None])
    y = Piece(h, W[None, :], H[None, :], K[None, :])
    on, off = formula(given, x, y, True), formula(given, x, y, False)
    return jnp.where(jnp.eye(W.size, dtype=bool), on, off)


def space_space_time_mean(
    increment: Increment, given: Given | None = None, *, diagonal: bool = False
) -> PyTree[Array]:
    """The conditional mean of L, which is its best estimate in mean square.

    L is what ∫W_i W_j du / 2 holds beyond h W_i W_j/6 + h (W_i H_j + H_i W_j)/4.
    With sym(x, y) = (x⊗y + y⊗x)/2, n the swing and I the identity,

        "WH":   (3/5) h H⊗H + h² I/30
        "WHn":  that − h^(3/2) sym(W, n)/(8 sqrt(6π)) + h² (n⊗n − I)/(40π)
        "WHK":  h ((3/5) H⊗H − sym(W, K) + (60/7) K⊗K) + 3h² I/140

    `given=None` takes the most that the increment offers. The result is an m × m
    matrix over the flattened coordinates, or with `diagonal=True` its diagonal, shaped
    like W and at O(m) cost. Source: Foster, section 4.
    """
    given = resolve_given(increment, given, "space_space_time_mean")
    return _entries(_mean, increment, given, diagonal)


def space_space_time_variance(
    increment: Increment, given: Given | None = None, *, diagonal: bool = False
) -> PyTree[Array]:
    """The conditional variance of each entry of L: the squared error of its mean.

    With S(X) = X_i² + X_j², an entry off the diagonal has

        "WH":   11 h⁴/50400 + h³ (S(W)/2880 + S(H)/2800)
        "WHK":  11 h⁴/176400 + h³ (S(H)/2800 + S(K)/196)

    and one on it has twice that. docs/background/mathematics.md gives "WHn", and says
    where these correct Foster's section 4. Arguments and shapes are as in
    `space_space_time_mean`.
    """
    given = resolve_given(increment, given, "space_space_time_variance")
    return _entries(_variance, increment, given, diagonal)


def matched_slope(increment: Increment, given: Given) -> PyTree[Array]:
    """C, for which a straight line of rise C reproduces the conditional mean of L_ii.

    That is, h H²/2 + h (C² − W²)/24 = E[L_ii | given]. The sign follows W − 12 E[K],
    which is the slope of the straight line closest to the path.
    """

    def slope(piece: Piece) -> Array:
        h, W, H, K = piece
        if given == "WHK":
            rest = 432 / 7 * K * K + 18 / 35 * h
        else:
            K = _K_PER_SWING * safe_sqrt(h) * K
            rest = 4 / 5 * h - 144 * K * K
        fitted = W - 12 * K
        return sign(fitted) * safe_sqrt(fitted * fitted + 12 / 5 * H * H + rest)

    slopes = map(slope, _conditions(increment, given))
    return jax.tree.structure(increment.W).unflatten(slopes)
