"""The quality and cost of dsig.mcmc.sample, beside NumPyro's NUTS and BlackJAX's MCLMC."""

import diffrax
import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy import stats

import diffrax_sig as dsig

from . import german_credit, posteriors
from .harness import options, table, timed
from .samplers import constant_steps, mclmc, nuts, ours


def moment_errors(z):
    """For draws that should have mean 0 and standard deviation 1."""
    return np.abs(z.mean(axis=(0, 1))).max(), np.abs(z.std(axis=(0, 1)) - 1).max()


def smallest_ess(z):
    """Of the coordinates, and of their squares."""
    return [effective_sample_size(x).min() for x in (z, z * z)]


def timed_apart(sampler):
    """The seconds of one run, without and in JAX's tracing and compilation.

    JAX reports the latter itself, which spares a second run of each sampler.
    """
    spans = []

    def listen(event, start, end, **details):
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    seconds, run = timed(lambda: sampler(0))
    jax.monitoring.unregister_event_time_span_listener(listen)
    compiling = reached = 0
    for start, end in sorted(spans):  # Traces nest, so take the union.
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return seconds - compiling, compiling, run


def median_and_range(values):
    low, median, high = (
        f"{x:.0f}" if x >= 10 else f"{x:.2g}" for x in np.quantile(values, [0, 0.5, 1])
    )
    return median if low == high else f"{median} ({low} to {high})"


def funnel(quick):
    chains, draws, keys = (4, 16, 1) if quick else (64, 128, 3)
    posterior = posteriors.funnel()
    problem = posterior.logdensity, posterior.size, chains, draws
    samplers = {
        "sample": ours(*problem),
        "sample, adaptive=False": ours(*problem, adaptive=False),
        "NUTS": nuts(*problem),
        "SORT, h = 1/64": constant_steps(*problem, solver=dsig.SORT()),
        "Euler, h = 1/64": constant_steps(*problem, solver=diffrax.Euler()),
    }

    def measure(run):
        with np.errstate(all="ignore"):  # Euler's draws can overflow.
            z = posterior.standardise(run.draws).reshape(-1, posterior.size)
            errors = z.mean(axis=0), np.cov(z.T) - np.eye(posterior.size)
        cost, neck = run.gradients / chains / draws, 100 * np.mean(z[:, 0] < -5 / 3)
        return cost, *(np.abs(x).max() for x in errors), neck, run.divergences

    rows = []
    for name, sampler in samplers.items():
        columns = np.transpose([measure(sampler(key)) for key in range(keys)])
        rows.append([name, *map(median_and_range, columns)])
    table(
        f"Neal's funnel in 10 dimensions, {chains} chains of {draws} draws from the "
        f"origin: the median and range over {keys} key(s). Errors are the largest over "
        "the entries, after rescaling to a standard normal. Gradients include rejected "
        f"steps and leave out warm-up. The neck, x < −5, holds "
        f"{100 * stats.norm.cdf(-5 / 3):.1f}% of the mass. The last two rows have unit "
        "mass and friction, and a chain that overflows counts as one divergence and is "
        "left out.",
        [
            "sampler",
            "gradients a draw",
            "mean error",
            "covariance error",
            "% in the neck",
            "divergences",
        ],
        rows,
    )


def regression(path, quick):
    logdensity, data = german_credit.load(path)
    chains, draws = (2, 100) if quick else (4, 1000)
    problem = logdensity, german_credit.COLUMNS, chains
    long = nuts(*problem, 3 * draws, dense_mass=True)(100).draws
    samplers = {
        "sample": ours(*problem, draws),
        "NUTS, chains in turn": nuts(*problem, draws),
        "MCLMC": mclmc(*problem, 10 * draws),
    }
    if not quick:
        samplers |= {
            "NUTS, vectorised": nuts(*problem, draws, vectorised=True),
            "sample, dense mass": ours(*problem, draws, dense_mass=True),
            "NUTS, dense mass": nuts(*problem, draws, dense_mass=True),
        }
    rows = []
    for name, sampler in samplers.items():
        seconds, compile_seconds, run = timed_apart(sampler)
        z = (run.draws - long.mean(axis=(0, 1))) / long.std(axis=(0, 1))
        ess, squares = smallest_ess(z)
        rates = ess / run.gradients, squares / run.gradients, ess / seconds
        rows.append([name, *moment_errors(z), *rates, compile_seconds])
    table(
        f"A logistic regression on {data}, {chains} chains of {draws} draws from one "
        "key, timed once less compilation, with each "
        "library's defaults and a diagonal mass unless stated. Errors are the largest "
        "over the 49 coordinates, in standard deviations, against a NUTS run three times "
        "as long. ESS is the smallest over the coordinates, by NumPyro's estimator. "
        "Seconds include warm-up and gradients do not. MCLMC keeps every step, and takes "
        "ten for each draw of the others.",
        [
            "sampler",
            "mean error",
            "sd error",
            "ESS a gradient",
            "of the squares",
            "ESS a second",
            "compile (s)",
        ],
        rows,
    )


def others(quick):
    chains, draws = (2, 100) if quick else (4, 4000)
    targets = {
        "eight schools": posteriors.eight_schools(),
        "eight schools, centred": posteriors.eight_schools(centred=True),
        "Gaussian, d = 100": posteriors.gaussian(100),
        "rotated Gaussian, d = 10": posteriors.gaussian(10, rotated=True),
        "Student's t, 3 degrees, d = 10": posteriors.student(),
    }
    rows = []
    for name, posterior in list(targets.items())[: 1 if quick else None]:
        for label, sampler in (("sample", ours), ("NUTS", nuts)):
            run = sampler(posterior.logdensity, posterior.size, chains, draws)(0)
            z = posterior.standardise(run.draws)
            rates = np.divide(smallest_ess(z), run.gradients)
            rows.append([name, label, *moment_errors(z), *rates, run.divergences])
    table(
        f"Default settings on targets whose laws are known, {chains} chains of {draws} "
        "draws. The Gaussians have variances from 1 to 10⁴, and the t law is judged by "
        "its normal scores.",
        [
            "target",
            "sampler",
            "mean error",
            "sd error",
            "ESS a gradient",
            "of the squares",
            "divergences",
        ],
        rows,
    )


def main():
    arguments = options(__doc__, german_credit.add_option)
    funnel(arguments.quick)
    regression(arguments.german_credit, arguments.quick)
    others(arguments.quick)


if __name__ == "__main__":
    main()
