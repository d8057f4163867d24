"""The accuracy of dsig.mcmc.sample, and its cost in gradients, beside its peers.

Nothing here is timed. With --posteriors it takes about a quarter of an hour.
"""

import diffrax
import numpy as np
from scipy import stats

import diffrax_sig as dsig

from ..harness import options, table
from . import _posteriors as posteriors
from ._samplers import (
    DENSE_NUTS,
    SAMPLERS,
    constant_steps,
    geometric_mean,
    moment_errors,
    nuts,
    ours,
    say_if_nutpie_is_missing,
    smallest_ess,
)


def median_and_range(values):
    low, median, high = (
        f"{x:.0f}" if x >= 10 else f"{x:.2g}" for x in np.quantile(values, [0, 0.5, 1])
    )
    return median if low == high else f"{median} ({low} to {high})"


def funnel(quick):
    chains, draws, keys = (4, 16, 1) if quick else (64, 128, 7)
    posterior = posteriors.funnel()
    problem = posterior.logdensity, posterior.size, chains, draws
    samplers = {
        "sample": ours(*problem),
        "sample, adjusted": ours(*problem, adjusted=True),
        "NUTS": nuts(*problem),
        "SORT, h = 1/64": constant_steps(*problem, solver=dsig.SORT()),
        "Euler, h = 1/64": constant_steps(*problem, solver=diffrax.Euler()),
    }

    if quick:
        samplers = {name: samplers[name] for name in ("sample", "NUTS")}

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
        f"Neal's funnel in 10 dimensions, {chains} chains of {draws} draws: "
        f"the median and range over {keys} key(s). Errors are the largest over "
        "the entries, after rescaling to a standard normal. Gradients include rejected "
        f"steps and leave out warm-up. The neck, x < −5, holds "
        f"{100 * stats.norm.cdf(-5 / 3):.1f}% of the mass. The last two rows start at "
        "the origin and have unit mass and friction, and a chain that overflows counts as "
        "one divergence and is left out.",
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


def measured(posterior, sampler, keys):
    """For each key: two rates of ESS, the gradients of warm-up, and two errors."""
    run, rows = sampler(posterior.logdensity, posterior.size, 4, 1000), []
    for result in map(run, range(keys)):
        with np.errstate(all="ignore"):
            if posterior.standardise is None:
                z, errors = result.draws, (0, 0)
            else:
                z = posterior.standardise(result.draws)
                errors = moment_errors(z)
            rates = np.maximum(smallest_ess(z), 1) / result.gradients
        rows.append([*rates, result.warmup_gradients, *errors])
    return np.array(rows)


def comparison(results):
    """Tables from `measured`, given by posterior and then by sampler."""
    good = lambda runs: runs[(runs[:, 3] < 1) & np.isfinite(runs).all(axis=1)]
    rows, ratios = [], {}
    for name, by_sampler in results.items():
        base = geometric_mean(good(by_sampler[DENSE_NUTS])[:, :2])
        row = [name, f"{base[0]:.2g}, {base[1]:.2g}"]
        for label, runs in by_sampler.items():
            failed = len(runs) - len(good(runs))
            note = f" ({failed} failed)" if failed else ""
            if label == DENSE_NUTS:
                row[1] += note
            elif failed == len(runs):
                row.append("failed")
            else:
                ratio = geometric_mean(good(runs)[:, :2]) / base
                ratios.setdefault(label, []).append(ratio)
                row.append(f"{ratio[0]:.2g}×, {ratio[1]:.2g}×{note}")
        rows.append(row)
    others = [label for label in SAMPLERS if label != DENSE_NUTS]
    summaries = {
        "geometric mean": geometric_mean,
        "median": lambda x: np.median(x, axis=0),
    }
    for name, summary in summaries.items():
        cells = ("{:.2f}×, {:.2f}×".format(*summary(ratios[x])) for x in others)
        rows.append([name, "", *cells])
    table(
        "The least ESS a gradient, of the parameters and of their squares, for NUTS with "
        "a dense mass, and the others' as multiples of it. Each is a geometric mean over "
        "3 runs of 4 chains of 1000 draws, from starts uniform on (−2, 2). A run that "
        "misses a mean by a standard deviation has failed, and is left out.",
        ["posterior", DENSE_NUTS, *others],
        rows,
    )
    cell = lambda x: f"{x[:, 2].max() / 1000:.0f}; {np.median(x[:, 4]):.2g}"
    table(
        "For the same runs: the most gradients that a warm-up took, in thousands; and the "
        "median of the largest relative error in a standard deviation.",
        ["posterior", *SAMPLERS],
        [[name, *map(cell, row.values())] for name, row in results.items()],
    )


def long_runs(targets, draws=25_000):
    def moments(sampler, posterior, key):
        """The means and standard deviations, and the latter's error from 40 batches."""
        run = sampler(posterior.logdensity, posterior.size, 4, draws)(key)
        z = posterior.standardise(run.draws)
        squares = (
            ((z - z.mean(axis=(0, 1))) ** 2).reshape(40, -1, z.shape[-1]).mean(axis=1)
        )
        sd = np.sqrt(squares.mean(axis=0))
        return z.mean(axis=(0, 1)), sd, stats.sem(squares) / (2 * sd)

    def worst(gaps, errors):
        k = np.abs(gaps).argmax()
        return f"{100 * gaps[k]:+.1f} ± {100 * errors[k]:.1f}"

    rows = []
    for name, posterior in targets.items():
        mean, sd, error = moments(SAMPLERS["sample"], posterior, 0)
        other_mean, other_sd, other_error = moments(
            SAMPLERS["sample, adjusted"], posterior, 1
        )
        rows.append(
            [
                name,
                f"{np.abs(mean).max():.3f}; {worst(sd - 1, error)}",
                f"{np.abs(other_mean).max():.3f}; {worst(other_sd - 1, other_error)}",
                worst(sd / other_sd - 1, np.hypot(error, other_error)),
            ]
        )
    table(
        f"Long runs, of 4 chains of {draws} draws: the largest error in a mean, in "
        "standard deviations; and in a standard deviation, in % with its standard error. "
        "The reference moments have errors of their own, about 0.01 and 1%. So where the "
        "adjusted sampler is right, the last column is the sharper measure of the bias.",
        ["posterior", "sample", "sample, adjusted", "gap between their sds"],
        rows,
    )


def larger():
    targets = {
        "Normal fit far from the start": posteriors.distant_normal(),
        "Gaussian, three wide directions": posteriors.wide_gaussian(),
        "item response": posteriors.item_response(),
        "random effects": posteriors.random_effects(),
        "stochastic volatility": posteriors.stochastic_volatility(),
    }
    samplers = {name: x for name, x in SAMPLERS.items() if name != DENSE_NUTS}
    samplers["NUTS, diagonal mass"] = nuts
    cell = lambda x: (
        f"{x[0]:.2g}, {x[1]:.2g}; {x[2] / 1000:.0f}" if x[3] < 1 else "failed"
    )
    table(
        "The least ESS a gradient, of the parameters and of their squares; and the "
        "thousands of gradients in warm-up. One run of 4 chains of 1000 draws on simulated "
        "data. The Gaussian is judged along its wide directions.",
        ["target", "d", *samplers],
        [
            [name, p.size, *(cell(measured(p, x, 1)[0]) for x in samplers.values())]
            for name, p in targets.items()
        ],
    )


def main():
    arguments = options(__doc__, posteriors.add_option)
    funnel(arguments.quick)
    if arguments.quick:
        return
    say_if_nutpie_is_missing()
    if arguments.posteriors:
        targets = dict(posteriors.from_folder(arguments.posteriors))
        comparison(
            {
                name: {
                    label: measured(posterior, x, 3) for label, x in SAMPLERS.items()
                }
                for name, posterior in targets.items()
            }
        )
        long_runs(targets)
    larger()


if __name__ == "__main__":
    main()
