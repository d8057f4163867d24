"""exp(z) and (exp(z) − 1)/z from one polynomial, which XLA vectorises.

Its own float64 exponential is a scalar call on the CPU, and costs as much as the rest
of a closed-form IGBM step together with its noise.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import polynomial

# Enough terms of φ for float64 on |r| ≤ log(2)/2.
_SERIES = tuple(1 / math.factorial(k + 1) for k in range(13))
# log 2 in two parts, so that multiples of the first are exact (Cody and Waite).
_LOG_2_HIGH, _LOG_2_LOW = 0.693359375, -2.1219444005469058e-4


def exp(z: Array) -> Array:
    return _exp_and_phi(z)[0]


def phi(z: Array) -> Array:
    """(exp(z) − 1)/z, which is smooth through 0."""
    return _exp_and_phi(z)[1]


def _exp_and_phi(z: Array) -> tuple[Array, Array]:
    info = jnp.finfo(z.dtype)
    # At the upper bound the power of 2 is infinite; at the lower it is the least normal.
    bounded = jnp.clip(z, info.minexp * math.log(2), info.maxexp * math.log(2))
    k = jnp.round(bounded / math.log(2))
    r = bounded - k * _LOG_2_HIGH - k * _LOG_2_LOW
    phi_of_r = polynomial(_SERIES, r)
    biased = (k.astype(jnp.int32) + (info.maxexp - 1)).astype(f"int{info.bits}")
    value = jax.lax.bitcast_convert_type(biased << info.nmant, z.dtype)
    value = value * (1 + r * phi_of_r)
    return value, jnp.where(k == 0, phi_of_r, (value - 1) / jnp.where(k == 0, 1, z))
