"""Targets whose laws are known exactly, so that a sampler's error can be measured."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import diffrax_sig as dsig

# Rubin (1981), "Estimation in parallel randomized experiments".
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
STD_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


class Posterior(NamedTuple):
    """`standardise` maps draws to quantities of mean 0 and standard deviation 1."""

    logdensity: Callable
    size: int
    standardise: Callable


def funnel(size=10):
    def standardise(draws):
        x, y = draws[..., :1], draws[..., 1:]
        return np.concatenate([x / 3, y * np.exp(-x / 2)], axis=-1)

    return Posterior(dsig.models.funnel, size, standardise)


def gaussian(size=100, *, rotated=False):
    """Variances from 1 to 10⁴, along the axes or along random directions."""
    rotation = stats.ortho_group.rvs(size, random_state=0) if rotated else np.eye(size)
    whiten = rotation / np.logspace(0, 2, size)
    logdensity = jax.tree_util.Partial(_gaussian, jnp.asarray(whiten, float))
    return Posterior(logdensity, size, lambda draws: draws @ whiten)


def _gaussian(whiten, x):
    return -jnp.sum((x @ whiten) ** 2) / 2


def student(size=10, freedom=3):
    """The multivariate t law, judged by the normal scores of its coordinates."""
    logdensity = lambda x: -(freedom + size) / 2 * jnp.log1p(x @ x / freedom)
    scores = lambda draws: stats.norm.ppf(stats.t.cdf(draws, freedom))
    return Posterior(logdensity, size, scores)


def eight_schools(*, centred=False):
    """On (μ, log τ, θ), with μ ~ N(0, 25), τ half-Cauchy(5) and θ ~ N(μ, τ²).

    Unless it is `centred`, the position holds (θ − μ)/τ in the place of θ.
    """

    def logdensity(x):
        mu, log_tau, tau = x[0], x[1], jnp.exp(x[1])
        z = (x[2:] - mu) / tau if centred else x[2:]
        misfit = (mu + tau * z - EFFECTS) / STD_ERRORS
        prior = -(mu**2) / 50 + log_tau - jnp.log1p(tau**2 / 25)
        return prior - (z @ z + misfit @ misfit) / 2 - (8 * log_tau if centred else 0)

    mean, std = _eight_schools_moments()

    def standardise(draws):
        mu, tau = draws[..., :1], np.exp(draws[..., 1:2])
        theta = draws[..., 2:] if centred else mu + tau * draws[..., 2:]
        return (np.concatenate([draws[..., :2], theta], axis=-1) - mean) / std

    return Posterior(logdensity, 10, standardise)


def _eight_schools_moments():
    """Given μ and τ the effects are Gaussian, which leaves a quadrature in the plane."""
    mu, log_tau = np.meshgrid(np.linspace(-30, 40, 141), np.linspace(-18, 7, 251))
    mu, log_tau = mu.reshape(-1, 1), log_tau.reshape(-1, 1)
    prior = np.exp(2 * log_tau)
    weights = stats.norm.pdf(EFFECTS, mu, np.sqrt(prior + STD_ERRORS**2)).prod(axis=1)
    weights *= np.ravel(np.exp(log_tau - mu**2 / 50) / (1 + prior / 25))
    weights /= weights.sum()
    share = prior / (prior + STD_ERRORS**2)
    means = np.hstack([mu, log_tau, mu + share * (EFFECTS - mu)])
    variances = np.hstack([0 * mu, 0 * mu, share * STD_ERRORS**2])
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))
