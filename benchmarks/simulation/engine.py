"""The kernel beside the XLA route, in `simulate` with its defaults."""

import functools
import itertools
import resource

import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from .._systems import STYLES, WITH_LIMITS, ring
from ..harness import options, race, table, timed

BACKENDS = "native", "xla"
# The three constants, the size of the noise, and the start.
LORENZ = np.array([10, 28, 8 / 3, 3, 1, 1, 1])


def simulate(sde, backend, paths, steps):
    call = {"key": 0, "paths": paths, "dt": 1 / steps, "progress": False}
    return dsig.simulate(sde, backend=backend, **call).ys


def measure(make, paths, steps, rounds):
    """For each back end, the seconds of the first call and of the best one after it."""
    jax.clear_caches()
    calls, firsts = [], []
    for backend in BACKENDS:
        seconds, sde = timed(make)
        calls.append(functools.partial(simulate, sde, backend, paths, steps))
        firsts.append(seconds + timed(calls[-1])[0])
    later = [[timed(call)[0] for call in calls] for _ in range(rounds)]
    return np.array(firsts), np.min(later, axis=0)


def report_systems(systems, paths, rounds):
    rows = []
    for name, make in systems:
        firsts, best = measure(make, paths, 100, rounds)
        rows.append(
            [name, make().size, *best / paths * 1e7, best[1] / best[0], *firsts]
        )
    means = np.exp(np.log([row[2:] for row in rows]).mean(axis=0))
    table(
        f"Systems from benchmarks/_systems.py, with {paths} paths of 100 steps in float64. "
        "Times are nanoseconds a step and path. The first call, in seconds, includes "
        "analysing the equation, tracing and compiling, with no code on disk.",
        [
            "system",
            "coordinates",
            "kernel",
            "XLA",
            "ratio",
            "first, kernel",
            "first, XLA",
        ],
        [*rows, ["geometric mean", "", *means]],
    )


def report_sizes(sizes, paths):
    columns = []
    for size in sizes:
        count = max(64, 8 * paths // max(size, 8) // 64 * 64)
        firsts, best = measure(functools.partial(ring, size), count, 100, 3)
        columns.append([*best / count / size * 1e7, *firsts])
    names = "kernel (ns)", "XLA (ns)", "first call, kernel (s)", "first call, XLA (s)"
    table(
        "A ring of coupled double wells, written with `roll`, for a step and a coordinate. "
        "By default the kernel takes up to 48 coordinates.",
        ["coordinates", *map(str, sizes)],
        [
            [name, *row]
            for name, row in zip(names, zip(*columns, strict=True), strict=True)
        ],
    )


def report_few_paths(systems, steps, rounds):
    rows = []
    for name, make in systems:
        small, long = (
            measure(make, 8, 100, 20 * rounds)[1],
            measure(make, 1, steps, 2)[1],
        )
        rows.append([name, *small * 1e3, *long / steps * 1e9])
    table(
        f"A repeated call of 8 paths and 100 steps, in milliseconds, and one path of "
        f"{steps} steps, in nanoseconds a step.",
        ["system", "call, kernel", "call, XLA", "one path, kernel", "one path, XLA"],
        rows,
    )


def report_gradients(paths, rounds):
    def loss(backend, count, control):
        def mean_square(x):
            # Separate numbers, since all of an array varies if any of it does.
            x = [*x, *LORENZ[count:]]
            ys = dsig.simulate(
                lorenz_of(x), key=0, paths=paths, backend=backend, **control
            ).ys
            return jnp.mean(ys**2)

        return mean_square

    rows = []
    cases = itertools.product((1, 3, 7), ({"dt": 0.01}, {"atol": 0.1}))
    for count, control in list(cases)[: None if rounds > 1 else 1]:
        jax.clear_caches()
        contenders = {"value": loss("native", count, control)} | {
            x: jax.value_and_grad(loss(x, count, control)) for x in BACKENDS
        }
        value, *both = race(contenders, LORENZ[:count], rounds=rounds).values()
        rows.append(
            [
                "fixed" if "dt" in control else "adaptive",
                count,
                *(x.seconds * 1e3 for x in (value, *both)),
                *(x.compile_seconds for x in both),
            ]
        )
    table(
        f"The value and gradient of a mean square over {paths} paths of Lorenz's system, "
        "under jit in float64, with 100 fixed steps or atol = 0.1. Times are milliseconds, "
        "and seconds for tracing and compiling.",
        [
            "steps",
            "numbers varied",
            "value alone, kernel",
            "kernel",
            "XLA",
            "compile, kernel",
            "compile, XLA",
        ],
        sorted(rows, key=lambda row: row[0] != "fixed"),
    )


def lorenz_of(x):
    def drift(t, y, a):
        u, v, z = y
        return jnp.array([a[0] * (v - u), u * (a[1] - z) - v, u * v - a[2] * z])

    return dsig.SDE(drift, lambda t, y, a: a[3], jnp.array(x[4:]), 0, 1, args=x[:4])


def report_memory(steps, calls):
    peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    def fresh(rate):
        sde = dsig.SDE(lambda t, y, args: -rate * y, lambda t, y, args: 1.0, 1.0, 0, 1)
        return simulate(sde, None, 8, 100)

    rows = []
    for count in (steps // 100, steps):
        simulate(ring(2), None, 8, count)
        rows.append([f"8 paths of {count} steps", peak()])
    for k in range(1, calls + 1):
        fresh(1 + k / calls)
        rows += [[f"{k} equations, each a fresh lambda", peak()]] * (
            k in (calls // 10, calls)
        )
    table(
        "The peak memory of one process, after each job in turn.", ["job", "MB"], rows
    )


def main():
    quick = options(__doc__).quick
    paths, rounds = (64, 1) if quick else (8192, 9)
    some = lambda items: list(items)[: 1 if quick else None]
    report_memory(*((1000, 2) if quick else (10**7, 1000)))
    report_systems(some(STYLES.items()), paths, rounds)
    report_sizes(some([2, 4, 8, 16, 32, 48, 64, 128]), paths)
    report_gradients(paths // 2, rounds)
    report_few_paths(some(WITH_LIMITS.items()), 100 if quick else 10**6, rounds)


if __name__ == "__main__":
    main()
