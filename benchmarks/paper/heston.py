"""Multilevel Monte Carlo for a call option under Heston's model."""

import functools
import itertools
import math
import warnings

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

import diffrax_sig as dsig
from diffrax_sig.signature import FosterArea, TalayArea

from ..harness import options, race, table, timed

MILSTEIN = dsig.baselines.NoAreaMilstein()
SCHEMES = {
    "Strang, four-way (default)": {},
    "Strang, four-way, quasi=False": {"quasi": False},
    "Strang, plain": {"coupling": "plain"},
    "Strang, antithetic": {"coupling": "antithetic"},
    "Milstein, antithetic": {"solver": MILSTEIN},
    "Milstein, plain": {"solver": MILSTEIN, "coupling": "plain"},
    "Strang, plain, FosterArea": {"area": FosterArea()},
    "Strang, plain, TalayArea": {"area": TalayArea()},
}
# The errors and variances of five levels, as stored in the LevyGAN repository.
STORED = {
    "Milstein, antithetic": (
        [0.5002, 0.1070, 0.0479, 0.0241, 0.0122], [100.1, 7.976, 1.542, 0.209, 0.0400]
    ),
    "Milstein, plain": (
        [0.4998, 0.1065, 0.0474, 0.0236, 0.0117], [100.1, 12.50, 2.835, 0.714, 0.266]
    ),
    "Strang, plain, FosterArea": (
        [0.1960, 0.0511, 0.0126, 0.0029, 0.0011], [73.95, 5.707, 1.354, 0.336, 0.0843]
    ),
    "Strang, plain, TalayArea": (
        [0.1742, 0.0293, 0.0091, 0.0189, 0.0213], [68.49, 5.621, 1.350, 0.336, 0.0843]
    ),
}  # fmt: skip
PRICE = 4.583563835553


def call(y):
    return math.exp(-0.1) * jnp.maximum(y.price - 20, 0)


def price(rmse, key=0, **choices):
    sde = dsig.models.heston()
    return dsig.mlmc(sde, call, key=key, rmse=rmse, progress=False, **choices)


def heun_paths(steps, paths, pack):
    """Diffrax's fastest way, with the Stratonovich drift written out by hand.

    `pack` makes the state and the noise a tuple of numbers, or an array.
    """
    y0 = pack([jnp.log(20.0), jnp.asarray(0.4)])
    shape = jax.eval_shape(lambda: y0)

    def drift(t, y, args):
        return pack([0.1 - y[1] / 2, 2 * (0.1 - y[1]) - 0.5**2 / 4])

    def diffusion(t, y, args):
        root = jnp.sqrt(jnp.maximum(y[1], 0))
        diagonal = pack([root, 0.5 * root])
        return diagonal if pack is tuple else lineax.DiagonalLinearOperator(diagonal)

    def payoff(key):
        noise = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(shape, key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        arguments = (terms, diffrax.Heun(), 0.0, 1.0, 1 / steps, y0)
        ys = diffrax.diffeqsolve(*arguments, adjoint=diffrax.ForwardMode()).ys
        log_price = jax.tree.map(lambda x: x[0], ys)[0]
        return math.exp(-0.1) * jnp.maximum(jnp.exp(log_price) - 20, 0)

    return lambda key: jax.vmap(payoff)(jax.random.split(key, paths))


def single_level(rmse, quick):
    """Heun's steps and seconds to an error, at its best split of bias and variance."""
    sizes = {"base_steps": 16, "min_samples": 2**14 if quick else 2**19}
    top = price(1, solver=diffrax.Heun(), **sizes).levels[-1]
    # A bias of c/n leaves c/n between n/2 and n steps. The best has a third of rmse².
    steps = math.ceil(abs(top.mean) * top.steps * 3**0.5 / rmse)
    total = steps * top.payoff_variance / (2 / 3 * rmse**2)
    layouts = itertools.product([1024] if quick else [512, 4096], [tuple, jnp.stack])
    timings = race({x: heun_paths(steps, *x) for x in layouts}, jax.random.key(0))
    best = min(timings, key=lambda x: timings[x].seconds / x[0])
    payoffs = timings[best].value
    assert abs(payoffs.mean() - PRICE) < 5 * payoffs.std() / len(payoffs) ** 0.5
    seconds = total * timings[best].seconds / (len(payoffs) * steps)
    return [steps, total, seconds, timings[best].compile_seconds]


def cold_and_warm(estimate, rmse):
    """Runs with three keys, their mean seconds, and those of compiling."""
    cold, warm = (timed(lambda: estimate(rmse=1))[0] for _ in range(2))
    estimate(rmse=rmse)  # A level past 2048 steps would compile again.
    run = lambda key: timed(lambda: estimate(rmse=rmse, key=key))
    seconds, runs = zip(*map(run, range(3)), strict=True)
    return runs, np.mean(seconds), cold - warm


def speed_table(names, rmse, quick):
    rows = []
    for name in names:
        runs, *times = cold_and_warm(functools.partial(price, **SCHEMES[name]), rmse)
        steps = f"{runs[0].levels[0].steps} to {runs[0].levels[-1].steps}"
        error = f"{max(abs(x.estimate - PRICE) for x in runs):.4f}"
        rows.append(
            [name, error, steps, np.mean([x.solver_steps for x in runs]), *times]
        )
    rows.append(["Diffrax's Heun, one level", "", *single_level(rmse, quick)])
    table(
        f"The call price to an RMSE of {rmse} in float64, as the mean of three keys. Our "
        "rows take Sobol points unless they say otherwise. Heun's row takes independent "
        "paths and is extrapolated: its bias and variance are measured, and so is the "
        "time of a step in diffeqsolve on UnsafeBrownianPath in the best of four layouts.",
        [
            "scheme",
            "largest error",
            "steps a path",
            "all steps",
            "s",
            "compile (s)",
            "× faster",
        ],
        [[*row, rows[-1][4] / row[4]] for row in rows],
    )


def default_table(rmse):
    """The evidence for SPaRK as the default where no exact flows are known."""

    def drift(t, y, args):
        return jnp.array([0.1 - jnp.exp(2 * y[1]) / 2, 2 * (-1 - y[1])])

    def diffusion(t, y, args):
        return jnp.array([[0.8 * jnp.exp(y[1]), -0.6 * jnp.exp(y[1])], [0, 0.5]])

    scott = drift, diffusion, [math.log(20), -0.5], 0, 1
    F = np.array([[-0.5, 1], [-0.3, 0.2]])
    G = np.array([[[0, 0.6], [-0.6, 0]], [[0.4, 0], [0, -0.4]]])
    linear = (lambda t, y, args: F @ y, lambda t, y, args: (G @ y).T, [1, 0.5], 0, 1)
    on_log = lambda y: math.exp(-0.1) * jnp.maximum(jnp.exp(y[0]) - 20, 0)
    problems = {
        "A call, with a log-normal volatility": (scott, on_log, rmse),
        "E y₁² of a linear system": (linear, lambda y: y[0] ** 2, rmse / 8),
    }
    rows = []
    for name, (equation, payoff, target) in problems.items():
        estimate = functools.partial(
            dsig.mlmc, dsig.SDE(*equation), payoff, key=0, progress=False
        )
        for solver in (dsig.SPaRK(), dsig.StrangLogODE()):
            (run, *_), *times = cold_and_warm(
                functools.partial(estimate, solver=solver), target
            )
            rows.append([name, target, f"{run.solver}, {run.coupling}", *times])
    table(
        "Two equations with two noises that do not commute, given by their fields alone.",
        ["problem", "RMSE", "scheme", "s", "compile (s)"],
        rows,
    )


def level_tables(names, samples):
    means, variances = [], []
    for name in names:
        sizes = {"min_samples": samples, "min_levels": 5, "max_levels": 5}
        first = 2 if name.startswith("Milstein") else 1
        levels = price(
            1, base_steps=first, quasi=False, **sizes, **SCHEMES[name]
        ).levels
        cells = (
            f"{abs(x.mean):.4f} ± {(x.variance / samples) ** 0.5:.4f}" for x in levels
        )
        error = abs(levels[0].mean - PRICE)
        first_cell = f"{error:.3f} ± {(levels[0].variance / samples) ** 0.5:.3f}"
        means.append([name, first_cell, *list(cells)[1:]])
        variances.append([name, *(x.variance for x in levels)])
        if name in STORED:
            errors, stored = STORED[name]
            # Talay's error changes sign at level 2.
            signs = [1, 1, -1, -1, -1] if "Talay" in name else 1
            changes = np.abs(np.diff(np.multiply(signs, errors), prepend=0))
            means.append(["… as stored", *changes])
            variances.append(["… as stored", *stored])
    header = [f"level {level}" for level in range(1, 5)]
    table(
        "The bias of level 0, and the size of each later level's correction, from "
        f"{samples} independent samples a level, with standard errors. Level l has 2^l "
        "steps for Strang and twice that for Milstein. Corrections fall by 4 a level at "
        "weak order 2. The stored rows are the results in the LevyGAN repository. Their "
        "Milstein step keeps its correction where V < 0 and ours drops it, which "
        "probably matters only for the longest steps.",
        ["scheme", "bias of level 0", *header],
        means,
    )
    table(
        "The variances of the same levels.", ["scheme", "level 0", *header], variances
    )


def main():
    quick = options(__doc__).quick
    # Feller's condition holds, so the root of the variance is smooth where paths go.
    warnings.filterwarnings("ignore", ".*converts the drift by differentiating")
    names = list(SCHEMES)
    speed_table(names[:1] if quick else names[:6], 0.02 if quick else 0.0025, quick)
    del names[1]
    level_tables(names[:1] if quick else names, 2**14 if quick else 2**19)
    if not quick:
        default_table(0.0025)


if __name__ == "__main__":
    main()
