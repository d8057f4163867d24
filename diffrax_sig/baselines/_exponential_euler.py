from typing import Any

from jaxtyping import Array

from ..stepping import (
    AbstractLangevinSolver,
    Advanced,
    Flow,
    LangevinStep,
    Leaves,
    each,
)


class ExponentialEuler(AbstractLangevinSolver):
    """Strong order 1 for underdamped Langevin dynamics, from one gradient a step.

    It solves the linear equation in which the force keeps its value at the start:

        dx = v dt,    dv = −γ v dt − u ∇f(x_n) dt + sqrt(2γu) dW

    The noise is treated as in `UBU`. On a potential of curvature λ it is stable only for
    h below about 2γ/(uλ). Source: Foster, section 5.1.
    """

    def advance(
        self, step: LangevinStep, x: Leaves, v: Leaves, memory: None
    ) -> Advanced:
        def move(flow: Flow, x: Array, v: Array, a: Array) -> tuple[Array, Array]:
            (shift, v), (dx, dv) = flow.free(v), flow.push(a)
            return x + (shift + dx), v + dv

        ends = each(move, step.flows(), x, v, step.acceleration(x))
        return Advanced(*zip(*ends, strict=True))

    def order(self, terms: Any) -> int:
        return 1

    def strong_order(self, terms: Any) -> float:
        return 1.0
