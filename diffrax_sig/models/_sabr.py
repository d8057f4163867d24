import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._checks import as_positive, as_scalar, is_traced, require
from .._numerics import safe_sqrt
from ..equations import SDE


def sabr(
    *,
    alpha: ArrayLike = 1.0,
    beta: ArrayLike = 0.0,
    rho: ArrayLike = 0.0,
    s0: ArrayLike = 0.0,
    sigma0: ArrayLike = 1.0,
    t1: float = 8.0,
) -> SDE:
    """The SABR stochastic volatility model on [0, t1], with state [S, log σ].

        dS = σ S^β (sqrt(1 − ρ²) dW1 + ρ dW2),        dσ = α σ dW2

    Every solver is exact for log σ. If β > 0 the price stops moving once a step takes
    it to zero or below, so clip it at zero in a payoff. The noise does not commute, and
    rare paths of high volatility carry the error, which suits adaptive steps.

    The defaults are those of the experiment in Foster, section 5.2.3, whose code ends
    at t1 = 8. The model is from Hagan, Kumar, Lesniewski and Woodward (2002).
    """
    beta, rho = as_scalar("beta", beta), as_scalar("rho", rho)
    beta = require(beta, abs(2 * beta - 1) <= 1, "beta must lie in [0, 1]", beta=beta)
    expected = "s0 must be positive if beta is, or the price never moves"
    s0 = require(s0, (beta == 0) | (as_scalar("s0", s0) > 0), expected, s0=s0)
    rho = require(rho, abs(rho) <= 1, "rho must lie in [-1, 1]", rho=rho)
    y0 = jnp.stack([jnp.asarray(x, float) for x in (s0, as_positive("sigma0", sigma0))])
    y0 = y0.at[1].set(jnp.log(y0[1]))
    args = {"alpha": jnp.asarray(alpha, float), "rho": jnp.asarray(rho, float)}
    if is_traced(beta) or beta != 0:
        args["beta"] = jnp.asarray(beta, float)
    return SDE(_drift, _diffusion, y0, 0.0, t1, args=args)


def _drift(t: Array, y: Array, args: dict[str, Array]) -> Array:
    return jnp.array([0, -(args["alpha"] ** 2) / 2])


def _diffusion(t: Array, y: Array, args: dict[str, Array]) -> Array:
    price, volatility = y[0], jnp.exp(y[1])
    if "beta" in args:
        power = jnp.where(price > 0, price, 1) ** args["beta"]
        volatility = volatility * jnp.where((price > 0) | (args["beta"] == 0), power, 0)
    alone, shared = safe_sqrt(1 - args["rho"] ** 2), args["rho"]
    return jnp.array([[volatility * alone, volatility * shared], [0, args["alpha"]]])
