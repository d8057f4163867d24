"""What the models of an asset's price share: its growth, and lognormal jumps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks import as_scalar, describe, require
from ..equations import SDE
from ..events import Jumps

Parameters = dict[str, Array]


def as_finite(name: str, value: ArrayLike) -> Any:
    holds = abs(as_scalar(name, value)) < np.inf
    return require(value, holds, f"{name} must be finite", **{name: value})


def check_model(sde: Any, kind: type[SDE], name: str, jump: Any = None) -> None:
    """Raise unless the formula for a call holds: other events would change the price."""
    expected = f"{name}_call_price needs the result of models.{name}"
    if type(sde) is not kind:
        raise TypeError(f"{expected}, but got {describe(sde)}.")
    plain = lambda x: getattr(x, "function", x)
    found = [
        isinstance(x, Jumps) and (plain(x.rate), plain(x.jump)) for x in sde.event_list
    ]
    if found != ([(jump_rate, jump)] if jump else []):
        raise TypeError(
            f"{expected}, but got one whose events were changed; price that by "
            "diffrax_sig.expectation."
        )


def growth(args: Parameters) -> Array:
    """The drift of dS/S between jumps, with which E S grows at the rate r − q."""
    drift = args["r"] - args["q"] if "q" in args else args["r"]
    if "rate" in args:
        drift -= args["rate"] * jnp.expm1(args["jump_mean"] + args["jump_std"] ** 2 / 2)
    return drift


def jump_parameters(
    rate: ArrayLike, jump_mean: ArrayLike, jump_std: ArrayLike
) -> dict[str, Any]:
    def non_negative(name: str, x: Any) -> Any:
        holds = (as_scalar(name, x) >= 0) & (x < np.inf)
        return require(x, holds, f"{name} must be non-negative and finite", **{name: x})

    return {
        "rate": non_negative("rate", rate),
        "jump_mean": as_finite("jump_mean", jump_mean),
        "jump_std": non_negative("jump_std", jump_std),
    }


def jump_rate(t: Array, y: Any, args: Parameters) -> Array:
    return args["rate"]


def log_jump(args: Parameters, key: PRNGKeyArray) -> Array:
    mean, std = args["jump_mean"], args["jump_std"]
    return mean + std * jax.random.normal(key, dtype=mean.dtype)


def jump_cumulant(xp: Any, z: Any, t: float, args: dict[str, Any]) -> Any:
    """log E exp(z X), where X is the compensated sum of the log jumps up to t."""
    one = lambda z: xp.expm1(z * args["jump_mean"] + (z * args["jump_std"]) ** 2 / 2)
    return args["rate"] * t * (one(z) - z * one(1))
