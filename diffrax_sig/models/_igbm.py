import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._numerics import like
from ..equations import SDE, as_state


def igbm(
    *,
    a: ArrayLike = 0.1,
    b: ArrayLike = 0.04,
    sigma: ArrayLike = 0.6,
    y0: ArrayLike = 0.06,
    t1: float = 5.0,
) -> SDE:
    """Inhomogeneous geometric Brownian motion dy = a (b − y) dt + σ y dW, on [0, t1].

    The integral is Itô's. `baselines.IGBMLogODE` solves it in closed form. An array
    y0 holds independent copies, whose parameters may differ. The defaults are those
    of Foster, section 5.3.1.
    """
    start = as_state(jnp.asarray(y0))
    given = {"a": a, "b": b, "sigma": sigma}
    args = {name: like(as_state(x, name), start) for name, x in given.items()}
    for name, x in args.items():
        if x.shape not in ((), start.shape):
            raise ValueError(
                f"{name} must be a number or have y0's shape {start.shape}, but got shape "
                f"{x.shape}."
            )
    return SDE(_drift, _diffusion, start, 0.0, t1, args=args)


def _drift(t: Array, y: Array, args: dict[str, Array]) -> Array:
    return args["a"] * (args["b"] - y)


def _diffusion(t: Array, y: Array, args: dict[str, Array]) -> Array:
    return args["sigma"] * y
