"""A linear equation's noise ∫ e^(A(h − s)) g dW: its mean given W, H, K, and the rest."""

import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics import combine, like, safe_divide, safe_sqrt, sign
from ..brownian import to_normal
from ..signature import Increment, flatten
from ..tracing import depends_on
from ._base import Step, Y
from ._brackets import size, unflatten
from ._jacobians import Vector
from ._linear_flow import (
    LinearFlow,
    diagonal_flow,
    diagonal_residual,
    flow_with_covariance,
    flow_with_terms,
    times,
)
from ._structure import has_decoupled_noise
from ._vectors import Coordinates

# w ↦ g w, flattened.
Diffusion = Callable[[PyTree[Array]], Vector]

# Up to here a dense covariance is cheap even beside a diagonal A.
_MOST_DENSE = 256


class Convolution(eqx.Module):
    """All that one length of step needs, and that no path changes.

    Attributes:
        h: The step, which is negative in a backward solve.
        residual: What turns normals into the part that W, H and K leave open.
        form: That part is √h Σ_q residual[q] g ξ_q for "terms", and √h residual ξ for
            "covariance", which holds g.
    """

    h: Float[Array, ""]
    flow: LinearFlow
    residual: Array
    form: Literal["terms", "covariance"] = eqx.field(static=True)

    @staticmethod
    def of(A: Array, h: Float[Array, ""], step: Step, y: Y) -> "Convolution":
        Z, W = like(h, A) * A, step.increment.W
        if A.ndim == 0 or (A.ndim == 1 and has_decoupled_noise(step, y)):
            flow = diagonal_flow(Z)
            return Convolution(h, flow, diagonal_residual(flow)[None], "terms")
        if A.ndim == 3:
            if has_decoupled_noise(step, y):
                blocks = jax.vmap(flow_with_terms, out_axes=(0, 1))(Z)
                return Convolution(h, *blocks, "terms")
            Z = Z[:, :, None] * jnp.eye(len(Z), dtype=Z.dtype)[:, None, :, None]
            Z = Z.reshape(2 * len(Z), -1)
        varies = depends_on(lambda c: step.diffusion(c, y)(W), step.t0)
        if varies or (A.ndim == 1 and len(A) > _MOST_DENSE):
            return Convolution(h, *flow_with_terms(Z), "terms")
        column = lambda w: Coordinates(y).vector(step.diffusion(1, y)(unflatten(W, w)))
        g = jax.vmap(column, out_axes=1)(jnp.eye(size(W), dtype=A.dtype))
        return Convolution(h, *flow_with_covariance(Z, g), "covariance")

    def weighted(self, vectors: list[Vector], first: int = 1) -> Vector:
        """φ_first(Z) times the first vector, plus the next φ times the next, and so on."""
        return sum(
            map(times, self.flow.phi[first:], vectors), start=like(0, vectors[0])
        )

    def rest(self, g: Diffusion, increment: Increment) -> Vector:
        """The convolution less its mean, which is `weighted(rates(g, increment))`."""
        root, W = like(safe_sqrt(abs(self.h)), self.residual), increment.W
        if self.form == "covariance":
            n = len(self.residual)
            xi = hidden_normals(increment, self.h, math.ceil(n / size(W))).ravel()[:n]
            return root * times(self.residual, like(xi, root))
        xi = hidden_normals(increment, self.h, len(self.residual))
        term = lambda M, xi: times(M, g(unflatten(W, xi)))
        return root * jax.vmap(term)(self.residual, xi).sum(axis=0)


def rates(g: Diffusion, increment: Any) -> list[Vector]:
    """g times three derivatives, at the start, of the path's mean given W, H and K."""
    W, H, K = increment.W, increment.H, increment.K
    first, second = combine((1, W), (6, H), (60, K)), combine((-12, H), (-360, K))
    return [g(first), g(second), g(combine((720, K)))]


def hidden_normals(increment: Any, h: Array, count: int) -> Float[Array, "count m"]:
    """Further standard normals for each coordinate, read from the low digits of W, H, K.

    A large multiple of a normal, taken modulo 1, is uniform and uncorrelated with every
    smooth function of that normal. Folding in place of wrapping keeps the map continuous,
    so a solve that is repeated with other rounding finds the same noise.
    """
    fields = [flatten(x) for x in (increment.W, increment.H, increment.K)]
    root = like(safe_sqrt(abs(h)), fields[0])
    # No small sum of the rows may nearly vanish, so more of them lie further apart.
    rows = np.random.RandomState(0).standard_normal((count, 3)) * 24 * count ** (1 / 3)
    wrapped = lambda x: x - jnp.floor(x + 0.5)
    phase = like(0, root)
    for x, multiples in zip(fields, (rows * np.sqrt([1, 12, 720])).T, strict=True):
        x = jax.lax.stop_gradient(safe_divide(x, root))
        phase = phase + wrapped(like(multiples, x)[:, None] * x[None, :])
    # The tails end where the phase has no more digits: at 4.3 in float32, or else at 5.4.
    least = 2.0 ** (-24 if phase.dtype == jnp.float64 else -16)
    phase = wrapped(phase).astype(jnp.float32)
    tail = sign(phase) * jnp.clip(abs(4 * abs(phase) - 1), least, 1 - 2.0**-24)
    word = jax.lax.bitcast_convert_type((tail * 2.0**31).astype(jnp.int32), jnp.uint32)
    return like(to_normal(word), root)
