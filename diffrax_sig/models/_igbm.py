from jaxtyping import Array, ArrayLike

from ..simulation import SDE


def igbm(
    *,
    a: ArrayLike = 0.1,
    b: ArrayLike = 0.04,
    sigma: ArrayLike = 0.6,
    y0: ArrayLike = 0.06,
    t1: float = 5.0,
) -> SDE:
    """Inhomogeneous geometric Brownian motion dy = a (b − y) dt + σ y dW, on [0, t1].

    The integral is Itô's. `baselines.IGBMLogODE` solves it in closed form. The
    defaults are those of Foster, section 5.3.1.
    """
    return SDE(_drift, _diffusion, y0, 0.0, t1, args={"a": a, "b": b, "sigma": sigma})


def _drift(t: Array, y: Array, args: dict[str, Array]) -> Array:
    return args["a"] * (args["b"] - y)


def _diffusion(t: Array, y: Array, args: dict[str, Array]) -> Array:
    return args["sigma"] * y
