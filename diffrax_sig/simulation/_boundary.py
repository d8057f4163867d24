"""A warning for square-root diffusions that the Stratonovich form does not describe."""

import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._checks import is_traced
from ..brownian._views import OneStep
from ..signature._increments import flatten
from ._problem import AbstractSDE, forward_terms

_NEAR_ZERO = 1e-24


def warn_if_pushed_through_zero(sde: AbstractSDE) -> None:
    """For an Itô equation under a Stratonovich solver. Traced values are not tested."""
    pushed = _pushed_through_zero(sde)
    if not is_traced(pushed) and pushed:
        warnings.warn(
            "The noise vanishes at 0 like a root, and is so strong (σ² > 4κθ for a CIR "
            "process) that the Stratonovich drift points out of the domain. If paths reach "
            "0, shorter steps will not remove the bias; use solver=diffrax.Euler().",
            RuntimeWarning,
            stacklevel=2,
        )


@eqx.filter_jit
def _pushed_through_zero(sde: AbstractSDE) -> Bool[Array, ""]:
    t = jnp.asarray(sde.direction * sde.t0, sde.time_dtype)
    path = OneStep(t, t, None)
    drift, noise = forward_terms(sde, path, diffrax.Euler()).terms
    converted, _ = forward_terms(sde, path, diffrax.Heun()).terms
    y = jax.tree.map(lambda x: jnp.full_like(x, _NEAR_ZERO), sde.y0)
    ones = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), sde.noise_shape)
    ito, stratonovich = (flatten(f.vf(t, y, sde.args)) for f in (drift, converted))
    spread = flatten(noise.vf_prod(t, y, sde.args, ones))
    # Near a root's zero the correction stays large while the noise itself is tiny.
    is_root = spread**2 < 1e-12 * (ito - stratonovich) * abs(sde.t1 - sde.t0)
    outward = stratonovich < -1e-3 * jnp.abs(ito) - 1e-12
    return jnp.any(is_root & (ito > -1e-12) & outward)
