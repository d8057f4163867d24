"""The interface of a sampler, and of the random numbers that it is handed."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._checks import as_key, describe
from ..._numerics import like
from .._increments import Increment, SpaceSpaceLevyArea, increment_of, pieces_of
from .._legendre import Matrix, Vector, check_coordinates, coefficients

# XLA fuses the random numbers into a gather or a concatenation, and then does not
# vectorise them. A product with a constant matrix is twice as fast, but costs O(m⁴).
_MOST_ROWS_BY_PRODUCT = 16


class Randomness(Protocol):
    """Random numbers for one interval. Each call gives new ones."""

    def normals(self, count: int, shape: tuple[int, ...]) -> list[Array]:
        """`count` arrays of standard normals."""
        ...

    def uniforms(self, count: int, shape: tuple[int, ...]) -> list[Array]:
        """`count` arrays that are uniform on (0, 1]."""
        ...

    def branch(self, index: ArrayLike) -> "Randomness":
        """An independent source for each value of a traced index."""
        ...


class AbstractAreaSampler(eqx.Module):
    """Draws the Lévy area of an interval, given its W, H and K.

    Pass one as `area=` to `BrownianGrid` or `mlmc`, or call `sample`. A subclass
    defines `unit_area`.
    """

    @abc.abstractmethod
    def unit_area(self, X: Sequence[Vector], random: Randomness) -> Matrix:
        """A over a unit interval, from the standard normals X = (W, √12 H, √720 K)."""

    def check(self, coordinates: int) -> None:
        """Raise if the sampler does not suit this many Brownian coordinates."""
        check_coordinates(coordinates)

    def sample(
        self, increment: Increment, *, key: PRNGKeyArray | int
    ) -> SpaceSpaceLevyArea:
        """The increment, which holds W, H and K, with an area added."""
        h, X = coefficients(increment, "WHK", type(self).__name__)
        self.check(X[0].size)
        A = h * self.unit_area(X, _KeyRandomness(as_key(key), X[0].dtype))
        return increment_of(pieces_of(increment), increment.W, A=A)


def check_sampler(name: str, sampler: Any) -> None:
    if isinstance(sampler, type):
        raise TypeError(
            f"{name} must be an instance, but got the class {sampler.__name__}; "
            f"write {sampler.__name__}()."
        )
    if not isinstance(sampler, AbstractAreaSampler):
        raise TypeError(
            f"{name} must be a sampler of the Lévy area, but got {describe(sampler)}; "
            "pass, say, diffrax_sig.signature.PolynomialArea()."
        )


@dataclasses.dataclass
class _KeyRandomness:
    key: PRNGKeyArray
    dtype: Any

    def _next(self) -> PRNGKeyArray:
        self.key, key = jax.random.split(self.key)
        return key

    def normals(self, count: int, shape: tuple[int, ...]) -> list[Array]:
        return list(jax.random.normal(self._next(), (count, *shape), self.dtype))

    def uniforms(self, count: int, shape: tuple[int, ...]) -> list[Array]:
        return list(1 - jax.random.uniform(self._next(), (count, *shape), self.dtype))

    def branch(self, index: ArrayLike) -> "_KeyRandomness":
        return _KeyRandomness(jax.random.fold_in(self._next(), index), self.dtype)


def pair_shape(x: Vector) -> tuple[int]:
    """The shape of a vector with an entry for each i < j."""
    return (x.size * (x.size - 1) // 2,)


def antisymmetric(upper: Float[Array, " pairs"], size: int) -> Matrix:
    """The matrix with these entries above the diagonal, row by row."""
    if size < 2:
        return jnp.zeros((size, size), upper.dtype)
    rows, columns = np.triu_indices(size, 1)
    position, signs = np.zeros((2, size, size), np.int32)
    position[rows, columns] = position[columns, rows] = np.arange(rows.size)
    signs[rows, columns], signs[columns, rows] = 1, -1
    if size > _MOST_ROWS_BY_PRODUCT:
        return like(signs, upper) * upper.at[position].get(mode="promise_in_bounds")
    basis = signs.ravel() * (position.ravel() == np.arange(rows.size)[:, None])
    return jnp.matmul(upper, like(basis, upper), precision="highest").reshape(
        size, size
    )


def gaussian_area(variance: float, x: Vector, random: Randomness) -> Matrix:
    """An antisymmetric matrix of independent normals, for vectors like x."""
    (upper,) = random.normals(1, pair_shape(x))
    return antisymmetric(variance**0.5 * upper, x.size)
