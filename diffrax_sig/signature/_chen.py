"""Chen's relation, which joins consecutive intervals, and time reversal."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._checks import describe_shapes
from .._numerics import like, safe_divide
from ._increments import Increment, Piece, flatten, increment_of, pieces_of, wedge


def join_pieces(first: Piece, second: Piece) -> Piece:
    h = first.dt + second.dt
    r, q = safe_divide(first.dt, h), safe_divide(second.dt, h)
    D = q * first.W - r * second.W
    H = K = None
    if first.H is not None:
        H = r * first.H + q * second.H + D / 2
    if first.K is not None:
        K = r * r * first.K + q * q * second.K
        K = K + r * q / 2 * (first.H - second.H) + (q - r) / 12 * D
    return Piece(h, first.W + second.W, H, K)


def join_areas(
    A1: Float[Array, "m m"],
    W1: Float[Array, " m"],
    A2: Float[Array, "m m"],
    W2: Float[Array, " m"],
) -> Float[Array, "m m"]:
    # Mirroring one triangle keeps A exactly antisymmetric under fused multiply-adds.
    upper = jnp.triu(wedge(W1, W2), 1)
    return A1 + A2 + (upper - upper.T) / 2


def join(first: Increment, second: Increment) -> Increment:
    """The increment over two consecutive intervals of any lengths: Chen's relation.

    With r and q the shares of the two lengths in their sum, and D = q W1 − r W2,

        W = W1 + W2
        H = r H1 + q H2 + D/2
        K = r² K1 + q² K2 + r q (H1 − H2)/2 + (q − r) D/12
        A = A1 + A2 + (W1⊗W2 − W2⊗W1)/2

    The swing of the whole is not a function of the parts, so it is left out.
    """
    pairs = zip(pieces_of(first), pieces_of(second), strict=True)
    kinds = [
        f"{type(x).__name__} of shape {describe_shapes(x.W)}" for x in (first, second)
    ]
    if kinds[0] != kinds[1]:
        raise TypeError(
            f"join needs two increments of one type and shape, but got a {kinds[0]} and "
            f"a {kinds[1]}."
        )
    pieces = [join_pieces(a, b) for a, b in pairs]
    A1, A2 = getattr(first, "A", None), getattr(second, "A", None)
    if A1 is None or A2 is None:
        return increment_of(pieces, first.W)
    A = join_areas(A1, flatten(first.W), A2, flatten(second.W))
    return increment_of(pieces, first.W, A=A)


def scale_fields(
    increment: Increment, names: tuple[str, ...], factor: ArrayLike
) -> Increment:
    """Multiply those of the named fields that the increment has."""
    present = [name for name in names if hasattr(increment, name)]
    return eqx.tree_at(
        lambda x: [getattr(x, name) for name in present],
        increment,
        replace_fn=lambda field: jax.tree.map(lambda x: like(factor, x) * x, field),
    )


def reverse(increment: Increment) -> Increment:
    """The increment of the same path retraced from its end, X(u) = W(t − u) − W(t).

    W, K, A and the swing change sign. H, L and the length do not.
    """
    pieces_of(increment)
    return scale_fields(increment, ("W", "K", "swing", "A"), -1)
