"""The time to a log-likelihood beside pypomp, dynestyx and particles, and its growth."""

import contextlib
import functools
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from ..harness import cost_at, options, race, table
from ._peers import FILTERS, measured
from ._problems import PROBLEMS

ROOT = Path(__file__).parents[2]
SOLVERS = {
    "ShiftedRalston": dsig.ShiftedRalston(),
    "Heun": diffrax.Heun(),
    "Euler": diffrax.Euler(),
}
LONGEST_SECONDS = 20
ORDERS = {"ShiftedRalston": 2, "Heun": 2, "Euler": 1}


class Effort(NamedTuple):
    error: float
    times: int
    seeds: int
    pilots: tuple[int, int]  # The particles at which variances are measured.
    reference: int  # The same for biases.


def log_likelihood(problem, data, solver, steps, count, *, kalman=False, **options):
    """A function of a seed, and of factors on the drift, the noise and the data's error."""
    ts = problem.gap * np.arange(len(data))
    options["dt"] = problem.gap / steps

    def run(seed, factors=(1.0, 1.0, 1.0)):
        drift = lambda t, y, args: args[0] * jnp.stack(problem.drift(*y))
        diffusion = lambda t, y, args: args[1] * problem.sigma
        sde = dsig.SDE(drift, diffusion, list(problem.start), 0, ts[-1], args=factors)
        start = lambda key, _: (
            sde.y0 + problem.spread * jax.random.normal(key, sde.y0.shape)
        )
        given = options | {"solver": SOLVERS[solver], "key": seed, "initial": start}
        if kalman:
            model = lambda t, y, args: y[0], factors[2] * problem.error
            found = dsig.filter.ensemble_kalman(
                sde, ts, data, *model, members=count, **given
            )
        else:
            logpdf = jax.scipy.stats.norm.logpdf
            law = lambda t, y, datum, args: logpdf(datum, y[0], args[2] * problem.error)
            found = dsig.filter.particle(sde, ts, data, law, particles=count, **given)
        return found.log_likelihood

    return run


def ours(name, data, scheme, steps, count, seeds, **options):
    run = log_likelihood(PROBLEMS[name], data, scheme, steps, count, **options)
    return measured(jax.jit(run), seeds)


def peer(process, label, name, data, *settings):
    print(
        json.dumps([label, name, data.tolist(), *settings]),
        file=process.stdin,
        flush=True,
    )
    return json.loads(process.stdout.readline())


def peers(stack):
    """Those that can be imported, each in the Python that a variable may name."""
    found = {}
    for label in FILTERS:
        library = label.partition(",")[0]
        python = os.environ.get(f"{library.upper()}_PYTHON", sys.executable)
        if subprocess.run(
            [python, "-c", f"import {library}"], capture_output=True
        ).returncode:
            print(f"{label} cannot be imported, so its rows are left out.\n")
            continue
        command, pipe = [python, "-m", "benchmarks.filters._peers"], subprocess.PIPE
        process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, cwd=ROOT, text=True
        )
        found[label] = functools.partial(peer, stack.enter_context(process), label)
    return found


def biases_of(name, data, effort):
    """The likelihood, and each scheme's bias by its steps, which no filter changes."""

    def mean(scheme, steps):
        cheaper = 16 if len(PROBLEMS[name].start) == 1 else 1 + steps // 128
        return np.mean(
            ours(name, data, scheme, steps, effort.reference // cheaper, 4)[0]
        )

    exact, found = mean("Heun", 96), {}
    for scheme, order in ORDERS.items():
        steps, found[scheme] = 2, {}
        while abs(bias := mean(scheme, steps) - exact) > effort.error and steps < 512:
            steps = 4 * steps if scheme == "Euler" else steps + (steps + 1) // 2
        # A smaller bias would be lost in the noise, so the order carries this one on.
        for factor in np.geomspace(1 / 2, 16, 21):
            if (later := round(factor * steps)) and (factor >= 1 or scheme == "Euler"):
                found[scheme][later] = bias * (steps / later) ** order
    return exact, found


def particles_for(run, data, effort):
    """A function from a variance to the particles that reach it, with any steps."""
    values = [run(data, "Heun", 12, n, effort.seeds)[0] for n in effort.pilots]
    x, y = np.log(effort.pilots), np.log(np.var(values, axis=1, ddof=1))
    slope = np.clip(np.polyfit(x, y, 1)[0], -2, -1)
    count = lambda v: np.exp(x.mean() + (np.log(v) - y.mean()) / slope)
    return lambda variance: max(round(count(variance)), 16)


def soonest(run, data, scheme, biases, count_for, exact, effort):
    """Cells for the steps and particles that reach the error soonest, then the seconds."""
    room = {n: effort.error**2 - x**2 for n, x in biases.items()}
    counts = {n: count_for(x) for n, x in room.items() if x > 0}
    ends, pilot = (min(counts), 4 * min(counts)), effort.pilots[0]
    costs = [run(data[:10], scheme, n, pilot, 3)[1] * len(data) / 10 for n in ends]
    guesses = {n: x / pilot * cost_at(n, ends, costs) for n, x in counts.items()}
    steps = min(guesses, key=guesses.get)
    cells = [f"{steps} × {counts[steps]}", f"{biases[steps]:+.2f}"]
    if guesses[steps] > LONGEST_SECONDS:
        seconds = run(data[:5], scheme, steps, counts[steps], 2)[1]
        return [*cells, "not run"], seconds * (len(data) - 1) / 4
    seeds = int(np.clip(LONGEST_SECONDS / guesses[steps], 3, effort.seeds))
    values, seconds = run(data, scheme, steps, counts[steps], seeds)
    rmse = np.sqrt(np.mean((np.array(values) - exact) ** 2))
    return [*cells, f"{rmse:.2f} ({seeds})"], seconds


def race_rows(name, others, effort):
    data = PROBLEMS[name].data(effort.times)
    (exact, biases), rows, best = biases_of(name, data, effort), [], np.inf
    plain = functools.partial(ours, quasi=False)
    filters = {"`particle`": ours, "`particle`, quasi=False": plain} | others
    for label, run in filters.items():
        run = functools.partial(run, name)
        count_for = particles_for(run, data, effort)
        for scheme in ("Heun", "Euler" if label in others else "ShiftedRalston"):
            given = scheme, biases[scheme], count_for, exact, effort
            cells, seconds = soonest(run, data, *given)
            best = best if label in others else min(best, seconds)
            rows.append([name, label, scheme, *cells, 1e3 * seconds])
    return [[*row, row[-1] / (1e3 * best)] for row in rows]


def race_table(effort):
    with contextlib.ExitStack() as stack:
        others = peers(stack)
        rows = [row for name in PROBLEMS for row in race_rows(name, others, effort)]
    sizes = ["steps a datum × particles", "bias", "RMSE (seeds)", "ms", "over our best"]
    table(
        f"The time to an RMSE of {effort.error:g} in the log-likelihood of {effort.times} "
        "data, in float32 on one core and without compilation.",
        ["problem", "filter", "steps by", *sizes],
        rows,
    )


def cost_table(sizes):
    rows, factors = [], jnp.ones(3)
    filters = {
        "`particle`": {},
        "`particle`, quasi=False": {"quasi": False},
        "`ensemble_kalman`": {"kalman": True},
    }
    for name, problem in PROBLEMS.items():
        data = problem.data(max(x[0] for x in sizes))
        for label, given in filters.items():
            row = [name, label]
            for times, count, steps in sizes:
                run = log_likelihood(
                    problem, data[:times], "ShiftedRalston", steps, count, **given
                )
                value = functools.partial(run, 0)
                both = {"value": value, "gradient": jax.grad(value)}
                value, gradient = race(both, factors, rounds=2).values()
                memory = value.compiled.memory_analysis().temp_size_in_bytes / 2**20
                cost, ratio = (
                    value.seconds / (times * count) * 1e9,
                    gradient.seconds / value.seconds,
                )
                row.append(f"{cost:.0f}; {ratio:.1f}×; {memory:.2g}")
            rows.append(row)
    table(
        "For each size, which is data × particles × steps a datum: the nanoseconds a datum "
        "and particle; the gradient in three parameters over the value; and the MiB that "
        "XLA sets aside for the value. ShiftedRalston, in float32 on one core.",
        ["problem", "filter", *(" × ".join(map(str, x)) for x in sizes)],
        rows,
    )


def main():
    quick = options(__doc__).quick
    with jax.enable_x64(False):
        if quick:
            del PROBLEMS["Lorenz"]
        race_table(
            Effort(0.5, 10, 4, (64, 256), 2**12)
            if quick
            else Effort(0.1, 100, 128, (1024, 8192), 2**18)
        )
        sizes = [(100, 10**3, 8), (10**4, 10**3, 8), (20, 10**6, 8), (100, 10**3, 800)]
        cost_table([(5, 64, 2)] if quick else sizes)


if __name__ == "__main__":
    main()
