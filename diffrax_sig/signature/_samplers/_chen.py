from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import as_count
from ..._numerics import like
from .._chen import join_areas
from .._increments import Piece
from .._legendre import MAX_AREA_COORDINATES, SPREADS, Matrix, Vector
from .._split import halve
from ._base import AbstractAreaSampler, Randomness, check_sampler

_MOST_ENTRIES = 16 * MAX_AREA_COORDINATES**2


class ChenArea(AbstractAreaSampler):
    """Another sampler, applied to 2^k equal pieces that Chen's relation then joins.

    The pieces' W, H and K are drawn exactly, given those of the whole. Each halving
    doubles the cost, halves an error in the variance, and divides one in the fourth
    cumulants by eight. Source: Foster, section 5.2.1.

    Args:
        sampler: The sampler for each piece.
        halvings: k, up to 12.
    """

    sampler: AbstractAreaSampler
    halvings: int = eqx.field(static=True)

    def __init__(self, sampler: AbstractAreaSampler, halvings: int = 1):
        check_sampler("sampler", sampler)
        self.sampler = sampler
        self.halvings = as_count("halvings", halvings, least=0, most=12)

    def check(self, coordinates: int) -> None:
        self.sampler.check(coordinates)
        if 2**self.halvings * coordinates**2 > _MOST_ENTRIES:
            raise ValueError(
                f"ChenArea holds at most {_MOST_ENTRIES} entries at once, but got "
                f"{2**self.halvings} areas of {coordinates} coordinates; lower halvings."
            )

    def unit_area(self, X: Sequence[Vector], random: Randomness) -> Matrix:
        # Rows are pieces. Each halving stacks the first halves on top of the second.
        fields = [spread * x[None] for spread, x in zip(SPREADS, X, strict=True)]
        for depth in range(self.halvings):
            piece = Piece(like(0.5**depth, X[0]), *fields)
            first, second = halve(piece, random.normals(3, piece.W.shape))
            fields = list(map(jnp.concatenate, zip(first[1:], second[1:], strict=True)))
        h = 0.5**self.halvings

        def area(index: Array, fields: list[Array]) -> Matrix:
            X = [x / (h**0.5 * s) for x, s in zip(fields, SPREADS, strict=True)]
            return h * self.sampler.unit_area(X, random.branch(index))

        A = jax.vmap(area)(jnp.arange(2**self.halvings, dtype=jnp.int32), fields)
        W = fields[0]
        for _ in range(self.halvings):
            (A1, A2), (W1, W2) = jnp.split(A, 2), jnp.split(W, 2)
            A, W = jax.vmap(join_areas)(A1, W1, A2, W2), W1 + W2
        return A[0]
