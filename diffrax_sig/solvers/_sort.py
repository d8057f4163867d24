from typing import Any, ClassVar, NamedTuple

import diffrax
from jaxtyping import Array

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


class SORT(AbstractLangevinSolver, diffrax.AbstractAdaptiveSolver):
    """Strong order 3 for underdamped Langevin dynamics, from two gradients a step.

    With σ = sqrt(2γu), a(x) = −u ∇f(x), B = σ (W − 12K), e(t) = exp(−γt),
    p(t) = (1 − e(t))/γ and q(t) = (t − p(t))/γ,

        V  = v + σ (H + 6K)
        X  = x + p(h/2) V + q(h/2) (a(x) + B/h)
        x' = x + p(h) V + q(h) (a(x)/3 + 2a(X)/3 + B/h)
        v' = e(h) V + h (e(h) a(x) + 4e(h/2) a(X) + a(x'))/6 + p(h) B/h − σ (H − 6K)

    The next step reuses a(x'). The error estimate is Simpson's rule minus the midpoint
    rule in v', plus the error in damping the noise, and h/2 times that in x'. So it
    costs no gradient. It is the first choice for trajectories in a smooth potential.
    Each step takes (hω)⁴/72 of an oscillation's energy, so under light friction a long
    run is too cold; `BAOAB` suits that case.

    It takes a `LangevinSDE`, or Diffrax's two underdamped Langevin terms on a path that
    carries K. γ and u may be numbers, or vary by leaf or by coordinate.

    Source: Foster, Lyons and Oberhauser, "The shifted ODE method for underdamped
    Langevin MCMC"; Foster, section 5.1.
    """

    traits: ClassVar[Traits] = Traits(langevin=True, weak_order=3, stability=2.5)

    def first_memory(self, step: LangevinStep, x: Leaves) -> Leaves:
        return step.acceleration(x)

    def advance(
        self, step: LangevinStep, x: Leaves, v: Leaves, memory: Leaves
    ) -> Advanced:
        stages = each(Stages.of, step.flows(), v, memory)
        a1 = step.acceleration(each(lambda s, x: x + s.to_middle(), stages, x))
        x = each(lambda s, x, a1: x + s.to_end(a1), stages, x, a1)
        a2 = step.acceleration(x)
        v_error = each(lambda s, *a: s.error(*a) + s.noise_error(), stages, a1, a2)
        x_error = each(lambda s, error: s.flow.h / 2 * error, stages, v_error)
        return Advanced(
            x, each(Stages.velocity, stages, a1, a2), a2, (x_error, v_error)
        )

    def order(self, terms: Any) -> int:
        return 3

    def strong_order(self, terms: Any) -> float:
        return 3.0

    def error_order(self, terms: Any) -> float:
        return 2.5


class Stages(NamedTuple):
    """SORT for one array. a0, a1 and a2 are the accelerations at x, X and x'."""

    flow: Flow
    V: Array
    B: Array
    a0: Array
    half: list[Array]
    whole: list[Array]

    @staticmethod
    def of(flow: Flow, v: Array, a0: Array) -> "Stages":
        half = decay, phi1, phi2 = phi_functions(flow.gamma * flow.h / 2, 2)
        # The doubling formulas add positive terms, so they lose no digits.
        whole = [decay * decay, (1 + decay) * phi1 / 2, (phi1 * phi1 + 2 * phi2) / 4]
        V, B = v + flow.H + 6 * flow.K, flow.W - 12 * flow.K
        return Stages(flow, V, B, a0, half, whole)

    def to_middle(self) -> Array:
        h, (_, phi1, phi2) = self.flow.h, self.half
        return h / 2 * (phi1 * self.V + phi2 / 2 * (h * self.a0 + self.B))

    def to_end(self, a1: Array) -> Array:
        h, (_, phi1, phi2) = self.flow.h, self.whole
        return h * (phi1 * self.V + phi2 * (h / 3 * (self.a0 + 2 * a1) + self.B))

    def velocity(self, a1: Array, a2: Array) -> Array:
        (h, _, _, H, K), (decay, phi1, _) = self.flow, self.whole
        impulse = h / 6 * (decay * self.a0 + 4 * self.half[0] * a1 + a2)
        return decay * self.V + impulse + phi1 * self.B - H + 6 * K

    def error(self, a1: Array, a2: Array) -> Array:
        return self.flow.h / 6 * (self.whole[0] * self.a0 - 2 * self.half[0] * a1 + a2)

    def noise_error(self) -> Array:
        """The error in v' with no force, which matters once γh is large."""
        (_, _, _, H, K), (decay, phi1, _) = self.flow, self.whole
        mine = decay * (H + 6 * K) + phi1 * self.B - H + 6 * K
        return mine - self.flow.free(0 * H)[1]
