"""Targets behind one function, so that the tests share one compiled sampler."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import diffrax_sig as dsig

from ..helpers import assert_mean

CHAINS, SIZE = 32, 4
TRACES = []


def _doubled_gradient(x):
    return 2 * x - jax.lax.stop_gradient(x)


def _distant_fit(z):
    """(μ, log σ) given 1000 numbers of mean 2000 and standard deviation 5."""
    misfit = (25 + (z[0] - 2000) ** 2) * jnp.exp(-2 * z[1])
    return -1000 * (z[1] + misfit / 2) - z[2:] @ z[2:] / 2


def _two_modes(z, depth):
    """Unit Gaussians at 0 and 12, the second lower by `depth`."""
    return jnp.logaddexp(-z @ z / 2, -(z - 12) @ (z - 12) / 2 - depth)


_KINDS = {
    "gaussian": lambda z: -z @ z / 2,
    "student": lambda z: -(3 + SIZE) / 2 * jnp.log1p(z @ z / 3),
    "funnel": dsig.models.funnel,
    "half": lambda z: jnp.where(z[0] > 0, -z @ z / 2, -jnp.inf),
    "point": lambda z: jnp.where(z[0] == 0, 0.0, -jnp.inf),
    "laplace": lambda z: -jnp.abs(z).sum(),
    "jump": lambda z: -z @ z / 2 + jnp.where(z[0] > 0, 1.0, 0.0),
    "doubled gradient": lambda z: _doubled_gradient(-z @ z / 2),
    "no gradient": lambda z: -(z[1:] @ z[1:] + jax.lax.stop_gradient(z[0]) ** 2) / 2,
    "distant": _distant_fit,
    "poor mode": lambda z: _two_modes(z, 100),
    "equal modes": lambda z: _two_modes(z, 0),
    "improper": lambda z: z[0] - z[1:] @ z[1:] / 2,
}


def _logdensity(kind, whiten, x):
    TRACES.append(None)
    return jax.lax.switch(kind, list(_KINDS.values()), x @ whiten)


def target(name="gaussian", whiten=None):
    kind = list(_KINDS).index(name)
    whiten = np.eye(SIZE) if whiten is None else whiten
    return Partial(_logdensity, jnp.int32(kind), jnp.asarray(whiten, jnp.float32))


def sample(logdensity, start=None, **options):
    start = np.ones(SIZE) if start is None else start
    defaults = {"key": 0, "num_samples": 500, "num_chains": CHAINS, "progress": False}
    return dsig.mcmc.sample(logdensity, start, **defaults | options)


def assert_standard(z):
    """Chains are independent, so their own averages give the standard errors."""
    assert_mean(z.mean(axis=1), 0)
    assert_mean((z * z).mean(axis=1), 1)
