"""Fixed steps on the noisy oscillator dy = sin(y) dt + dW, beside Diffrax."""

from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig
from diffrax_sig.brownian._stream import Stream

from ..harness import best_seconds, cost_at, options, race, table

WH, WHK = diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea
OURS = {
    "ShiftedRalston": dsig.ShiftedRalston("WHK"),
    "ShiftedRalston(WHn)": dsig.ShiftedRalston("WHn"),
    "ShiftedRalston(WH)": dsig.ShiftedRalston("WH"),
    "ShiftedEuler": dsig.ShiftedEuler(),
}
THEIRS = {
    name: getattr(diffrax, name)() for name in ("SRA1", "ShARK", "SEA", "Heun", "Euler")
}


def solve(solver, path, dt, sigma=1.0, max_steps=512, **settings):
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, args: jnp.sin(y)),
        diffrax.ControlTerm(lambda t, y, args: sigma, path),
    )
    return diffrax.diffeqsolve(
        terms, solver, 0.0, 1.0, dt, 1.0, max_steps=max_steps, **settings
    ).ys[0]


def on_grid(solver, key, dt, **settings):
    path = dsig.BrownianGrid(0.0, 1.0, dt, (), key, solver.levy_area)
    return solve(solver, path, dt, **settings)


def on_tree(solver, key, dt, tol, **settings):
    needs_H = isinstance(solver, diffrax.AbstractSRK)
    levy_area = WH if needs_H else diffrax.BrownianIncrement
    path = diffrax.VirtualBrownianTree(0.0, 1.0, tol, (), key, levy_area)
    return solve(solver, path, dt, **settings)


def ralston_step(y, h, z):
    """ShiftedRalston given (W, H, K), written out, from three standard normals."""
    W, H, K = (x * (h / n) ** 0.5 for x, n in zip(z, (1, 12, 720), strict=True))
    fitted = W - 12 * K
    C = jnp.sqrt(fitted**2 + 12 / 5 * H**2 + 432 / 7 * K**2 + 18 / 35 * h)
    C = jnp.where(fitted < 0, -C, C)
    start = y + W / 2 + H - C / 2
    f = h * jnp.sin(start)
    return y + f / 4 + 3 / 4 * h * jnp.sin(start + 2 / 3 * (f + C)) + W


def bare_scan(key, steps):
    stream = Stream.from_key(key)
    draw = lambda k: stream.normals(k, 3, (), jnp.result_type(float))
    step = lambda y, k: (ralston_step(y, 1 / steps, draw(k)), None)
    return jax.lax.scan(step, jnp.ones(()), jnp.arange(steps))[0]


def per_step(keys, steps, rounds):
    dt, forward = 1 / steps, diffrax.ForwardMode()
    unsafe = lambda key: diffrax.UnsafeBrownianPath((), key, WH)
    one_path = {
        "SRA1, VirtualBrownianTree": lambda k: on_tree(THEIRS["SRA1"], k, dt, dt / 2),
        "SRA1, UnsafeBrownianPath": lambda k: solve(
            THEIRS["SRA1"], unsafe(k), dt, adjoint=forward
        ),
        "ShiftedRalston, BrownianGrid": lambda k: on_grid(
            dsig.ShiftedRalston("WHK"), k, dt
        ),
        "a bare scan of the same arithmetic": lambda k: bare_scan(k, steps),
    }
    contenders = {name: jax.vmap(function) for name, function in one_path.items()}
    contenders["ShiftedRalston, `simulate`"] = lambda keys: dsig.simulate(
        dsig.models.oscillator(), key=keys[0], paths=len(keys), dt=dt
    )
    timings = race(contenders, keys, rounds=rounds)
    ours, bare = (timings[name].value for name in list(one_path)[2:])
    np.testing.assert_allclose(ours, bare, atol=2e-3)
    return timings


def step_table(keys, dtypes, rounds, steps=100):
    columns = []
    for dtype in dtypes:
        with jax.enable_x64(dtype == "float64"):
            columns.append(per_step(keys, steps, rounds))
    rows = [[name] for name in columns[0]]
    for timings in columns:
        slowest = timings[rows[0][0]].seconds
        for row, timing in zip(rows, timings.values(), strict=True):
            ns = timing.seconds / len(keys) / steps * 1e9
            row += [ns, slowest / timing.seconds, timing.compile_seconds]
    header = (
        f"{x}, {dtype}" for dtype in dtypes for x in ("ns", "speed-up", "compile (s)")
    )
    table(
        f"The cost of a step, for {len(keys)} paths of {steps} steps. The first three rows "
        "run `diffeqsolve` under jit and vmap, and the tree has tol = dt/2.",
        ["method", *header],
        rows,
    )


def work_and_precision(keys, solvers, steps):
    """Errors do not depend on the kind of path, so all are measured on one grid."""
    study = dsig.convergence(
        dsig.models.oscillator(),
        solvers,
        key=0,
        paths=len(keys),
        steps=steps,
        progress=False,
    )
    curves = {}
    for name, solver in solvers.items():
        if name in OURS:
            one = lambda key, dt, solver=solver: on_grid(solver, key, dt)
        else:
            one = lambda key, dt, solver=solver: on_tree(solver, key, dt, dt)
        run = jax.jit(jax.vmap(one, (0, None)))
        seconds = [
            best_seconds(lambda n=n, run=run: run(keys, 1 / n), 2) for n in steps
        ]
        curves[name] = study[name].strong_error, seconds
    best = min(cost_at(1e-4, *curves[name]) for name in curves if name in THEIRS)
    rows = []
    for name, (errors, seconds) in curves.items():
        cost = cost_at(1e-4, errors, seconds)
        label = name if name in OURS else f"diffrax.{name}"
        rows.append([label, cost_at(1e-4, errors, steps), cost * 1e3, best / cost])
    table(
        f"Reaching a strong error of 1e-4 with {len(keys)} paths in float64, through "
        "`diffeqsolve`: ours on BrownianGrid, and Diffrax's on its tree with tol = dt. "
        f"Figures are read off runs of {steps[0]} to {steps[-1]} steps, and extrapolated "
        "beyond those.",
        ["solver", "steps", "ms", "speed-up over Diffrax's best"],
        rows,
    )
    return curves


def error_table(paths):
    solvers = OURS | {name: THEIRS[name] for name in ("SRA1", "Euler")}
    study = dsig.convergence(
        dsig.models.oscillator(),
        solvers,
        key=1,
        paths=paths,
        steps=[100],
        progress=False,
    )
    error = {name: result.strong_error[0] for name, result in study.items()}
    peers = {name: "Euler" if "Euler" in name else "SRA1" for name in OURS}
    table(
        f"Strong errors at 100 steps, over {paths} paths.",
        ["solver", "error", "peer", "fraction of the peer's error"],
        [
            [name, error[name], peer, error[name] / error[peer]]
            for name, peer in peers.items()
        ],
    )


def plot(curves, paths, file):
    import matplotlib.figure

    figure = matplotlib.figure.Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name in ("ShiftedRalston", "ShiftedEuler", "SRA1", "Heun", "Euler"):
        if name in curves:
            errors, seconds = curves[name]
            style, owner = ("o-", "diffrax_sig") if name in OURS else ("s--", "diffrax")
            axes.loglog(seconds, errors, style, label=f"{owner}.{name}")
    axes.set(
        xlabel=f"seconds for {paths} paths, on one core",
        ylabel="strong error",
        title="dy = sin(y) dt + dW",
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(file, dpi=110)


def main():
    arguments = options(__doc__, lambda x: x.add_argument("--plot", type=Path))
    quick = arguments.quick
    keys = jax.random.split(jax.random.key(0), 64 if quick else 4096)
    step_table(keys, ["float64", "float32"][: 1 if quick else 2], 1 if quick else 7)
    solvers = OURS | THEIRS
    if quick:
        solvers = {name: solvers[name] for name in ("ShiftedRalston", "SRA1")}
    curves = work_and_precision(keys, solvers, [8, 16, 32, 64, 128, 256])
    error_table(64 if quick else 40_000)
    if arguments.plot:
        plot(curves, len(keys), arguments.plot)


if __name__ == "__main__":
    main()
