"""Our sampler and its peers behind one interface: a function from a key to a `Run`."""

import warnings
from typing import NamedTuple

import blackjax
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

import diffrax_sig as dsig

WARMUP = 1000


class Run(NamedTuple):
    """Draws with axes [chain, draw, coordinate], and two counts after warm-up."""

    draws: np.ndarray
    gradients: int
    divergences: int


def ours(logdensity, size, chains, draws, **options):
    def run(key):
        with warnings.catch_warnings(action="ignore"):  # The tables give the counts.
            result = dsig.mcmc.sample(
                logdensity,
                np.zeros(size),
                key=key,
                num_samples=draws,
                num_chains=chains,
                progress=False,
                **options,
            )
        counts = result.num_grad_evals, result.num_divergences
        return Run(np.asarray(result.samples), *counts)

    return run


def nuts(logdensity, size, chains, draws, *, vectorised=False, **options):
    """NumPyro's kernel in one compiled loop, so that a second call compiles nothing."""

    def chain(key):
        kernel = NUTS(potential_fn=lambda x: -logdensity(x), **options)

        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps, state.diverging)

        state = kernel.init(key, WARMUP, jnp.zeros(size), (), {})
        history = jax.lax.scan(step, state, length=WARMUP + draws)[1]
        return [x[WARMUP:] for x in history]

    return _chains(chain, chains, vectorised)


def mclmc(logdensity, size, chains, steps):
    """BlackJAX's defaults, tuned for about as many gradients as our warm-up takes."""

    def chain(key):
        start, tune, go = jax.random.split(key, 3)
        kernel = blackjax.mcmc.mclmc.build_kernel()
        state = blackjax.mcmc.mclmc.init(jnp.zeros(size), logdensity, start)
        state, tuning, _ = blackjax.mclmc_find_L_and_step_size(
            kernel, 20 * WARMUP, state, tune, logdensity
        )

        def step(state, key):
            mass, length = tuning.inverse_mass_matrix, tuning.L
            state, _ = kernel(key, state, logdensity, mass, length, tuning.step_size)
            return state, state.position

        positions = jax.lax.scan(step, state, jax.random.split(go, steps))[1]
        return positions, 2 * steps, 0  # Its integrator takes two gradients a step.

    return _chains(chain, chains, vectorised=True)


def constant_steps(logdensity, size, chains, draws, *, solver):
    """The set-up of Foster, section 5.1: unit mass and friction, and steps of 1/64."""
    grad_f = lambda x, args: -jax.grad(logdensity)(x)
    ts = 256 + 2.0 * np.arange(1, draws + 1)
    sde = dsig.LangevinSDE(grad_f, np.zeros(size), 0, ts[-1])
    gradients = chains * draws * 128 * (1 if isinstance(solver, diffrax.Euler) else 2)

    def run(key):
        options = {"dt": 1 / 64, "ts": ts, "throw": False, "progress": False}
        result = dsig.simulate(sde, solver, key=key, paths=chains, **options)
        failed = np.asarray(result.failed)
        return Run(np.asarray(result.ys[0])[~failed], gradients, failed.sum())

    return run


def _chains(chain, chains, vectorised):
    every = jax.jit(jax.vmap(chain) if vectorised else lambda x: jax.lax.map(chain, x))

    def run(key):
        draws, *counts = every(jax.random.split(jax.random.key(key), chains))
        return Run(np.asarray(draws), *(int(x.sum()) for x in counts))

    return run
