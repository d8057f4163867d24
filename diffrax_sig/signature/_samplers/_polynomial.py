import math
from collections.abc import Sequence

import equinox as eqx

from ..._checks import as_count
from .._legendre import (
    Matrix,
    Vector,
    fourth_order_tail,
    second_order_tail,
    series,
    squared_weight,
)
from ._base import AbstractAreaSampler, Randomness, gaussian_area


class PolynomialArea(AbstractAreaSampler):
    """The default sampler: every moment to degree five is exact, in any dimension.

    With X_k the Legendre coefficients of dW, c_k² = 1/(4(4k² − 1)) and n = `terms`,

        A = h (Σ_{k<n} c_k X_k ∧ X_{k−1} + c′ X_n ∧ X_{n−1} + √v G)

    where G is an antisymmetric matrix of standard normals. c′ gives the series the
    fourth cumulants of the terms left out, and v gives it their variance. The moments
    are exact given W for n ≥ 3, given (W, H) for n ≥ 4 and given (W, H, K) for n ≥ 5.
    Like the true law, this one is invariant under rotations of the Brownian motion.

    It draws (n − 2) m + m (m − 1)/2 normals. docs/background/levy-area.md has the
    derivation, which extends Foster, section 3.3.

    Args:
        terms: From 3 to 32.
    """

    terms: int = eqx.field(static=True)

    def __init__(self, terms: int = 5):
        self.terms = as_count("terms", terms, least=3, most=32)

    def unit_area(self, X: Sequence[Vector], random: Randomness) -> Matrix:
        last, variance = closure(self.terms)
        X = [*X, *random.normals(self.terms - 2, X[0].shape)]
        return series(X, last) + gaussian_area(variance, X[0], random)


def closure(terms: int) -> tuple[float, float]:
    """c′ and v, where c′⁴ + 2 c_{n−1}² c′² = Σ_{k≥n} (c_k⁴ + 2 c_{k−1}² c_k²)."""
    before = squared_weight(terms - 1)
    squared = math.sqrt(fourth_order_tail(terms - 1)) - before
    return math.sqrt(squared), 2 * (second_order_tail(terms) - squared)
