"""Single explicit Runge-Kutta steps, for the ODEs inside an SDE step."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from .._numerics import combine, horner
from ._base import Y


class Tableau(NamedTuple):
    """An explicit method. `nodes` and `rows` start at the second stage."""

    nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]

    def slopes(self, field: Callable[[float, Y], Y], y: Y, first: Y) -> list[Y]:
        """The stages of dy/dc = field(c, y) on [0, 1], given first = field(0, y)."""
        slopes = [first]
        for node, row in zip(self.nodes, self.rows, strict=True):
            slopes.append(field(node, combine((1, y), *_weighted(row, slopes))))
        return slopes

    def change(self, slopes: list[Y]) -> Y:
        return combine(*_weighted(self.weights, slopes))

    def solve(self, field: Callable[[float, Y], Y], y: Y) -> Y:
        """The solution of dy/dc = field(c, y) at c = 1."""
        return combine((1, y), (1, self.change(self.slopes(field, y, field(0, y)))))

    def solve_affine(self, field: Callable[[Y], Y], y: Y) -> Y:
        """The same step from one evaluation, if entry i of the field is a_i y_i + b_i.

        It is y + field(y) (R(a) − 1)/a, where R is the method's stability polynomial.
        """
        coefficients, stages = [], [1.0] * len(self.weights)
        dot = lambda row: sum(a * x for a, x in zip(row, stages, strict=False))
        for _ in self.weights:
            coefficients.append(dot(self.weights))
            stages = [0.0, *map(dot, self.rows)]
        value, rate = jax.jvp(field, (y,), (jax.tree.map(jnp.ones_like, y),))
        step = lambda y, f, a: y + f * horner(coefficients, a)
        return jax.tree.map(step, y, value, rate)


def _weighted(weights: tuple[float, ...], slopes: list[Y]) -> list[tuple[float, Y]]:
    return [(a, k) for a, k in zip(weights, slopes, strict=True) if a != 0]


def _tsitouras() -> Tableau:
    """Diffrax's Tsit5 without its last stage, which only serves the error estimate."""
    tableau = diffrax.Tsit5.tableau
    *rows, weights = (tuple(row.tolist()) for row in tableau.a_lower)
    return Tableau((*tableau.c[:4].tolist(), 1), tuple(rows), weights)


# Named by their order. The integer node 1 is the exact end of a step.
ORDER_2 = Tableau((2 / 3,), ((2 / 3,),), (1 / 4, 3 / 4))
ORDER_3 = Tableau((1 / 2, 1), ((1 / 2,), (-1, 2)), (1 / 6, 2 / 3, 1 / 6))
ORDER_4 = Tableau(
    (1 / 2, 1 / 2, 1), ((1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6)
)
ORDER_5 = _tsitouras()
