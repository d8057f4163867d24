"""Targets for the samplers: laws known exactly, posteriordb's, and larger models."""

import pathlib
import runpy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import initialize_model
from scipy import signal, special

import diffrax_sig as dsig


class Posterior(NamedTuple):
    """`standardise` maps draws to quantities of mean 0 and standard deviation 1.

    It is None where the moments are unknown.
    """

    logdensity: Callable
    size: int
    standardise: Callable | None = None


def funnel(size=10):
    def standardise(draws):
        x, y = draws[..., :1], draws[..., 1:]
        return np.concatenate([x / 3, y * np.exp(-x / 2)], axis=-1)

    return Posterior(dsig.models.funnel, size, standardise)


def eight_schools(centred):
    """Rubin's data. The position is μ, log τ and the effects, raw if not `centred`."""
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def logdensity(x):
        mean, log_tau, tau = x[0], x[1], jnp.exp(x[1])
        raw, effects = (
            ((x[2:] - mean) / tau, x[2:]) if centred else (x[2:], mean + tau * x[2:])
        )
        prior = -(mean**2) / 50 - jnp.log1p((tau / 5) ** 2) + log_tau - raw @ raw / 2
        return (
            prior - 8 * centred * log_tau - jnp.sum(((y - effects) / errors) ** 2) / 2
        )

    return Posterior(logdensity, 10)


def wide_gaussian(size=500):
    """Three random directions are 20 times wider than the rest. It is judged on those."""
    wide = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 3)))[0]
    logdensity = lambda x: -(x @ x - (1 - 20.0**-2) * jnp.sum((x @ wide) ** 2)) / 2
    return Posterior(logdensity, size, lambda draws: draws @ wide / 20)


def distant_normal(count=1000):
    """(μ, log σ) under flat priors, for numbers near 2000 ± 5."""
    y = np.random.default_rng(0).normal(2000, 5, count)
    logdensity = lambda x: (
        -count * x[1] - jnp.sum(((y - x[0]) / jnp.exp(x[1])) ** 2) / 2
    )
    squares, shape = count * y.var(), (count - 1) / 2
    mean = [y.mean(), (np.log(squares / 2) - special.digamma(shape)) / 2]
    variance = [squares / count / (count - 3), special.polygamma(1, shape) / 4]
    return Posterior(logdensity, 2, lambda draws: (draws - mean) / np.sqrt(variance))


def item_response(people=200, items=20):
    """Simulated answers, with an ability for each person and two numbers for each item."""
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(people, 1)) - rng.normal(size=items)
    signs = np.sign(logits + rng.logistic(size=logits.shape))

    def logdensity(x):
        ability, difficulty, log_slope = jnp.split(x, [people, people + items])
        logits = jnp.exp(log_slope) * (ability[:, None] - difficulty)
        prior = (
            ability @ ability + difficulty @ difficulty / 9 + 4 * log_slope @ log_slope
        )
        return jax.nn.log_sigmoid(signs * logits).sum() - prior / 2

    return Posterior(logdensity, people + 2 * items)


def random_effects(groups=300, each=8):
    """Simulated groups with centred effects, after their mean and two log scales."""
    rng = np.random.default_rng(0)
    y = 10 + rng.normal(size=(groups, 1)) + rng.normal(size=(groups, each))
    means, within = y.mean(axis=1), each * y.var(axis=1).sum()

    def logdensity(x):
        mean, log_tau, log_sigma, effects = x[0], x[1], x[2], x[3:]
        between = jnp.sum((effects - mean) ** 2) * jnp.exp(-2 * log_tau)
        misfit = (within + each * jnp.sum((effects - means) ** 2)) * jnp.exp(
            -2 * log_sigma
        )
        prior = mean**2 / 400 + log_tau**2 + log_sigma**2
        return -(between + misfit + prior) / 2 - groups * log_tau - y.size * log_sigma

    return Posterior(logdensity, groups + 3)


def stochastic_volatility(days=300):
    """Simulated returns, with a log-variance for each day after three parameters."""
    rng = np.random.default_rng(0)
    path = signal.lfilter([0.4], [1, -0.9], rng.normal(size=days))
    squares = np.exp(path) * rng.normal(size=days) ** 2

    def logdensity(x):
        mean, log_noise, logit, h = x[0], x[1], x[2], x[3:]
        shocks = h[1:] - mean - jax.nn.sigmoid(logit) * (h[:-1] - mean)
        dynamics = (h[0] - mean) ** 2 + shocks @ shocks * jnp.exp(-2 * log_noise)
        prior = mean**2 / 4 + 4 * (log_noise + 1) ** 2 + (logit - 2) ** 2
        misfit = jnp.sum(h + squares * jnp.exp(-h))
        return -(prior + dynamics + misfit) / 2 - (days - 1) * log_noise

    return Posterior(logdensity, days + 3)


def add_option(parser):
    parser.add_argument(
        "--posteriors",
        metavar="FOLDER",
        help="posteriors with reference moments, laid out as _posteriors.from_folder says",
    )


def from_folder(folder):
    """The posteriors of a folder, by name.

    It holds NAME.json for each, and a models.py whose `load(NAME)` returns a NumPyro model
    without arguments, and a dict from sites to their reference "mean" and "sd".
    """
    folder = pathlib.Path(folder)
    load = runpy.run_path(str(folder / "models.py"))["load"]
    for path in sorted(folder.glob("*.json")):
        yield path.stem, _of_model(*load(path.stem))


def _of_model(model, reference):
    info = initialize_model(jax.random.key(0), model, validate_grad=False)
    start, unravel = ravel_pytree(info.param_info.z)
    mean, sd = (np.hstack([x[k] for x in reference.values()]) for k in ("mean", "sd"))

    @jax.jit
    @jax.vmap
    def sites(x):
        values = info.postprocess_fn(unravel(x))
        return jnp.concatenate([values[name].ravel() for name in reference])

    def standardise(draws):
        z = (np.asarray(sites(draws.reshape(-1, start.size))) - mean) / sd
        return z.reshape(*draws.shape[:2], -1)

    return Posterior(lambda x: -info.potential_fn(unravel(x)), start.size, standardise)
