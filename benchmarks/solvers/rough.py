"""The Itô solvers that take no derivative: on smooth, rough and costly equations."""

import functools
import importlib.util
import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from .._coupled import order, step_costs, strong_errors
from ..harness import best_seconds, cost_at, options, race, table, timed

TORCHSDE = "torchsde SRK"
KNOTS = 80.0, 90.0, 100.0, 110.0, 120.0
VOLATILITIES = 0.35, 0.3, 0.25, 0.2, 0.17, 0.15


def ito_solvers():
    solvers = diffrax.Euler(), dsig.SplitEuler(), dsig.Platen(), dsig.SRIW1()
    return {type(solver).__name__: solver for solver in solvers}


def starred(name, sde):
    return name + " ★" * (name == type(sde.default_solver(adaptive=False)).__name__)


def torch_solve(drift, diffusion, y0, t1, steps, paths, path=None):
    """The final states, by default with the noise that is fastest for fixed steps."""
    import torch
    import torchsde

    class Equation(torch.nn.Module):
        noise_type, sde_type = "diagonal", "ito"
        f = staticmethod(lambda t, y: drift(torch, y))
        g = staticmethod(lambda t, y: diffusion(torch, y))

    class Fresh(torchsde.BaseBrownian):
        """It draws each step's W and H anew, and keeps no tree as BrownianInterval does."""

        dtype, device, shape = torch.float64, torch.device("cpu"), (paths, 1)
        levy_area_approximation = "space-time"

        def __call__(self, ta, tb=None, return_U=False, return_A=False):
            h = float(tb - ta)
            W, H = torch.randn(2, paths, 1, dtype=self.dtype) * h**0.5
            return W, h * (W / 2 + H / 12**0.5)

        def __repr__(self):
            return "Fresh()"

    torch.set_num_threads(1)
    torch.manual_seed(0)
    start, path = torch.full((paths, 1), y0, dtype=torch.float64), path or Fresh()
    ts = torch.tensor([0, t1], dtype=torch.float64)
    with torch.no_grad():
        ys = torchsde.sdeint(Equation(), start, ts, path, "srk", dt=t1 / steps)
    return ys[-1, :, 0].numpy()


def torch_errors(problem, counts, cells, paths):
    import torch
    import torchsde

    path = torchsde.BrownianInterval(
        0.0,
        problem[-1],
        (paths, 1),
        torch.float64,
        entropy=0,
        dt=problem[-1] / cells,
        cache_size=None,
        levy_area_approximation="space-time",
    )
    exact, *runs = (torch_solve(*problem, n, paths, path) for n in (cells, *counts))
    return np.sqrt(np.mean(np.square(runs - exact), axis=1))


def as_sde(drift, diffusion, y0, t1):
    fields = (lambda t, y, args, f=f: f(jnp, y) for f in (drift, diffusion))
    return dsig.SDE(*fields, y0, 0, t1)


def smooth(quick, with_torch):
    problem = lambda xp, y: y - y**3, lambda xp, y: xp.sqrt(1 + y * y) / 2, 0.3, 1.0
    sde = as_sde(*problem)
    solvers = ito_solvers() | {"HighOrderStrang": dsig.HighOrderStrang()}
    solvers = {"SRIW1": solvers["SRIW1"]} if quick else solvers
    counts, paths = ([16, 32], 256) if quick else ([16, 32, 64, 128], 4096)
    reference, cells = dsig.HighOrderStrang(), 8 * counts[-1]
    errors = strong_errors(sde, solvers, reference, counts, cells=cells, paths=paths)
    costs = {name: x[0] for name, x in step_costs(sde, solvers, paths=paths).items()}
    if with_torch:
        errors[TORCHSDE] = torch_errors(problem, counts, cells, paths)
        # Its best batch is a large one, which spreads the cost of each call.
        costs[TORCHSDE] = min(
            best_seconds(lambda n=n: torch_solve(*problem, 32, n)) / n / 32 * 1e9
            for n in (paths, 8 * paths)
        )
    table(
        "A smooth equation, dy = (y − y³) dt + √(1 + y²) dW/2 on [0, 1]: strong errors "
        f"over {paths} paths with {counts[0]} to {counts[-1]} steps, and the time that a "
        "path takes to an error of 1e-3, extrapolated where needed. ★ marks the choice "
        "of `solver=None`.",
        ["solver", "order", f"error at {counts[-1]} steps", "ns a step", "µs a path"],
        [
            [
                starred(name, sde),
                f"{order(counts, error):.2f}",
                error[-1],
                costs[name],
                cost_at(1e-3, error, counts) * costs[name] / 1e3,
            ]
            for name, error in errors.items()
        ],
    )


def root(xp, x):
    return xp.sqrt(xp.clip(x, 0, None))


def local_volatility(xp, y):
    as_array = functools.partial(xp.asarray, dtype=y.dtype)
    return y * as_array(VOLATILITIES)[xp.searchsorted(as_array(KNOTS), y)]


# Each has a statistic whose mean is known, as a share of the quantity that it measures.
ROUGH = {
    "tabulated volatility, call": (
        (lambda xp, y: 0 * y, local_volatility, 100.0, 1.0),
        lambda y: np.maximum(y - 100, 0) / 8.877 - 1,
    ),
    "Wright-Fisher, E y(1 − y)": (
        (lambda xp, y: 0.3 - 0.4 * y, lambda xp, y: root(xp, y * (1 - y)), 0.75, 4.0),
        lambda y: 12 * y * (1 - y) - 1,
    ),
    "birth and death, variance": (
        (lambda xp, y: 1 - y, lambda xp, y: [1, -root(xp, y)], 1.0, 5.0),
        lambda y: ((y - 1) ** 2 - (1 + np.maximum(y, 0)) / 2) / 1.04,
    ),
}


def rough(quick, with_torch):
    counts, paths = ([8, 16], 1024) if quick else ([16, 128], 2**18)
    rows = []
    for title, (problem, statistic) in list(ROUGH.items())[: 1 if quick else None]:
        sde, solvers = as_sde(*problem), ito_solvers()
        converting = dsig.HighOrderStrang()
        if sde.noise == "general":
            converting = dsig.StrangLogODE()
            del solvers["SRIW1"]
        solvers[type(converting).__name__] = converting

        def ours(solver, steps, sde=sde):
            run = dsig.simulate(
                sde, solver, key=0, paths=paths, dt=sde.t1 / steps, progress=False
            )
            return np.asarray(run.ys[:, 0])

        runs = {name: functools.partial(ours, x) for name, x in solvers.items()}
        runs = {"Platen": runs["Platen"]} if quick else runs
        if with_torch and sde.noise != "general":
            runs[TORCHSDE] = lambda n, p=problem: torch_solve(*p, n, paths)
        for name, run in runs.items():
            samples = [statistic(run(n)) for n in counts]
            seconds, _ = timed(functools.partial(run, counts[-1]))
            biases = (
                f"{100 * x.mean():+.3g} ± {100 * x.std() / paths**0.5:.2g}"
                for x in samples
            )
            cost = seconds / paths / counts[-1] * 1e9
            rows.append([title, starred(name, sde), *biases, cost])
    table(
        f"Rough equations: the bias in per cent over {paths} paths, with its standard "
        "error. HighOrderStrang and StrangLogODE convert the drift by autodiff, and warn.",
        ["equation, quantity", "solver", *(f"{n} steps" for n in counts), "ns a step"],
        rows,
    )


def neural(quick):
    size, paths, steps = (4, 16, 4) if quick else (16, 256, 100)
    keys = jax.random.split(jax.random.key(0))
    make = functools.partial(eqx.nn.MLP, size, size, 64, 1, jnp.tanh)
    networks = make(key=keys[0]), make(jax.nn.sigmoid, key=keys[1])
    weights, rest = eqx.partition(networks, eqx.is_array)

    def problem(weights, calculus):
        drift, diffusion = (lambda t, y, nets, k=k: nets[k](y) for k in (0, 1))
        nets = eqx.combine(weights, rest)
        return dsig.SDE(drift, diffusion, np.zeros(size), 0, 1, calculus, nets)

    def loss(calculus, solver, weights):
        sde = problem(weights, calculus)
        return jnp.mean(
            dsig.simulate(sde, solver, key=0, paths=paths, dt=1 / steps).ys ** 2
        )

    default = type(problem(weights, "ito").default_solver(adaptive=False)).__name__
    cases = {
        "Stratonovich, SPaRK ★": ("stratonovich", dsig.SPaRK()),
        f"Itô, {default} ★": ("ito", None),
    }
    if not quick:
        cases["Itô, Euler"] = "ito", diffrax.Euler()
        cases["Itô, SPaRK"] = "ito", dsig.SPaRK()
    contenders = {
        name: jax.value_and_grad(functools.partial(loss, *case))
        for name, case in cases.items()
    }
    timings = race(contenders, weights, rounds=2)
    base = timings["Stratonovich, SPaRK ★"].seconds
    table(
        f"A neural SDE with {size} coordinates and as many noises, whose networks have one "
        f"hidden layer of width 64: the value and gradient of a loss over {paths} paths "
        f"of {steps} steps.",
        ["calculus, solver", "ms", "over the first", "compile (s)"],
        [
            [name, x.seconds * 1e3, x.seconds / base, x.compile_seconds]
            for name, x in timings.items()
        ],
    )


def main():
    quick = options(__doc__).quick
    warnings.simplefilter("ignore", RuntimeWarning)
    with_torch = importlib.util.find_spec("torchsde") is not None
    if not with_torch:
        print("torchsde is not installed, so its rows are left out.\n")
    smooth(quick, with_torch)
    rough(quick, with_torch)
    neural(quick)


if __name__ == "__main__":
    main()
