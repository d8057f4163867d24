"""The kernel beside the XLA route, in `simulate` with its defaults."""

import functools
import resource

import jax
import numpy as np

import diffrax_sig as dsig

from ._systems import STYLES, WITH_LIMITS, ring
from .harness import options, table, timed

BACKENDS = "native", "xla"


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
        "reading the equation, tracing and compiling, with no code on disk.",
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
    report_few_paths(some(WITH_LIMITS.items()), 100 if quick else 10**6, rounds)


if __name__ == "__main__":
    main()
