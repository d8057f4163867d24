"""Cores, memory and the time to a first result, each in a fresh process."""

import math
import os
import subprocess
import sys
import tempfile

import diffrax
import numpy as np

import diffrax_sig as dsig

from ..harness import options, table
from .systems import steps_to

CLOCK = "import time; last = time.perf_counter()"
LAP = "print(-last + (last := time.perf_counter()))"
BEST_TIME = """
import resource, time
def seconds():
    start = time.perf_counter()
    solve()
    return time.perf_counter() - start
print(min(seconds() for _ in range(3)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
SIMULATE = """
import diffrax_sig as dsig
sde = dsig.models.oscillator()
solve = lambda: dsig.simulate(
    sde, key=0, paths={paths}, dt=1 / {steps}, progress=False
).ys.block_until_ready()
solve()
"""
# Each thread has a generator of its own behind np.random, which is Numba's way in prange.
NUMBA = """
import numba, numpy as np
@numba.njit(fastmath=True, parallel=True)
def euler(paths, steps):
    h, ends = 1 / steps, np.empty(paths)
    for path in numba.prange(paths):
        y = 1.0
        for _ in range(steps):
            y += h * np.sin(y) + np.sqrt(h) * np.random.standard_normal()
        ends[path] = y
    return ends
solve = lambda: euler({paths}, {steps})
solve()
"""
DIFFRAX = """
import diffrax as dfx, jax, jax.numpy as jnp
def one(key):
    dt = 1 / {steps}
    tree = dfx.VirtualBrownianTree(0.0, 1.0, dt, (), key, dfx.SpaceTimeLevyArea)
    drift = dfx.ODETerm(lambda t, y, args: jnp.sin(y))
    terms = dfx.MultiTerm(drift, dfx.ControlTerm(lambda t, y, args: 1.0, tree))
    return dfx.diffeqsolve(terms, dfx.SRA1(), 0.0, 1.0, dt, 1.0).ys
keys, many = jax.random.split(jax.random.key(0), {paths}), jax.jit(jax.vmap(one))
solve = lambda: many(keys).block_until_ready()
solve()
"""


def run(script, cores, cache=""):
    """The numbers that a script prints."""
    settings = {"JAX_ENABLE_X64": "1", "DIFFRAX_SIG_CACHE_DIR": cache}
    settings["NUMBA_NUM_THREADS"] = str(len(cores))
    script = f"import os; os.sched_setaffinity(0, {cores})\n{script}"
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | settings, text=True
    )
    return [float(word) for word in output.split()]


def report_cores(cores, paths):
    rows = []
    for count, used in [(paths, cores[-1:]), (paths, cores), (10 * paths, cores)]:
        script = SIMULATE.format(paths=count, steps=1000) + BEST_TIME
        seconds, kilobytes = run(script, used)
        rows.append([str(count), len(used), seconds, kilobytes / 1e6])
    table(
        "`simulate` on the oscillator with 1000 steps in float64, saving t1 alone.",
        ["paths", "cores", "seconds", "peak memory (GB)", "speed-up a path"],
        [[*row, rows[0][2] / row[2] * int(row[0]) / paths] for row in rows],
    )


def report_first_results(cores, paths, target, rounds):
    sde, rows = dsig.models.oscillator(), []
    ours, sra1, euler = (
        math.ceil(steps_to(target, sde, solver, counts))
        for solver, counts in [
            (None, [16, 64]),
            (diffrax.SRA1(), [16, 64]),
            (diffrax.Euler(), [256, 1024]),
        ]
    )
    with tempfile.TemporaryDirectory() as folder:
        run(SIMULATE.format(paths=paths, steps=ours), cores, folder)
        for name, script, steps, cache in [
            ("`simulate`", SIMULATE, ours, ""),
            ("`simulate`, with its kernel on disk", SIMULATE, ours, folder),
            ("Euler's method in Numba, with `prange`", NUMBA, euler, ""),
            ("Diffrax's SRA1 and tree", DIFFRAX, sra1, ""),
        ]:
            imports, rest = (
                script.format(paths=paths, steps=steps).strip().split("\n", 1)
            )
            script = "\n".join([CLOCK, imports, LAP, rest, LAP, BEST_TIME])
            found = np.min([run(script, cores, cache) for _ in range(rounds)], axis=0)
            rows.append([name, steps, *found[:2], found[:2].sum(), found[2] * 1e3])
    table(
        f"A fresh process on {len(cores)} cores takes {paths} paths of the oscillator to a "
        f"strong error of {target:g} of the state's size, in float64.",
        [
            "script",
            "steps",
            "import (s)",
            "first call (s)",
            "both (s)",
            "next call (ms)",
        ],
        rows,
    )


def main():
    if not hasattr(os, "sched_getaffinity"):
        print("Skipped: this benchmark pins processes to cores, which needs Linux.\n")
        return
    cores = sorted(os.sched_getaffinity(0))[-2:]
    quick = options(__doc__).quick
    report_cores(cores, 256 if quick else 100_000)
    report_first_results(cores, 64 if quick else 16384, 1e-4, 1 if quick else 3)


if __name__ == "__main__":
    main()
