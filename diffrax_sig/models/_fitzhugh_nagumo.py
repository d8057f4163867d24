import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._checks import as_positive, as_scalar
from .._numerics import like
from ..baselines import State, cubic_flow, drift, linear_flow
from ..equations import SDE, as_state
from ..stepping import stored


def fitzhugh_nagumo(
    *,
    epsilon: ArrayLike = 1.0,
    gamma: ArrayLike = 1.0,
    beta: ArrayLike = 1.0,
    sigma: ArrayLike | tuple[ArrayLike, ArrayLike] = 1.0,
    y0: ArrayLike | tuple[ArrayLike, ArrayLike] = (0.0, 0.0),
    t1: float = 5.0,
) -> SDE:
    """The stochastic FitzHugh-Nagumo neuron, with state y = (v, u), on [0, t1].

        dv = (v − v³ − u)/ε dt + σ1 dW1
        du = (γ v − u + β) dt + σ2 dW2

    `sigma` is one number or (σ1, σ2). The method that suits it best is
    `HighOrderSplitting(drift_flow=fitzhugh_nagumo_drift_flow)`. The defaults are those
    of Foster, section 5.3.3.
    """
    start, noise = as_state(jnp.asarray(y0)), jnp.asarray(sigma)
    if start.shape != (2,) or noise.shape not in ((), (2,)):
        raise ValueError(
            "y0 must be a pair (v, u), and sigma a number or a pair, but got shapes "
            f"{start.shape} and {noise.shape}."
        )
    given = {
        "epsilon": as_positive("epsilon", epsilon),
        "gamma": as_scalar("gamma", gamma),
        "beta": as_scalar("beta", beta),
        "sigma": noise,
    }
    args = {name: like(as_state(x, name), start) for name, x in given.items()}
    return SDE(_drift, _diffusion, start, 0.0, t1, args=args)


def fitzhugh_nagumo_drift_flow(
    t: Array, dt: Array, y: State, args: dict[str, Array]
) -> State:
    """A `drift_flow` for `fitzhugh_nagumo`, of order 2 and stable for any dt > 0.

    It is the Strang splitting of the exact flows of the drift's cubic and linear parts.
    """
    for flow, span in ((cubic_flow, dt / 2), (linear_flow, dt), (cubic_flow, dt / 2)):
        y = stored(flow(span, y, args))
    return y


def _drift(t: Array, y: State, args: dict[str, Array]) -> State:
    return drift(y, args)


def _diffusion(t: Array, y: State, args: dict[str, Array]) -> Array:
    return args["sigma"]
