"""The seconds that dsig.mcmc.sample takes, warm and from a cold start, beside its peers."""

import functools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import diffrax_sig as dsig

from .. import _german_credit as german_credit
from ..harness import options, table, timed
from . import _posteriors as posteriors
from ._samplers import (
    DENSE_NUTS,
    SAMPLERS,
    WARMUP,
    geometric_mean,
    moment_errors,
    nuts,
    ours,
    say_if_nutpie_is_missing,
    smallest_ess,
)


def timed_apart(function):
    """The seconds of a first call, without and in JAX's tracing and compilation.

    JAX reports the latter itself, which spares a second run of each sampler.
    """
    spans = []

    def listen(event, start, end, **details):
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.clear_caches()
    jax.monitoring.register_event_time_span_listener(listen)
    seconds, value = timed(function)
    jax.monitoring.unregister_event_time_span_listener(listen)
    compiling = reached = 0
    for start, end in sorted(spans):  # Traces nest, so take the union.
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return seconds - compiling, compiling, value


def regression(path, quick):
    logdensity, data = german_credit.load(path)
    chains, draws = (2, 100) if quick else (4, 1000)
    problem = logdensity, german_credit.COLUMNS, chains
    long = ours(*problem, 10 * draws, adjusted=True)(100).draws
    samplers = SAMPLERS | {"NUTS, diagonal mass": nuts}
    rows = []
    for name in ["MCLMC"] if quick else samplers:
        sampler = samplers[name](*problem, draws)
        seconds, compile_seconds, run = timed_apart(lambda f=sampler: f(0))
        z = (run.draws - long.mean(axis=(0, 1))) / long.std(axis=(0, 1))
        ess, squares = smallest_ess(z)
        rates = ess / run.gradients, squares / run.gradients, ess / seconds
        rows.append([name, *moment_errors(z), *rates, compile_seconds])
    rates = "ESS a gradient", "of the squares", "ESS a second"
    table(
        f"A logistic regression on {data}, {chains} chains of {draws} draws from one "
        "key, timed once less compilation. Errors are the largest over the 49 coordinates, "
        "in standard deviations, against an adjusted run ten times as long. ESS is the "
        "smallest over the coordinates, by NumPyro's estimator. Seconds include warm-up "
        "and gradients do not. nutpie calls Python for each gradient.",
        ["sampler", "mean error", "sd error", *rates, "compile (s)"],
        rows,
    )


def cold_start(folder):
    def seconds(sampler, posterior):
        problem = posterior.logdensity, posterior.size, 4, 1000
        # NUTS's keys 0 and 1 leave chains at the start on one of posteriordb's models.
        elapsed, compiling, run = timed_apart(lambda: sampler(*problem)(2))
        ess = smallest_ess(posterior.standardise(run.draws))[0]
        gradients = run.warmup_gradients + run.gradients * max(1000 / ess, 1)
        return compiling + elapsed * gradients / (run.warmup_gradients + run.gradients)

    samplers = {name: SAMPLERS[name] for name in ("sample", DENSE_NUTS)}
    rows = [
        [name, *(seconds(x, posterior) for x in samplers.values())]
        for name, posterior in posteriors.from_folder(folder)
    ]
    table(
        "Seconds from a cold start to 1000 effective samples, compilation included: 4 "
        "chains of 1000 draws, scaled up by gradients where those give fewer. NUTS is "
        "compiled once for all its chains, which is quicker than NumPyro's `MCMC` class.",
        ["posterior", *samplers],
        [*rows, ["geometric mean", *geometric_mean([row[1:] for row in rows])]],
    )


def first_draws():
    samplers = {
        "sample": ours,
        "sample, on XLA": functools.partial(ours, backend="xla"),
        "NUTS, diagonal mass": nuts,
        DENSE_NUTS: SAMPLERS[DENSE_NUTS],
    }
    cases = [(centred, chains) for centred in (False, True) for chains in (1, 4)]
    rows = [
        [name, *(_in_a_new_process(_first_call, x, *case) for case in cases)]
        for name, x in samplers.items()
    ]
    table(
        "Processor seconds for the first 1000 draws of each chain on eight schools, in a "
        "new process, with warm-up and compilation.",
        [
            "sampler",
            *(f"{'non-' * (not c)}centred, {n} chain{'s' * (n > 1)}" for c, n in cases),
        ],
        rows,
    )


def _in_a_new_process(*call):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(*call).result()


def _first_call(sampler, centred, chains):
    jax.config.update("jax_enable_x64", True)
    jax.device_put(0)  # Starting JAX is charged to no sampler.
    posterior, start = posteriors.eight_schools(centred), time.process_time()
    sampler(posterior.logdensity, posterior.size, chains, 1000)(2)
    return time.process_time() - start


def front_ends():
    rng = np.random.default_rng(0)
    features, y = rng.normal(size=(100, 5)), rng.normal(size=100)

    def model():
        weights = numpyro.sample("weights", dist.Normal().expand([5]))
        noise = numpyro.sample("noise", dist.HalfNormal())
        numpyro.sample("y", dist.Normal(features @ weights, noise), obs=y)

    def direct():
        key = jax.random.key(0)
        info = numpyro.infer.util.initialize_model(key, model, validate_grad=False)
        logdensity, start = lambda z: -info.potential_fn(z), info.param_info.z
        return dsig.mcmc.sample(
            logdensity, start, key=0, num_samples=1000, progress=False
        )

    def through(kernel, chain_method):
        sizes = {"num_warmup": WARMUP, "num_samples": 1000, "num_chains": 4}
        mcmc = numpyro.infer.MCMC(
            kernel(model), **sizes, chain_method=chain_method, progress_bar=False
        )
        mcmc.run(jax.random.key(0))
        return mcmc.get_samples()

    calls = {
        "sample": direct,
        "numpyro_kernel, sequential": lambda: through(
            dsig.mcmc.numpyro_kernel, "sequential"
        ),
        "numpyro_kernel, vectorized": lambda: through(
            dsig.mcmc.numpyro_kernel, "vectorized"
        ),
        "NUTS, sequential": lambda: through(numpyro.infer.NUTS, "sequential"),
    }
    table(
        "A linear regression with 6 parameters as a NumPyro model: 4 chains of 1000 draws "
        "from a cold start. All but the first row run in NumPyro's `MCMC` class.",
        ["call", "seconds, compilation included"],
        [[name, sum(timed_apart(call)[:2])] for name, call in calls.items()],
    )


def add_options(parser):
    german_credit.add_option(parser)
    posteriors.add_option(parser)


def main():
    arguments = options(__doc__, add_options)
    say_if_nutpie_is_missing()
    regression(arguments.german_credit, arguments.quick)
    if arguments.quick:
        return
    first_draws()
    if arguments.posteriors:
        cold_start(arguments.posteriors)
    front_ends()


if __name__ == "__main__":
    main()
