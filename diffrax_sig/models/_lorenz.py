import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..equations import SDE


def lorenz(*, sigma: ArrayLike = 3.0, t1: float = 1.0) -> SDE:
    """Lorenz's system with parameters (10, 28, 8/3), from (1, 1, 1), on [0, t1].

    Each coordinate has its own additive noise σ dW.
    """
    return SDE(_drift, _diffusion, [1.0, 1.0, 1.0], 0.0, t1, args={"sigma": sigma})


def _drift(t: Array, y: Array, args: dict[str, Array]) -> Array:
    x, v, z = y
    return jnp.array([10 * (v - x), x * (28 - z) - v, x * v - 8 / 3 * z])


def _diffusion(t: Array, y: Array, args: dict[str, Array]) -> Array:
    return args["sigma"]
