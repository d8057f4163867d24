from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._numerics import add, combine, safe_divide
from ..signature import Given, space_space_time_mean
from ..stepping import (
    ORDER_3,
    ORDER_5,
    AbstractCommutativeSolver,
    AbstractGivenSolver,
    Step,
    Traits,
    Y,
    bracket,
    differentiating,
    drift_bracket,
    is_additive,
    is_separable,
    noise_field,
    size,
    staged,
    sum_over,
    unflatten,
    unit,
)

# L is a matrix for each path.
_MOST_COUPLED_NOISES = 1024


class LogODE(
    AbstractGivenSolver, AbstractCommutativeSolver, diffrax.AbstractAdaptiveSolver
):
    """Strong order 1.5 and weak order 2 for commutative noise, with the least error.

    With [u, v] = v′u − u′v and L the conditional mean of the space-space-time area,
    a step solves for unit time the ODE

        dz/du = h f + g W + Σ_i h H_i [g_i, f] + Σ_ij L_ij [g_i, [g_j, f]]

    All of L is used, so no method that sees the same noise has a smaller error as
    h → 0, in any dimension. The brackets come from forward-mode autodiff, once a step,
    at the Euler midpoint. The ODE takes one Runge-Kutta step, of order 5 so that its
    own error stays out of sight (of order 3 for additive noise).

    A step costs 6 evaluations of f and g (3 for additive noise), one first directional
    derivative of each, and m second ones for m Brownian motions. If every coordinate
    is an SDE of its own, one second derivative serves them all; otherwise m is at
    most 1024. Choose it for a few noises and a smooth f and g. The brackets are unbounded
    near a square root's zero, where `HighOrderStrang` is far more accurate. f and g may
    depend on time. The error estimate is the gap to the trapezoid rule without brackets.

    Source: Foster, Lyons and Oberhauser, "An optimal polynomial approximation of
    Brownian motion", for one noise; Foster, sections 4 and 5.3.1.

    Attributes:
        given: "WH", "WHn" or "WHK". None takes the most that the path offers.
    """

    given: Given | None = eqx.field(static=True, default=None)
    traits: ClassVar[Traits] = Traits(
        noise="commutative",
        tests_commutation=True,
        derivatives=2,
        drift_derivatives=2,
        weak_order=2,
        stability=2.5,
    )

    def check(self, step: Step, y: Y) -> None:
        super().check(step, y)
        m = size(step.increment.W)
        if m > _MOST_COUPLED_NOISES and not is_separable(step, y):
            raise ValueError(
                f"LogODE takes up to {_MOST_COUPLED_NOISES} noises on coupled "
                f"coordinates, but got {m}; use diffrax_sig.HighOrderStrang, whose cost "
                "does not grow with their number."
            )

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        step = staged(step, y)
        W = step.increment.W
        plain = lambda c, x: add(step.drift(c, x), step.diffusion(c, x)(W))
        first = plain(0, y)
        need = "LogODE differentiates the drift and the diffusion twice"
        with differentiating(need, "use diffrax_sig.HighOrderStrang"):
            brackets = self._brackets(step, combine((1, y), (1 / 2, first)))
        method = ORDER_3 if is_additive(step, y) else ORDER_5
        field = lambda c, x: add(plain(c, x), brackets)
        slopes = method.slopes(field, y, add(first, brackets))
        change = method.change(slopes)
        ends = add(slopes[0], slopes[-1])
        return add(y, change), combine((1, change), (-1 / 2, ends), (1, brackets))

    def _brackets(self, step: Step, y: Y) -> Y:
        """The terms in H and L. Freezing them at the midpoint costs O(h^(5/2))."""
        increment, given = step.increment, self.conditioning(step)
        W = increment.W

        def double(u: PyTree[Array], v: PyTree[Array]) -> Y:
            return bracket(
                noise_field(step, 1 / 2, u), drift_bracket(step, 1 / 2, v), y
            )

        if size(W) == 1 or is_separable(step, y):
            diagonal = space_space_time_mean(increment, given, diagonal=True)
            with_L = double(jax.tree.map(jnp.ones_like, W), diagonal)
        else:
            L = space_space_time_mean(increment, given)

            def row(i: ArrayLike) -> Y:
                return double(unit(W, i), unflatten(W, L[i]))

            # With the Itô correction inside it, a row is long to compile.
            with_L = sum_over(size(W), row, y, unroll=is_additive(step, y))
        # `drift_bracket` holds a factor h, which L has already.
        per_h = safe_divide(1, abs(step.signed_dt))
        return combine((1, drift_bracket(step, 1 / 2, increment.H)(y)), (per_h, with_L))

    def order(self, terms: Any) -> int:
        return 3

    def strong_order(self, terms: Any) -> float:
        return 1.5

    def error_order(self, terms: Any) -> float:
        return 1.5
