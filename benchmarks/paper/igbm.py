"""IGBM: errors, time to accuracy, and speed beside Diffrax and a C++ loop."""

import functools
import pathlib
import shutil
import subprocess
import tempfile

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig
from diffrax_sig.baselines import IGBMLinearODE, IGBMLogODE, IGBMParabolaODE

from .._coupled import differences, root_mean_square, step_costs
from ..harness import cost_at, options, race, table, timed

A, B, SIGMA, Y0, T = 0.1, 0.04, 0.6, 0.06, 5.0
igbm = functools.partial(dsig.models.igbm, a=A, b=B, sigma=SIGMA, y0=Y0, t1=T)

# Foster's fits of error = 10⁻ᶜ hᵐ, as strong (m, c) and weak (m, c).
PUBLISHED = {
    "IGBMLogODE(WH)": (1.50, 3.75, 2.05, 5.40),
    "IGBMParabolaODE": (1.02, 3.55, 1.00, 3.94),
    "IGBMLinearODE": (0.99, 2.71, 1.00, 3.54),
    "Milstein": (0.99, 1.60, 1.07, 3.22),
    "Euler": (0.47, 1.29, 1.00, 2.35),
}
FIVE = {
    "IGBMLogODE(WH)": IGBMLogODE("WH"),
    "IGBMParabolaODE": IGBMParabolaODE(),
    "IGBMLinearODE": IGBMLinearODE(),
    "Milstein": diffrax.ItoMilstein(),
    "Euler": diffrax.Euler(),
}
GENERIC = {
    "LogODE(WH)": dsig.LogODE("WH"),
    "LogODE(WHK)": dsig.LogODE("WHK"),
    "HighOrderStrang": dsig.HighOrderStrang(),
}
PEERS = {
    "SlowRK": diffrax.SlowRK(),
    "SPaRK": diffrax.SPaRK(),
    "Milstein": diffrax.ItoMilstein(),
}


def line(counts, errors):
    """(m, c) of the least-squares fit of error = 10⁻ᶜ hᵐ."""
    if len(counts) < 2:
        return np.nan, np.nan
    m, intercept = np.polyfit(np.log10(T / counts), np.log10(errors), 1)
    return m, -intercept


def steps_for(error, m, c):
    return T / (error * 10**c) ** (1 / m)


def accuracy(solvers, counts, paths):
    """{name: (strong errors, strong line, weak line)}."""
    states, exact = differences(
        igbm(), solvers, IGBMLogODE("WHK"), counts, cells=4 * counts[-1], paths=paths
    )
    payoff = lambda y: np.maximum(y[..., 0] - B, 0)
    results = {}
    for name, ys in states.items():
        strong, gaps = root_mean_square(ys - exact), payoff(ys) - payoff(exact)
        weak = abs(gaps.mean(axis=1))
        resolved = weak > 2 * gaps.std(axis=1) / np.sqrt(paths)
        fits = line(counts, strong), line(counts[resolved], weak[resolved])
        results[name] = strong, *fits
    return results


def report_lines(results, counts, paths):
    shown = lambda m, c: "not resolved" if np.isnan(m) else f"{m:.2f}, {c:.2f}"
    rows = []
    for name, (errors, strong, weak) in results.items():
        theirs = PUBLISHED.get(name)
        pairs = [shown(*theirs[k : k + 2]) if theirs else "" for k in (0, 2)]
        at_100 = errors[list(counts).index(100)]
        rows.append([name, at_100, shown(*strong), pairs[0], shown(*weak), pairs[1]])
    table(
        f"IGBM over {paths} paths with {counts[0]} to {counts[-1]} steps, against "
        f"IGBMLogODE(WHK) with {4 * counts[-1]}: the strong error at 100 steps "
        "(published for the log-ODE: 1.95e-6), and fits (m, c) of error = 10⁻ᶜ hᵐ. The "
        "weak error is that of E max(y − b, 0), fitted where it exceeds two standard "
        "errors. Euler and Milstein are Diffrax's, without the paper's positive part.",
        ["solver", "error", "strong", "published", "weak", "published"],
        rows,
    )


def report_times(results, costs):
    rows = []
    for name, (cost, _) in costs.items():
        _, strong, weak = results[name]
        targets = [(1e-4, strong), (1e-5, strong), (1e-5, weak), (1e-6, weak)]
        steps = [100] + [max(1, steps_for(error, *fit)) for error, fit in targets]
        known = [100, *(fit[0] for _, fit in targets)]
        seconds = [
            "" if np.isnan(m) else n * cost * 1e-4
            for n, m in zip(steps, known, strict=True)
        ]
        rows.append([name, *seconds])
    table(
        "Seconds for 100,000 paths of IGBM through `simulate` in float64: scaled "
        "from a run of up to 16,384 paths of 100 steps, and from there along the fitted "
        "lines to a strong or weak error.",
        ["solver", "100 steps", "strong 1e-4", "strong 1e-5", "weak 1e-5", "weak 1e-6"],
        rows,
    )


def on_diffrax_tree(solver, steps, paths):
    """Diffrax alone, with the drift converted by hand and its coarsest valid tree."""
    ito = isinstance(solver, diffrax.AbstractItoSolver)
    decay = A if ito else A + SIGMA**2 / 2
    levy_area = diffrax.BrownianIncrement if ito else diffrax.SpaceTimeLevyArea
    dt = T / steps

    def solve(key):
        tree = diffrax.VirtualBrownianTree(0, T, dt, (), key, levy_area)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: A * B - decay * y),
            diffrax.ControlTerm(lambda t, y, args: SIGMA * y, tree),
        )
        return diffrax.diffeqsolve(
            terms, solver, 0, T, dt, Y0, max_steps=steps + 1, throw=False
        ).ys

    return lambda key: jax.vmap(solve)(jax.random.split(key, paths))


def report_diffrax(results, counts, quick):
    rows = []
    for name, solver in (GENERIC | PEERS).items():
        if name not in results:
            continue
        steps = int(np.ceil(cost_at(1e-5, results[name][0], counts)))
        if name in PEERS:
            paths = max(16, 2 ** (12 if quick else 18) // steps // 16 * 16)
            run = on_diffrax_tree(solver, steps, paths)
            name += " on VirtualBrownianTree"
        else:
            paths = 16384
            settings = {"sde": igbm(), "solver": solver, "dt": T / steps}
            run = lambda key, n=paths, k=settings: (
                dsig.simulate(key=key, paths=n, **k).ys
            )
        (timing,) = race({name: run}, jax.random.key(0), rounds=3).values()
        assert jnp.isfinite(timing.value).all()
        rows.append([name, steps, timing.seconds / paths * 1e6, timing.compile_seconds])
    best = min(row[2] for row in rows if "Tree" in row[0])
    table(
        "Time to a strong error of 1e-5 on IGBM, from the drift and diffusion alone. Ours "
        "run 16,384 paths, and Diffrax's a vmap of about 2¹⁸ steps in all. "
        "The steps come from the two nearest errors above, and each solver is then "
        "timed with that many. The ratio is against Diffrax's best.",
        ["solver", "steps", "µs a path", "compile (s)", "times faster"],
        [[*row, best / row[2]] for row in rows],
    )


def report_cpp(paths, steps=100):
    compiler = shutil.which("c++") or shutil.which("g++") or shutil.which("clang++")
    if compiler is None:
        print("The comparison with C++ is skipped, since no compiler was found.\n")
        return
    sde, settings = igbm(), {"paths": paths, "dt": T / steps, "progress": False}
    ours = lambda: dsig.simulate(sde, IGBMLogODE("WH"), key=0, **settings).ys
    mean, std_error = ours().mean(), ours().std() / np.sqrt(paths)
    with tempfile.TemporaryDirectory() as folder:
        source = pathlib.Path(__file__).with_name("igbm_loop.cpp")
        program = str(pathlib.Path(folder, "igbm_loop"))
        flags = ["-O3", "-march=native", "-o", program]
        subprocess.run([compiler, source, *flags], check=True)
        command = [program, str(paths), str(steps)]
        theirs = lambda: map(float, subprocess.check_output(command).split())
        runs = [(*theirs(), timed(ours)[0]) for _ in range(5)]
    loop, loop_mean, call = np.min(runs, axis=0)
    scale = 1e9 / paths / steps
    table(
        f"The closed-form step given W and H, noise included, for {paths} paths of "
        f"{steps} steps in float64. The C++ loop is benchmarks/paper/igbm_loop.cpp, with "
        "std::mt19937_64 and std::normal_distribution at -O3 -march=native. Our "
        "normals are made in float32 and cast. The exact mean is "
        f"{B + (Y0 - B) * np.exp(-A * T):.4f}, and the standard error of each "
        f"estimate is {std_error:.0e}.",
        ["program", "ns a step", "mean of y(T)", "times faster"],
        [
            ["C++", loop * scale, loop_mean, 1],
            ["`simulate` with IGBMLogODE(WH)", call * scale, mean, loop / call],
        ],
    )


def main():
    quick = options(__doc__).quick
    counts = np.array([10, 25, 100] if quick else [10, 25, 50, 100, 250])
    paths = 1024 if quick else 2**17
    if quick:
        ours = {"LogODE(WH)": GENERIC["LogODE(WH)"]}
        solvers = ours | {"Milstein": PEERS["Milstein"]}
    else:
        ours = FIVE | {"IGBMLogODE(WHK)": IGBMLogODE("WHK")} | GENERIC
        solvers = ours | PEERS
    results = accuracy(solvers, counts, paths)
    report_lines(results, counts, paths)
    report_times(results, step_costs(igbm(), ours, paths=min(paths, 16384)))
    report_diffrax(results, counts, quick)
    report_cpp(min(paths, 100_000))


if __name__ == "__main__":
    main()
