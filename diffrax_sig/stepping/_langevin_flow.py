"""Free Langevin motion over one step, accurate at any friction."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import polynomial

_SERIES_RADIUS = 2.0


# A solve traces its step several times, and a step calls this up to three times a leaf.
@functools.partial(jax.jit, static_argnums=1)
def phi_functions(z: Array, last: int) -> list[Array]:
    """φ_0 to φ_last, where φ_k(z) = Σ_j (−z)^j / (j + k)!.

    So φ_0 = exp(−z), φ_1 = (1 − φ_0)/z, φ_2 = (1 − φ_1)/z. That recurrence cancels near
    zero, where it is run backwards from a series instead.
    """
    near = jnp.abs(z) < _SERIES_RADIUS
    small, large = jnp.where(near, z, 0), jnp.where(near, _SERIES_RADIUS, z)
    length = 23 if z.dtype == jnp.float64 else 14
    series = [1 / math.factorial(j + last) for j in range(length)]
    down, up = [polynomial(series, -small)], [jnp.exp(-large)]
    for k in range(last):
        down.insert(0, 1 / math.factorial(last - k - 1) - small * down[0])
        up.append((1 / math.factorial(k) - up[-1]) / large)
    return [jnp.where(near, a, b) for a, b in zip(down, up, strict=True)]


class Flow(NamedTuple):
    """One array of dx = v dt, dv = −γ v dt + σ dW, over one step.

    Attributes:
        h: The step, which is negative in a backward solve.
        W: The increment times σ, as are H and K if the path has them.
    """

    h: Array
    gamma: Array
    W: Array
    H: Array
    K: Array

    def free(self, v: Array, c: Any = 1) -> tuple[Array, Array]:
        """The displacement and the velocity after the fraction c of the step.

        The noise enters by its mean given (W, H, K), a cubic in time. At c = 1 that
        leaves out a part of size γ³ h^3.5.
        """
        phi = phi_functions(c * self.gamma * self.h, 4)
        # The cubic's first three derivatives at the start.
        rates = (
            self.W + 6 * self.H + 60 * self.K,
            -12 * self.H - 360 * self.K,
            720 * self.K,
        )
        shift, velocity = phi[1] * v, phi[0] * v
        for k, rate in enumerate(rates, 1):
            shift = shift + c**k * phi[k + 1] * rate
            velocity = velocity + c**k * phi[k] * rate
        return c * self.h * shift, velocity

    def kick(self, acceleration: Array, c: Any) -> tuple[Array, Array]:
        """What an impulse of h · acceleration does in the fraction c after it."""
        decay, phi1 = phi_functions(c * self.gamma * self.h, 1)
        return c * self.h**2 * phi1 * acceleration, self.h * decay * acceleration

    def push(self, acceleration: Array, c: Any = 1) -> tuple[Array, Array]:
        """What a constant acceleration does in the fraction c of the step."""
        t = c * self.h
        _, phi1, phi2 = phi_functions(self.gamma * t, 2)
        return t * t * phi2 * acceleration, t * phi1 * acceleration
