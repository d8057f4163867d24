"""Our sampler and its peers behind one interface: a function from a key to a `Run`."""

import functools
import importlib.util
import warnings
from typing import NamedTuple

import blackjax
import diffrax
import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS

import diffrax_sig as dsig

WARMUP = 1000
HAS_NUTPIE = importlib.util.find_spec("nutpie") is not None


class Run(NamedTuple):
    """Draws with axes [chain, draw, coordinate], two counts after warm-up, and its cost."""

    draws: np.ndarray
    gradients: int
    divergences: int
    warmup_gradients: int = 0


def starts(key, chains, size):
    """Uniform on (−2, 2), as in Stan and NumPyro."""
    return np.random.default_rng(key).uniform(-2, 2, (chains, size))


def ours(logdensity, size, chains, draws, **options):
    def run(key):
        with warnings.catch_warnings(action="ignore"):  # The tables give the counts.
            result = dsig.mcmc.sample(
                logdensity,
                starts(key, chains, size),
                key=key,
                num_samples=draws,
                num_chains=chains,
                per_chain=True,
                progress=False,
                **options,
            )
        counts = result.num_grad_evals, result.num_divergences
        return Run(np.asarray(result.samples), *counts, result.num_warmup_grad_evals)

    return run


def nuts(logdensity, size, chains, draws, **options):
    """NumPyro's kernel in one compiled loop: quicker to start than its `MCMC` class."""

    def chain(key, start):
        kernel = NUTS(potential_fn=lambda x: -logdensity(x), **options)

        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps, state.diverging)

        state = kernel.init(key, WARMUP, start, (), {})
        history = jax.lax.scan(step, state, length=WARMUP + draws)[1]
        return *(x[WARMUP:] for x in history), history[1][:WARMUP]

    return _in_turn(chain, chains, size)


def nutpie(logdensity, size, chains, draws):
    """Its NUTS with a low-rank mass, calling the compiled gradient from Rust."""
    import nutpie as library
    from nutpie.compiled_pyfunc import from_pyfunc

    both = jax.jit(jax.value_and_grad(logdensity))

    def evaluate(x):
        value, gradient = both(x)
        return float(value), np.array(gradient)

    model = from_pyfunc(
        size,
        lambda: evaluate,
        lambda *seeds: lambda x: {"x": np.array(x)},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda seed: starts(seed, 1, size)[0],
    )

    def run(key):
        with warnings.catch_warnings(action="ignore"):
            trace = library.sample(
                model,
                draws=draws,
                tune=WARMUP,
                chains=chains,
                cores=1,
                seed=key + 1,
                progress_bar=False,
                low_rank_modified_mass_matrix=True,
                mass_matrix_eigval_cutoff=2,
            )
        after, before = trace.sample_stats, trace.warmup_sample_stats
        counts = after.n_steps, after.diverging, before.n_steps
        return Run(trace.posterior.x.values, *(int(x.sum()) for x in counts))

    return run


def mclmc(logdensity, size, chains, draws):
    """BlackJAX's defaults. It keeps every step, and takes four for a draw of the others."""
    steps = 4 * draws

    def chain(key, start):
        first, tune, go = jax.random.split(key, 3)
        kernel = blackjax.mcmc.mclmc.build_kernel()
        state = blackjax.mcmc.mclmc.init(start, logdensity, first)
        state, tuning, tuned = blackjax.mclmc_find_L_and_step_size(
            kernel, 20 * WARMUP, state, tune, logdensity
        )

        def step(state, key):
            mass, length = tuning.inverse_mass_matrix, tuning.L
            state, _ = kernel(key, state, logdensity, mass, length, tuning.step_size)
            return state, state.position

        positions = jax.lax.scan(step, state, jax.random.split(go, steps))[1]
        return positions, 2 * steps, 0, 2 * tuned  # A step takes two gradients.

    return _in_turn(chain, chains, size)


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


def _in_turn(chain, chains, size):
    """On one core that is faster than vectorising chains whose steps differ."""
    chain = jax.jit(chain)

    def run(key):
        keys = jax.random.split(jax.random.key(key), chains)
        results = map(chain, keys, starts(key, chains, size))
        draws, *counts = map(np.stack, zip(*results, strict=True))
        return Run(draws, *(int(x.sum()) for x in counts))

    return run


DENSE_NUTS = "NUTS, dense mass"
SAMPLERS = {
    "sample": ours,
    "sample, adjusted": functools.partial(ours, adjusted=True),
    DENSE_NUTS: functools.partial(nuts, dense_mass=True),
    **({"nutpie, low rank": nutpie} if HAS_NUTPIE else {}),
    "MCLMC": mclmc,
}


def moment_errors(z):
    """For draws that should have mean 0 and standard deviation 1."""
    return np.abs(z.mean(axis=(0, 1))).max(), np.abs(z.std(axis=(0, 1)) - 1).max()


def smallest_ess(z):
    """Of the coordinates, and of their squares."""
    z = z - z.mean(axis=(0, 1))
    return np.array([effective_sample_size(x).min() for x in (z, z * z)])


def geometric_mean(values):
    return np.exp(np.log(values).mean(axis=0))


def say_if_nutpie_is_missing():
    if not HAS_NUTPIE:
        print("nutpie is not installed, so it is left out.\n")
