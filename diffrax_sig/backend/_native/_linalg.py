"""Factors and solves of small matrices, written out. Arrays hold `Scalar` objects."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from ._indexed import chosen
from ._program import Scalar


def lu(matrix: np.ndarray) -> list[np.ndarray]:
    """With partial pivoting, as LAPACK's: the factors, the pivots and the permutation."""
    a, (rows, columns) = matrix.copy(), matrix.shape
    order = np.array([a[0, 0].program.scalar(i) for i in range(rows)])
    pivots = order[: min(rows, columns)].copy()
    for k in range(len(pivots)):
        largest = abs(a[k, k])
        for i in range(k + 1, rows):
            is_larger = abs(a[i, k]) > largest
            largest = is_larger.select(abs(a[i, k]), largest)
            pivots[k] = is_larger.select(pivots[k].like(i), pivots[k])
        for column in (*a.T, order):
            _swap(column, k, pivots[k])
        inverse = a[k, k].like(1) / a[k, k].equals(0).select(a[k, k].like(1), a[k, k])
        for i in range(k + 1, rows):
            a[i, k] = a[i, k] * inverse
            a[i, k + 1 :] = a[i, k + 1 :] - a[k, k + 1 :] * a[i, k]
    return [a, pivots, order]


def lu_pivots_to_permutation(pivots: np.ndarray, permutation_size: int) -> list[Any]:
    order = np.array([pivots[0].like(i) for i in range(permutation_size)])
    for k, pivot in enumerate(pivots):
        _swap(order, k, pivot, first=0)
    return [order]


def _swap(column: np.ndarray, k: int, pivot: Scalar, first: int | None = None) -> None:
    first, old = k if first is None else first, column[k]
    new = chosen(pivot - first, list(column[first:]))
    for i in range(first, len(column)):
        column[i] = (
            new if i == k else (pivot - first).equals(i - first).select(old, column[i])
        )


def cholesky(matrix: np.ndarray) -> list[np.ndarray]:
    """All NaN unless the matrix is positive definite, as in JAX."""
    a, is_definite = matrix.copy(), matrix[0, 0].program.scalar(True, bool)
    for j in range(len(a)):
        for k in range(j):
            a[j:, j] = a[j:, j] - a[j:, k] * a[j, k]
        is_definite = is_definite & (a[j, j] > 0)
        a[j, j] = a[j, j].apply(lax.sqrt_p)
        a[j + 1 :, j] = a[j + 1 :, j] / a[j, j]
    return [np.frompyfunc(lambda x: is_definite.select(x, np.nan), 1, 1)(a)]


def triangular_solve(
    a: np.ndarray,
    b: np.ndarray,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> list[np.ndarray]:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    x, done = (b if left_side else b.T).copy().reshape(len(a), -1), []
    for i in range(len(a))[:: 1 if lower else -1]:
        for j in done:
            x[i] = x[i] - x[j] * a[i, j]
        x[i] = x[i] if unit_diagonal else x[i] / a[i, i]
        done.append(i)
    return [(x if left_side else x.T).reshape(b.shape)]


def _batched(
    rule: Callable[..., Any], rank: int, *xs: np.ndarray, **params: Any
) -> Any:
    if xs[0].ndim == rank:
        return rule(*xs, **params)
    parts = (_batched(rule, rank, *rows, **params) for rows in zip(*xs, strict=True))
    return list(map(np.stack, zip(*parts, strict=True)))


LINEAR_ALGEBRA = {
    rule.__name__: functools.partial(_batched, rule, rank)
    for rule, rank in (
        (cholesky, 2),
        (lu, 2),
        (lu_pivots_to_permutation, 1),
        (triangular_solve, 2),
    )
}
