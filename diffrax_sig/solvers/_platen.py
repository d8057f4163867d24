import math
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._numerics import add, combine, like, safe_divide, safe_sqrt
from ..signature import flatten
from ..stepping import (
    AbstractSignatureSolver,
    Step,
    Traits,
    Y,
    acts_as_one_noise,
    is_separable,
    size,
    stored,
    sum_over,
    unit,
)


class Platen(
    AbstractSignatureSolver, diffrax.AbstractItoSolver, diffrax.AbstractAdaptiveSolver
):
    """Weak order 2 for any Itô noise, with no derivatives.

    With r = √h, the matrix G = g(Y) at Y = y + h f(y)/2, and G_j^± = g(Y ± r G e_j),

        y' = y + h f(y)/3 + 2h f(y + 3h f(y)/4 + 3 G (W/2 + H)/2)/3 + G W
               + Σ_j (G_j^+ − G_j^−) I_j/(2r) + Σ_j (G_j^+ + G_j^− − 2G) W/4

    where I_j = (W_j W − h e_j)/2 + √1.5 (H_j W − W_j H) stands in for ∫W_j dW. That costs
    2 evaluations of f and 2m + 1 of g for m Brownian motions, or 3 if the noise is
    diagonal. No stage of g sees the step's noise, so the noise terms have mean zero
    whatever g is. The strong order is 0.5, with an error near `SPaRK`'s, and 1 for
    commutative noise. Choose it where g jumps, has a root or cannot be differentiated.
    f and g may depend on time. The error estimate is the gap to Euler's method.

    Source: Platen's explicit scheme of weak order 2, in Kloeden and Platen, "Numerical
    solution of stochastic differential equations". The one centre Y, the drift's stage
    (that of `SRIW1`) and the area from H are our changes.
    """

    levy_area: ClassVar[type] = diffrax.SpaceTimeLevyArea
    traits: ClassVar[Traits] = Traits(previsible=True, weak_order=2)

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        W, H = step.increment.W, step.increment.H
        if not is_separable(step, y):
            W, H = stored((W, H))  # Or each stage would draw them again.
        h = like(abs(step.drift_control), jax.tree.leaves(W)[0])
        r = safe_sqrt(h)
        f1 = step.drift(0, y)
        centre = combine((1, y), (1 / 2, f1))
        G = step.diffusion(1 / 2, centre)
        euler, mean_shift = G(W), G(combine((1 / 2, W), (1, H)))
        f2 = step.drift(3 / 4, combine((1, y), (3 / 4, f1), (3 / 2, mean_shift)))

        def along(direction: PyTree[Array], integrals: PyTree[Array]) -> Y:
            reach = G(combine((r, direction)))

            def side(s: int) -> Y:
                weights = combine((1 / 4, W), (safe_divide(s / 2, r), integrals))
                return step.diffusion(1 / 2, combine((1, centre), (s, reach)))(weights)

            return combine((1, side(1)), (1, side(-1)), (-1 / 2, euler))

        def column(j: ArrayLike) -> Y:
            e, w, area = unit(W, j), flatten(W)[j], math.sqrt(1.5)
            weight = w / 2 + area * flatten(H)[j]
            return along(e, combine((weight, W), (-area * w, H), (-h / 2, e)))

        if acts_as_one_noise(step, y):
            squares = jax.tree.map(lambda w: (w * w - h) / 2, W)
            higher = along(jax.tree.map(jnp.ones_like, W), squares)
        else:
            higher = sum_over(size(W), column, y)
        gap = combine((2 / 3, f2), (-2 / 3, f1), (1, higher))
        return add(y, add(f1, euler, gap)), gap

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 0.5
