from typing import Any, ClassVar

from jaxtyping import Array

from ..stepping import (
    AbstractLangevinSolver,
    Advanced,
    Flow,
    LangevinStep,
    Leaves,
    Traits,
    each,
)


class UBU(AbstractLangevinSolver):
    """Strong order 2 for underdamped Langevin dynamics, from one gradient a step.

    U is the motion without the force, and B is a kick by the force:

        (X, V)   = U over h/2 from (x, v)
        (x', v') = U over h/2 from (X, V − h u ∇f(X))

    The noise in U is its mean given the step's (W, H, K), so one query of the path is
    enough. That keeps the order, and all but 1e-5 of the velocity's variance at γh = 1.
    Choose it over `SORT` for low accuracy or a potential with few derivatives. It takes
    the same terms, and has no error estimate.

    Source: Sanz-Serna and Zygalakis, "Wasserstein distance estimates for the
    distributions of numerical approximations to ergodic stochastic differential
    equations"; Foster, section 5.1.
    """

    traits: ClassVar[Traits] = Traits(langevin=True, weak_order=2)

    def advance(
        self, step: LangevinStep, x: Leaves, v: Leaves, memory: None
    ) -> Advanced:
        flows = step.flows()
        middle = each(lambda flow, x, v: x + flow.free(v, 0.5)[0], flows, x, v)

        def finish(flow: Flow, x: Array, v: Array, a: Array) -> tuple[Array, Array]:
            (shift, v), (dx, dv) = flow.free(v), flow.kick(a, 0.5)
            return x + (shift + dx), v + dv

        ends = each(finish, flows, x, v, step.acceleration(middle))
        return Advanced(*zip(*ends, strict=True))

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 2.0
