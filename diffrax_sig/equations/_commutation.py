"""Testing an SDE's noise for commutativity, over its whole interval of time."""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._checks import is_traced
from ..backend import compiled
from ..brownian import OneStep
from ..stepping import fails_to_commute
from ._problem import AbstractSDE, forward_terms


def seems_commutative(sde: AbstractSDE) -> bool | None:
    """Whether the noise commutes around y0, or None if that cannot be told now."""
    broken = compiled(_probe, sde)
    return None if not broken or is_traced(broken) else not broken[0]


def _probe(sde: AbstractSDE) -> list[Bool[Array, ""]]:
    t0, t1 = (jnp.asarray(sde.direction * t, sde.time_dtype) for t in (sde.t0, sde.t1))
    unused = OneStep(t0, t1, None)
    _, term = forward_terms(sde, unused, diffrax.Heun()).terms

    def noise(c, y, w):
        t = t0 + c.astype(t0.dtype) * (t1 - t0)
        return term.prod(term.vf(t, y, sde.args), w)

    with jax.default_matmul_precision("highest"):
        return fails_to_commute(noise, sde.y0, sde.noise_shape)
