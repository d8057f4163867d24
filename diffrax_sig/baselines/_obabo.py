from typing import Any, ClassVar

from ..stepping import (
    AbstractLangevinSolver,
    Advanced,
    LangevinStep,
    Leaves,
    Traits,
    each,
)


class OBABO(AbstractLangevinSolver):
    """Strong order 1 for underdamped Langevin dynamics, from one gradient a step.

    A leapfrog step between two half steps O of the friction and the noise:

        V  = O(v) − h u ∇f(x)/2
        x' = x + h V
        v' = O(V − h u ∇f(x')/2)

    The next step reuses ∇f(x'). Each O takes the noise of its own half of the step, so
    the path must be a `BrownianTree`, or a `BrownianGrid` with half the solve's step.
    Source: Foster, section 5.1.
    """

    traits: ClassVar[Traits] = Traits(langevin=True, inner_times=True)
    needs_tree: ClassVar[bool] = True  # The first release's name for `inner_times`.

    def first_memory(self, step: LangevinStep, x: Leaves) -> Leaves:
        return step.acceleration(x)

    def advance(
        self, step: LangevinStep, x: Leaves, v: Leaves, memory: Leaves
    ) -> Advanced:
        middle = step.t0 + (step.t1 - step.t0) / 2
        first, second = step.flows(t1=middle), step.flows(t0=middle)
        v = each(lambda half, v, a: half.free(v)[1] + half.h * a, first, v, memory)
        x = each(lambda one, two, x, v: x + (one.h + two.h) * v, first, second, x, v)
        a = step.acceleration(x)
        v = each(lambda half, v, a: half.free(v + half.h * a)[1], second, v, a)
        return Advanced(x, v, a)

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.0
