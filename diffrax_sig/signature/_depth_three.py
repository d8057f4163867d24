"""The signature and log-signature of (t, W) to depth 3."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import like
from ._increments import Increment, outer, wedge
from ._legendre import Vector, length_of, real_fields
from ._shuffle import PolynomialLike, Word, as_polynomial

_MOST_COORDINATES = 255


class Levels(NamedTuple):
    """The three levels of a tensor series. Letter 0 is time, and letter i is W[i − 1].

    An entry's indices list the integrators from the innermost, so `second[1, 0]` of a
    signature is ∫∫dW du.
    """

    first: Float[Array, " letters"]
    second: Float[Array, "letters letters"]
    third: Float[Array, "letters letters letters"]

    def at(self, words: PolynomialLike) -> Array:
        """The entry for a word, or a sum such as `shuffle` and `lie_bracket` return."""
        terms = (c * self._entry(word) for word, c in as_polynomial(words).items())
        return sum(terms, jnp.zeros_like(self.first[..., 0]))

    def _entry(self, word: Word) -> Array:
        letters = self.first.shape[-1]
        if not (1 <= len(word) <= 3 and all(0 <= i < letters for i in word)):
            raise ValueError(
                f"A word has one to three letters from 0 to {letters - 1}, but got {word}."
            )
        return self[len(word) - 1][(..., *word)]


def log_signature(increment: Increment) -> Levels:
    """The log-signature of (t, W) to depth 3, from W, H, K and, if it is there, A.

    With X = (h, W), H and K extended by a zero for time, and e_i the space letters,

        first  = X
        second = [H, X] + 12 [K, H], with A in the place of its space-space block
        third  = [X, [X, K]] + (3/5) [H, [H, X]] + (60/7) [K, [K, X]]
                 − (72/7) [H, [H, K]] + h Σ_i [e_i, [e_i, (3/140) X − K/7]]

    Entries with at most one space letter are exact, and A is as exact as its sampler.
    Every other entry is its conditional mean given W, H and K, which is the best
    estimate from those in mean square. It costs O(m³), for up to 255 coordinates.

    Source: Foster, sections 2 to 4, extended to the entries that L leaves out.
    """
    W, H, K = real_fields(increment, "WHK", "The signature")
    if W.size > _MOST_COORDINATES:
        raise ValueError(
            f"The signature has (m + 1)³ entries for at most {_MOST_COORDINATES} "
            f"coordinates, but got {W.size}; use jax.vmap for a batch of paths."
        )
    h = length_of(increment, W)
    X = jnp.concatenate([h[None], W])
    # A backward query negates every field but H, which gives the inverse signature.
    H, K = jnp.pad(H, (1, 0)), jnp.pad(K, (1, 0))
    second = wedge(H, X) + 12 * wedge(K, H)
    if (A := getattr(increment, "A", None)) is not None:
        A = like(A, second)
        if A.shape != 2 * W.shape:
            raise ValueError(f"A must have the shape {2 * W.shape}, but got {A.shape}.")
        second = second.at[1:, 1:].set(A)
    noise = jnp.abs(h) * jnp.diag(jnp.pad(jnp.ones_like(W), (1, 0)))
    HH, KK = outer(H, H), outer(K, K)
    third = _bracket_twice(3 / 5 * HH + 60 / 7 * KK + 3 / 140 * noise, X)
    third = third + _bracket_twice(outer(X, X) - 72 / 7 * HH - noise / 7, K)
    return Levels(X, second, third)


def signature(increment: Increment) -> Levels:
    """The Stratonovich iterated integrals of (t, W) to depth 3.

    It is the exponential of `log_signature` (X, B, C), which says what is exact:

        first  = X
        second = X⊗X/2 + B
        third  = X⊗X⊗X/6 + (X⊗B + B⊗X)/2 + C

    So it satisfies every shuffle identity, estimates included. Source: Foster, section
    4.1, whose decomposition has B_ij = I_[i,j]/2, C_ijk = (I_[[i,j],k] + I_[i,[j,k]])/6.
    """
    X, B, C = log_signature(increment)
    square = outer(X, X)
    third = _after(square / 6 + B / 2, X) + X[:, None, None] * B[None] / 2 + C
    return Levels(X, square / 2 + B, third)


def _after(matrix: Float[Array, "m m"], x: Vector) -> Float[Array, "m m m"]:
    return matrix[:, :, None] * x[None, None, :]


def _bracket_twice(S: Float[Array, "m m"], x: Vector) -> Float[Array, "m m m"]:
    """Σ S_ij [e_i, [e_j, x]] for a symmetric S."""
    last = _after(S, x)
    return last - 2 * last.transpose(0, 2, 1) + last.transpose(2, 0, 1)
