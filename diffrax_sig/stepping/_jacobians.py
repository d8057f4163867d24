"""Jacobians J of a drift, stored by their structure, and solves with a I − b J."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics import like
from ._vectors import MOST_ENTRIES, Vector

Linear = Callable[[Vector], Vector]

# Up to here elimination is written out in scalars, which vectorise over the paths.
_MOST_UNROLLED = 6
# Up to here a call of LAPACK costs more than the arithmetic, so one inverse serves all.
_MOST_INVERTED = 32


class Factors(NamedTuple):
    """A factorised matrix M.

    Attributes:
        solve: v ↦ M⁻¹ v.
        sound: M shows no negative eigenvalue. One that has belongs to a mode that grows
            faster than the step can follow, and which the step would damp instead.
    """

    solve: Linear
    sound: Bool[Array, ""]


class Structure(abc.ABC):
    """How a Jacobian is stored. An `unrolled` one is solved without any loop."""

    unrolled: ClassVar[bool] = False

    @abc.abstractmethod
    def entries(self, linear: Linear, x: Vector) -> Array:
        """J, from products with vectors like x."""

    @abc.abstractmethod
    def times(self, J: Array, v: Vector) -> Vector: ...

    @abc.abstractmethod
    def factor(self, J: Array, a: ArrayLike, b: float) -> Factors:
        """Of a I − b J."""


def structure_for(size: int, pattern: scipy.sparse.csr_array | None) -> Structure:
    """The cheapest storage for a pattern of entries, where None stands for all."""
    if pattern is not None:
        rows, columns = pattern.nonzero()
        if np.all(rows == columns):
            return _Diagonal()
    if size <= _MOST_UNROLLED:
        return _Small()
    if pattern is None:
        return _within_limit(_Dense(), size, size)
    # Renumbering makes a band of periodic grids, and of fields stored one after another.
    rows, columns = pattern.nonzero()
    links = scipy.sparse.csr_array(pattern + pattern.T)
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    width = lambda place: int(np.abs(place[rows] - place[columns]).max())
    given, renumbered = width(np.arange(size)), width(np.argsort(order))
    band = _Banded(given, None) if given <= renumbered else _Banded(renumbered, order)
    if 4 * band.width < size:
        return _within_limit(band, size, 2 * band.width + 1)
    return _within_limit(_Dense(), size, size)


def _within_limit(structure: Structure, size: int, row: int) -> Structure:
    if size * row > MOST_ENTRIES:
        raise ValueError(
            f"The drift's Jacobian would take {size} × {row} numbers for each path, over "
            f"the limit of {MOST_ENTRIES}; pass the solver a root_finder with an iterative "
            "linear_solver, or use diffrax_sig.ExponentialRalston with a diagonal."
        )
    return structure


class _Diagonal(Structure):
    unrolled = True

    def entries(self, linear: Linear, x: Vector) -> Vector:
        return linear(jnp.ones_like(x))

    def times(self, J: Vector, v: Vector) -> Vector:
        return J * v

    def factor(self, J: Vector, a: ArrayLike, b: float) -> Factors:
        inverse = jnp.asarray(1 / (a - b * J))
        return Factors(lambda v: inverse * v, jnp.all(inverse > 0))


class _Dense(Structure):
    def entries(self, linear: Linear, x: Vector) -> Float[Array, "n n"]:
        return jax.vmap(linear, out_axes=1)(jnp.eye(x.size, dtype=x.dtype))

    def times(self, J: Float[Array, "n n"], v: Vector) -> Vector:
        return jnp.sum(J * v[None, :], axis=1)

    def factor(self, J: Float[Array, "n n"], a: ArrayLike, b: float) -> Factors:
        M = jnp.eye(len(J), dtype=J.dtype) * a - b * J
        solve, negative = self._eliminate(M)
        # The determinant misses a pair of growing modes. A coordinate that feeds itself
        # is one, unless a loop through another holds it back.
        held = (jnp.diagonal(M) > 0) | jnp.any(M * M.T < 0, axis=1)
        return Factors(solve, ~negative & jnp.all(held))

    def _eliminate(self, M: Float[Array, "n n"]) -> tuple[Linear, Bool[Array, ""]]:
        """The solve, and whether the determinant is negative."""
        lu, pivots = jax.scipy.linalg.lu_factor(M)
        flips = (jnp.diagonal(lu) < 0) ^ (pivots != np.arange(len(M), dtype=np.int32))
        solve = functools.partial(jax.scipy.linalg.lu_solve, (lu, pivots))
        if len(M) <= _MOST_INVERTED:
            solve = functools.partial(self.times, solve(jnp.eye(len(M), dtype=M.dtype)))
        return solve, jnp.count_nonzero(flips) % 2 == 1


class _Small(_Dense):
    unrolled = True

    def _eliminate(self, M: Float[Array, "n n"]) -> tuple[Linear, Bool[Array, ""]]:
        """Gaussian elimination, with pivoting between two rows at a time."""
        n = len(M)
        rows, moves, inverses = [list(row) for row in M], [], []
        for k in range(n):
            for i in range(k + 1, n):
                swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
                pairs = [_swapped(swap, rows[k][j], rows[i][j]) for j in range(k, n)]
                top, other = pairs[0]
                ratio = other / jnp.where(top == 0, 1, top)
                rows[k][k:] = [top for top, _ in pairs]
                rows[i][k:] = [other - ratio * top for top, other in pairs]
                moves.append((k, i, swap, ratio))
            inverses.append(1 / rows[k][k])

        def solve(v: Vector) -> Vector:
            x = list(v)
            for k, i, swap, ratio in moves:
                x[k], other = _swapped(swap, x[k], x[i])
                x[i] = other - ratio * x[k]
            for k in reversed(range(n)):
                for j in range(k + 1, n):
                    x[k] = x[k] - rows[k][j] * x[j]
                x[k] = x[k] * inverses[k]
            return jnp.stack(x)

        flips = [swap for _, _, swap, _ in moves] + [x < 0 for x in inverses]
        return solve, functools.reduce(operator.xor, flips)


def _swapped(swap: Array, a: Array, b: Array) -> tuple[Array, Array]:
    return jnp.where(swap, b, a), jnp.where(swap, a, b)


@dataclasses.dataclass
class _Banded(Structure):
    """Entry [width + k, i] is J[i, i + k], with the coordinates taken in `order`.

    There is no pivoting. A poor factorisation slows Newton's method, or fails it.
    """

    width: int
    order: np.ndarray | None

    def _enter(self, v: Vector) -> Vector:
        return v if self.order is None else v[self.order]

    def _leave(self, v: Vector) -> Vector:
        return v if self.order is None else v[np.argsort(self.order)]

    def _neighbours(self, v: Vector) -> Float[Array, "band n"]:
        padded = jnp.pad(v, self.width)
        return jnp.stack([padded[k : k + v.size] for k in range(2 * self.width + 1)])

    def entries(self, linear: Linear, x: Vector) -> Float[Array, "band n"]:
        # Columns a whole band apart share no row, so one product finds them all.
        band, place = 2 * self.width + 1, np.arange(x.size)
        combs = (place % band == np.arange(band)[:, None]).astype(x.dtype)
        products = jax.vmap(lambda v: self._enter(linear(self._leave(v))))(combs)
        offsets = np.arange(-self.width, self.width + 1)[:, None]
        return products[(place + offsets) % band, place[None, :]]

    def times(self, J: Float[Array, "band n"], v: Vector) -> Vector:
        return self._leave(jnp.sum(J * self._neighbours(self._enter(v)), axis=0))

    def factor(self, J: Float[Array, "band n"], a: ArrayLike, b: float) -> Factors:
        w = self.width
        M = like(np.arange(2 * w + 1)[:, None] == w, J) * a - b * J
        lower, inverses, upper = (_tridiagonal_lu if w == 1 else _banded_lu)(M)

        def solve(v: Vector) -> Vector:
            v = _substitute(lower, self._enter(v), reverse=False)
            return self._leave(_substitute(upper, v * inverses, reverse=True))

        # Without a loop that holds a coordinate back, each negative pivot is a mode.
        loops = [M[w + k, :-k] * M[w - k, k:] < 0 for k in range(1, w + 1)]
        negative = jnp.count_nonzero(inverses < 0)
        held = jnp.concatenate(loops).any() & (negative % 2 == 0)
        return Factors(solve, (negative == 0) | held)


def _pushed(window: Array, last: Array) -> Array:
    return jnp.concatenate([window[1:], last[None]])


def _banded_lu(M: Float[Array, "band n"]) -> tuple[Array, Vector, Array]:
    """M = L D U, as L and U from their outermost diagonal inwards, and 1/D between."""
    w = len(M) // 2

    # A finished row holds 1/pivot, and then the entries right of the diagonal.
    def eliminate(row: Array, finished: Array) -> tuple[Array, Array]:
        ratio = row[0] * finished[0]
        return jnp.pad(row[1:] - ratio * jnp.pad(finished[1:], (0, w)), (0, 1)), ratio

    def finish(above: Array, row: Array) -> tuple[Array, Array]:
        row, ratios = jax.lax.scan(eliminate, row, above, unroll=min(w, 4))
        row = jnp.concatenate([ratios, 1 / row[:1], row[1 : w + 1]])
        return _pushed(above, row[w:]), row

    _, rows = jax.lax.scan(finish, jnp.zeros((w, w + 1), M.dtype), M.T)
    return rows[:, :w], rows[:, w], rows[:, :w:-1] * rows[:, w, None]


def _tridiagonal_lu(M: Float[Array, "3 n"]) -> tuple[Vector, Vector, Vector]:
    """The same, several times sooner, since only the pivots need a loop."""
    previous = lambda x: jnp.pad(x[:-1], (1, 0))
    invert = lambda last, row: (1 / (row[0] - row[1] * last),) * 2
    _, inverses = jax.lax.scan(invert, like(0, M), (M[1], M[0] * previous(M[2])))
    return M[0] * previous(inverses), inverses, M[2] * inverses


def _substitute(triangle: Array, v: Vector, *, reverse: bool) -> Vector:
    def find(known: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[0] - jnp.sum(row[1] * known)
        return _pushed(known, x) if known.ndim else x, x

    none = jnp.zeros(triangle.shape[1:], v.dtype)
    return jax.lax.scan(find, none, (v, triangle), reverse=reverse)[1]
