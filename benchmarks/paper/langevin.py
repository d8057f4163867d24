"""Strong errors, long averages and speed of the Langevin solvers, and of the thermostat."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from .. import _german_credit as german_credit
from ..harness import options, race, table

SOLVERS = {
    "SORT": lambda key: dsig.SORT(),
    "UBU": lambda key: dsig.UBU(),
    "randomized midpoint": dsig.baselines.RandomizedMidpoint,
    "OBABO": lambda key: dsig.baselines.OBABO(),
    "exponential Euler": lambda key: dsig.baselines.ExponentialEuler(),
}


def langevin_terms(logdensity, gamma, path):
    grad_f = lambda x, args: -jax.grad(logdensity)(x)
    return diffrax.MultiTerm(
        diffrax.UnderdampedLangevinDriftTerm(gamma, 1.0, grad_f),
        diffrax.UnderdampedLangevinDiffusionTerm(gamma, 1.0, path),
    )


def regression_errors(logdensity, solver_of, steps, end, paths):
    """The distance between the solves at each step and at the next, half as long."""
    size = german_credit.COLUMNS

    def solve(key, h):
        start, noise, instants = jax.random.split(key, 3)
        x, v = jax.random.normal(start, (2, size))
        # OBABO asks for each half of a step.
        path = dsig.BrownianGrid(0.0, end, steps[-1] / 2, (size,), noise)
        terms, y0 = langevin_terms(logdensity, 2.0, path), (10**0.5 * x, v)
        solver = solver_of(instants)
        return diffrax.diffeqsolve(terms, solver, 0, end, h, y0, max_steps=None).ys[0][
            0
        ]

    solve = jax.jit(jax.vmap(solve, (0, None)))
    keys = jax.random.split(jax.random.key(0), paths)
    finals = np.stack([solve(keys, h) for h in steps])
    return np.sqrt(np.mean(np.sum(np.diff(finals, axis=0) ** 2, axis=2), axis=1))


def order_of(steps, errors):
    converging = errors < 1
    if converging.sum() < 3:
        return "–"
    return np.polyfit(np.log(steps[converging]), np.log(errors[converging]), 1)[0]


def regression(path, quick):
    logdensity, data = german_credit.load(path)
    end, paths = 20.0, 2 if quick else 8
    steps = 0.04 / 2.0 ** np.arange(3 if quick else 5)
    rows = []
    for name, solver_of in SOLVERS.items():
        errors = regression_errors(logdensity, solver_of, steps, end, paths)
        rows.append([name, *errors, order_of(steps[:-1], errors)])
    table(
        f"Strong errors for a logistic regression on {data}: the root mean square "
        f"distance in position at t = {end:g} to the same solver at half the step, over "
        f"{paths} paths, with γ = 2. Orders are fitted to the errors below 1.",
        ["solver", *(f"h = {h:g}" for h in steps[:-1]), "order"],
        rows,
    )


def speed(quick):
    paths, steps = (8, 32) if quick else (64, 256)
    h = 1 / 64

    def solves(solver, Path, resolution):
        def solve(key):
            levy_area = diffrax.SpaceTimeTimeLevyArea
            path = Path(0.0, steps * h, resolution, (10,), key, levy_area)
            terms = langevin_terms(dsig.models.funnel, 1.0, path)
            y0 = jnp.zeros(10), jnp.zeros(10)
            return diffrax.diffeqsolve(
                terms, solver, 0.0, steps * h, h, y0, max_steps=steps
            ).ys

        return jax.vmap(solve)

    # The tree is as coarse as it can be while it still resolves every step.
    tree, grid = (diffrax.VirtualBrownianTree, h), (dsig.BrownianGrid, h)
    contenders = {
        "ShOULD on VirtualBrownianTree": solves(diffrax.ShOULD(), *tree),
        "ShOULD on BrownianGrid": solves(diffrax.ShOULD(), *grid),
        "SORT on BrownianGrid": solves(dsig.SORT(), *grid),
        "UBU on BrownianGrid": solves(dsig.UBU(), *grid),
    }
    timings = race(contenders, jax.random.split(jax.random.key(0), paths))
    peer = timings["ShOULD on VirtualBrownianTree"].seconds
    table(
        f"The cost of a step on the 10-dimensional funnel in `diffeqsolve`, for {paths} "
        f"vmapped paths of {steps} steps in float64. The tree's tolerance is the step.",
        ["method", "ns a step and path", "speed-up", "compile (s)"],
        [
            [name, x.seconds / paths / steps * 1e9, peer / x.seconds, x.compile_seconds]
            for name, x in timings.items()
        ],
    )


def averages(quick):
    """Each path's averages are over the later nine tenths of its run."""
    paths, end = (8, 200) if quick else (2048, 20000)
    x = np.linspace(-6, 6, 4001)
    exact = np.average(x**2, weights=np.exp(x**2 / 2 - x**4 / 4))
    rows = []
    for gamma in (1.0, 0.01):
        sde = dsig.LangevinSDE(lambda x, args: x**3 - x, 1.0, 0, end, gamma=gamma)
        ts = np.arange(end // 10, end + 1, 10.0)
        # Each three take the same number of gradients.
        for solver, dt in (
            (dsig.SORT(), 0.4),
            (dsig.UBU(), 0.2),
            (dsig.BAOAB(), 0.2),
            (dsig.SORT(), 0.2),
            (dsig.UBU(), 0.1),
            (dsig.BAOAB(), 0.1),
        ):
            with warnings.catch_warnings(action="ignore"):
                run = dsig.simulate(
                    sde, solver, key=0, paths=paths, dt=dt, ts=ts, progress=False
                )
            cells = []
            for values, target in zip(run.ys, (exact, 1), strict=True):
                errors = 100 * (np.mean(np.square(values), axis=1) / target - 1)
                cells.append(f"{errors.mean():+.1f} ± {errors.std() / paths**0.5:.1f}")
            short = dsig.LangevinSDE(sde.grad_f, 1.0, 0, 4, gamma=gamma)
            study = dsig.convergence(
                short,
                solver,
                key=0,
                paths=paths,
                steps=[round(4 / dt), round(8 / dt)],
                reference=dsig.SORT(),
                progress=False,
            )
            strong, warns = study[run.solver].strong_error[0], not run.checks.passed
            rows.append(
                [gamma, run.solver, dt, strong, *cells, "yes" if warns else "no"]
            )
    table(
        "A double well, f = x⁴/4 − x²/2: the strong error at t = 4, and the errors in per "
        f"cent of the mean squares over {paths} paths to t = {end}.",
        ["γ", "solver", "dt", "strong error", "x²", "v²", "warns"],
        rows,
    )


def thermostat(quick):
    paths, steps = (32, [16, 32]) if quick else (256, [16, 64, 256, 1024])
    sde = dsig.ThermostatSDE(lambda x, args: x**3 - x, [0.5, -1], 0, 1, sigma=2, xi0=0)
    solvers = {
        "Thermostat(estimator=False)": dsig.Thermostat(estimator=False),
        'Thermostat("WH")': dsig.Thermostat("WH"),
        'Thermostat("WHK")': dsig.Thermostat("WHK"),
    }
    study = dsig.convergence(
        sde,
        solvers,
        key=0,
        paths=paths,
        steps=steps,
        reference=diffrax.SRA1(),
        refinement=32,
        progress=False,
    )
    plain = study["Thermostat(estimator=False)"].strong_error[-1]
    table(
        f"Strong errors of the thermostat in a double well in two dimensions, with σ = 2, "
        f"at t = 1: {paths} paths against {study.reference}. The last column compares "
        "the errors at the finest step.",
        ["solver", *(f"{n} steps" for n in steps), "order", "share of the first row"],
        [
            [name, *x.strong_error, x.strong_order, x.strong_error[-1] / plain]
            for name, x in study.items()
        ],
    )


def main():
    arguments = options(__doc__, german_credit.add_option)
    regression(arguments.german_credit, arguments.quick)
    speed(arguments.quick)
    averages(arguments.quick)
    thermostat(arguments.quick)


if __name__ == "__main__":
    main()
