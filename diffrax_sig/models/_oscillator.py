import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..equations import SDE


def oscillator(*, sigma: ArrayLike = 1.0, y0: ArrayLike = 1.0, t1: float = 1.0) -> SDE:
    """The noisy anharmonic oscillator dy = sin(y) dt + σ dW, on [0, t1].

    The defaults are those of Foster, section 5.3.2.
    """
    return SDE(_drift, _diffusion, y0, 0.0, t1, args={"sigma": sigma})


def _drift(t: Array, y: Array, args: dict[str, Array]) -> Array:
    return jnp.sin(y)


def _diffusion(t: Array, y: Array, args: dict[str, Array]) -> Array:
    return args["sigma"]
