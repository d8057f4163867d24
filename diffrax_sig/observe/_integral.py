"""Integrals over time along a path."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics import add, combine
from ._base import AbstractFunctionObserver, AbstractObserver
from ._stretch import Function, Stretch, Time, Y, value_of


def compensated_sum(
    total: PyTree, lost: PyTree, dt: Time, rate: PyTree
) -> tuple[PyTree, PyTree]:
    """total + dt · rate by Kahan's summation, and what rounding has lost so far."""
    change = combine((dt, rate), (1, lost))
    after = add(total, change)
    rest = lambda x, a, b: jnp.where(jnp.isfinite(b), x - (b - a), 0)
    # Rounding has no derivative.
    return after, jax.lax.stop_gradient(jax.tree.map(rest, change, total, after))


class Integral(AbstractFunctionObserver, AbstractObserver):
    """∫ fn(t, y, args) dt from t0 to t1, or until the path stops.

    A step adds h (fn₀ + fn₁)/2 + h ∇fn · g H, which has strong order 1.5 and weak order
    2. A solver that draws K adds the next terms of the Euler-Maclaurin formula, with
    which a function of a Langevin position has order 3. The sum is compensated, so long
    float32 runs do not drift. It costs two values of fn and one derivative.

    Attributes:
        fn: Returns a number, an array or a pytree of them.
    """

    fn: Function

    def start(self, t: Time, y: Y, args: PyTree) -> tuple[PyTree, PyTree]:
        zeros = jax.tree.map(jnp.zeros_like, value_of(self.fn, t, y, args))
        return zeros, zeros

    def update(self, memory: Any, step: Stretch) -> tuple[PyTree, PyTree]:
        ends = step.seen_by(self.fn).ends
        mean = combine(*((0.5, step.value(self.fn, *end)) for end in ends))
        if step.H is not None:
            # A function with no finite slope here is left to the trapezoid.
            finite = lambda x: jnp.where(jnp.isfinite(x), x, 0)
            mean = add(mean, jax.tree.map(finite, self._correction(step)))
        total, lost = memory
        return compensated_sum(total, lost, step.t1 - step.t0, mean)

    def result(self, memory: Any) -> PyTree[Array]:
        return memory[0]

    def _correction(self, step: Stretch) -> PyTree[Array]:
        """The step's mean of fn, less that of its ends.

        That is ∫ (1/2 − c) d fn over the fraction c of the step. With d fn = a dt + b dW
        and a dot for the rate along the drift, it is
        b H − h (a₁ − a₀)/12 + h ∇a · g K − h ḃ (W/12 + 2K).
        """
        t, y = (step.t0 + step.t1) / 2, combine((0.5, step.y0), (0.5, step.y1))
        fn, dt = lambda t, y: step.value(self.fn, t, y), step.t1 - step.t0

        def pushed(t: Time, y: Y, w: PyTree[Array]) -> PyTree[Array]:
            return jax.jvp(lambda y: fn(t, y), (y,), (step.diffusion(t, y)(w),))[1]

        def change(function: Any, t: Time, y: Y) -> PyTree[Array]:
            """Over a step with no noise. Only a particle's solvers need the drift."""
            if not step.sde.is_particle:
                return jax.jvp(lambda t: function(t, y), (t,), (dt,))[1]
            return jax.jvp(function, (t, y), (dt, combine((dt, step.drift(t, y)))))[1]

        first = pushed(t, y, step.H)
        if step.K is None:
            return first
        kick = step.diffusion(t, y)(step.K)
        across = -dt / 12, combine((1, kick), (1 / 12, step.y0), (-1 / 12, step.y1))
        second = jax.jvp(lambda t, y: change(fn, t, y), (t, y), across)[1]
        w = combine((1 / 12, step.W), (2, step.K))
        third = change(lambda t, y: pushed(t, y, w), t, y)
        return combine((1, first), (1, second), (-1, third))
