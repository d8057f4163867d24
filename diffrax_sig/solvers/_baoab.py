from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from ..signature import Increment
from ..stepping import (
    AbstractLangevinSolver,
    Advanced,
    Flow,
    LangevinStep,
    Leaves,
    Traits,
    each,
    phi_functions,
)


class BAOAB(AbstractLangevinSolver):
    """Long averages over Langevin dynamics, from one gradient and one normal a step.

    Half a kick (B), half a move (A), the friction and the noise (O), and A and B again.
    With a(x) = −u ∇f(x) and e = exp(−γh),

        V  = v + h a(x)/2
        V' = e V + sqrt((1 − e²) u kT/h) W
        x' = x + h (V + V')/2
        v' = V' + h a(x')/2

    The next step reuses a(x'). The strong order is 1 and the weak order 2. It adds no
    damping of its own. In a quadratic potential the positions have their exact stationary
    law at any friction and any stable step, hω < 2, while the velocities' variance is
    1 − (hω)²/4 of the true one.

    Choose it for equilibrium averages of the position, above all under light friction,
    and `SORT` for trajectories. Past γh = 1 its paths diffuse faster than the true ones.
    It takes the same terms as `SORT`, on any path, and has no error estimate.

    Source: Leimkuhler and Matthews, "Rational construction of stochastic numerical
    methods for molecular sampling".
    """

    levy_area: ClassVar[type[Increment]] = diffrax.BrownianIncrement
    minimal_levy_area: ClassVar = diffrax.AbstractBrownianIncrement
    traits: ClassVar[Traits] = Traits(langevin=True, any_friction=True, weak_order=2)

    def first_memory(self, step: LangevinStep, x: Leaves) -> Leaves:
        return step.acceleration(x)

    def advance(
        self, step: LangevinStep, x: Leaves, v: Leaves, memory: Leaves
    ) -> Advanced:
        def move(flow: Flow, x: Array, v: Array, a: Array) -> tuple[Array, Array]:
            decay, phi1 = phi_functions(flow.gamma * flow.h, 1)
            before = v + flow.h / 2 * a
            after = decay * before + jnp.sqrt((1 + decay) * phi1 / 2) * flow.W
            return x + flow.h / 2 * (before + after), after

        flows = step.flows()
        x, v = zip(*each(move, flows, x, v, memory), strict=True)
        a = step.acceleration(x)
        return Advanced(x, each(lambda flow, v, a: v + flow.h / 2 * a, flows, v, a), a)

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.0
