"""Merton's jump diffusion and its call price."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks import as_positive
from ..equations import SDE, as_state
from ..events import Jumps
from ._asset import (
    Parameters,
    as_finite,
    check_model,
    growth,
    jump_cumulant,
    jump_parameters,
    jump_rate,
    log_jump,
)
from ._fourier import call_price


class _Merton(SDE):
    pass


def merton(
    *,
    r: ArrayLike = 0.05,
    q: ArrayLike = 0.0,
    sigma: ArrayLike = 0.2,
    rate: ArrayLike = 1.0,
    jump_mean: ArrayLike = -0.1,
    jump_std: ArrayLike = 0.15,
    s0: ArrayLike = 100.0,
    t1: float = 1.0,
) -> SDE:
    """Merton's jump diffusion of a price S, which is the state, on [0, t1].

        dS/S = (r − q − λ k) dt + σ dW + (exp(J) − 1) dN,        k = E exp(J) − 1

    N is a Poisson process with the `rate` λ, and each J is normal with `jump_mean` and
    `jump_std`. With the dividend yield q, exp((q − r) t) S is a martingale. `args` holds
    every parameter but s0 and t1.

    Source: Merton, "Option pricing when underlying stock returns are discontinuous".
    """
    values = {name: as_finite(name, x) for name, x in {"r": r, "q": q}.items()}
    values |= {
        name: as_positive(name, x) for name, x in {"sigma": sigma, "s0": s0}.items()
    }
    # One dtype, so that typing a parameter another way does not recompile.
    args = as_state(values | jump_parameters(rate, jump_mean, jump_std))
    y0, t1, events = args.pop("s0"), as_positive("t1", t1), Jumps(jump_rate, _jump)
    return _Merton(_drift, _diffusion, y0, 0.0, t1, args=args, events=events)  # pyright: ignore[reportCallIssue]


def _drift(t: Array, y: Array, args: Parameters) -> Array:
    return growth(args) * y


def _diffusion(t: Array, y: Array, args: Parameters) -> Array:
    return args["sigma"] * y


def _jump(t: Array, y: Array, args: Parameters, key: PRNGKeyArray) -> Array:
    return y * jnp.exp(log_jump(args, key))


def merton_call_price(sde: SDE, strike: ArrayLike) -> Any:
    """E[exp(−r t1) max(S − strike, 0)] for a `merton` model, by Lewis's integral.

    Its type, cost and error are those of `heston_call_price`, for any rate of jumps. It
    can be differentiated in the strike and in every parameter but t1.
    """
    check_model(sde, _Merton, "merton", _jump)
    args = {**sde.args, "price": sde.y0}
    return call_price((_normal_cumulant, jump_cumulant), strike, sde.t1, args)


def _normal_cumulant(xp: Any, z: Any, t: float, args: dict[str, Any]) -> Any:
    return args["sigma"] ** 2 * t / 2 * z * (z - 1)
