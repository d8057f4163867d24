"""The price of a call from the cumulant function of the log price."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._checks import as_positive, as_scalar, is_traced
from .._numerics import like

# cumulant(xp, z, t, args) = log E (S_t / E S_t)^z, with xp as NumPy or jax.numpy.
Cumulant = Callable[[Any, Any, float, dict[str, Any]], Any]

# The nodes resolve exp(iku) up to ku = 2π/_SPACING, which a nearly singular law needs.
_SPACING = 2.0**-10


def call_price(
    cumulants: tuple[Cumulant, ...], strike: ArrayLike, t: float, args: dict[str, Any]
) -> Any:
    """The discounted call on a price whose independent factors have these cumulants.

    `args` also holds the start, as "price" or "log_price". Known numbers give a float, by
    NumPy in float64. Traced ones give an array in the model's dtype.
    """
    if is_traced(as_scalar("strike", strike)):
        strike = like(strike, args["r"])  # It may be an integer.
    inputs = as_positive("strike", strike), args
    if is_traced(inputs):
        inputs = jax.tree.map(lambda x: like(x, args["r"]), inputs)
        return _traced_lewis(cumulants, t, *inputs)
    return float(_lewis(np, cumulants, t, *jax.tree.map(np.float64, inputs)))


def _lewis(
    xp: Any,
    cumulants: tuple[Cumulant, ...],
    t: float,
    strike: Any,
    args: dict[str, Any],
) -> Any:
    """Lewis's formula, with F = E S_t, z = 1/2 + iu and the cumulant function ψ:

    exp(rt) call = F − K/π ∫_0^∞ Re exp(z log(F/K) + ψ(z)) du / (u² + 1/4)
    """
    z, weights = _nodes(strike.dtype)
    log_price = xp.log(args["price"]) if "price" in args else args["log_price"]
    share = log_price - args.get("q", 0) * t
    cash = strike * xp.exp(-args["r"] * t)
    as_complex = {name: x.astype(z.dtype) for name, x in args.items()}
    moneyness = (share - xp.log(cash)).astype(z.dtype)

    def total(part: slice) -> Any:
        psi = sum(cumulant(xp, z[part], t, as_complex) for cumulant in cumulants)
        return xp.sum(weights[part] * xp.exp(z[part] * moneyness + psi).real)

    integral = _refined(total) if xp is np else total(slice(None))
    # Far out of the money, the difference is all rounding.
    return xp.maximum(xp.exp(share) - cash * integral, 0)


def _refined(total: Callable[[slice], Any], stride: int = 64) -> Any:
    """The sum over all nodes, from as few as give it. Most laws need one in 32."""
    known = stride * total(slice(0, None, stride))
    while stride > 1:
        between = stride * total(slice(stride // 2, None, stride))
        known, stride = (known + between) / 2, stride // 2
        if abs(between - known) <= 1e-14 * abs(known):
            break
    return known


_traced_lewis = jax.jit(functools.partial(_lewis, jnp), static_argnums=(0, 1))


@functools.cache
def _nodes(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoidal rule in x, where u = sinh(x)/2, up to where the weights round off.

    It converges exponentially, and serves every scale of u, so it needs no parameter of
    the model and its derivatives are those of the integrand.
    """
    x = np.arange(0, -math.log(np.finfo(dtype).eps), _SPACING)
    weights = np.where(x == 0, 1, 2) * _SPACING / (np.pi * np.cosh(x))
    z = (1 + 1j * np.sinh(x)) / 2
    return z.astype(np.result_type(dtype, np.complex64)), weights.astype(dtype)
