"""Cores, memory and the time to a first result, each in a fresh process."""

import os
import subprocess
import sys
import time

from .harness import options, table

ENSEMBLE = """
import resource, time, jax, diffrax_sig as dsig
mesh = dsig.device_mesh() if {mesh} else None
def seconds(paths):
    start = time.perf_counter()
    run = dsig.simulate(
        dsig.models.oscillator(), key=0, paths=paths, dt=1e-3, mesh=mesh, progress=False
    )
    jax.block_until_ready(run.ys)
    return time.perf_counter() - start
seconds({paths})
best = min(seconds({paths}) for _ in range({rounds}))
print(best, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""
FIRST_RESULTS = {
    "importing Diffrax alone": "import diffrax",
    "`simulate`": """
import diffrax_sig as dsig
print(dsig.simulate(dsig.models.oscillator(), key=0, paths=4096, dt=0.01).ys.mean())
""",
    "Diffrax's SRA1 and tree": """
import diffrax as dfx, jax, jax.numpy as jnp
def solve(key):
    tree = dfx.VirtualBrownianTree(0.0, 1.0, 0.01, (), key, dfx.SpaceTimeLevyArea)
    drift = dfx.ODETerm(lambda t, y, args: jnp.sin(y))
    terms = dfx.MultiTerm(drift, dfx.ControlTerm(lambda t, y, args: 1.0, tree))
    return dfx.diffeqsolve(terms, dfx.SRA1(), 0.0, 1.0, 0.01, 1.0).ys
print(jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 4096)).mean())
""",
}


def run(script, cores):
    """What a script prints, and how long its process lives."""
    start = time.perf_counter()
    output = subprocess.check_output(
        [
            sys.executable,
            "-c",
            f"import os; os.sched_setaffinity(0, {cores})\n{script}",
        ],
        env=os.environ | {"JAX_ENABLE_X64": "1"},
        text=True,
    )
    return [float(word) for word in output.split()], time.perf_counter() - start


def main():
    if not hasattr(os, "sched_getaffinity"):
        print("Skipped: this benchmark pins processes to cores, which needs Linux.\n")
        return
    cores = sorted(os.sched_getaffinity(0))[-2:]
    quick = options(__doc__).quick
    paths, rows = (256 if quick else 100_000), []
    for count, used, mesh, rounds in [
        (paths, cores[-1:], False, 3),
        (paths, cores, False, 3),
        (paths, cores, True, 3),
        (10 * paths, cores[-1:], False, 1),
    ][:: 2 if quick else 1]:
        script = ENSEMBLE.format(paths=count, mesh=mesh, rounds=rounds)
        (seconds, gigabytes), _ = run(script, used)
        rows.append(
            [str(count), len(used), "yes" if mesh else "no", seconds, gigabytes]
        )
    table(
        "`simulate` on the oscillator with 1000 steps in float64, saving t1 alone.",
        ["paths", "cores", "mesh", "seconds", "peak memory (GB)", "speed-up a path"],
        [[*row, rows[0][3] / row[3] * int(row[0]) / paths] for row in rows],
    )
    table(
        "Seconds from starting Python to a first result, for 4096 paths of 100 steps on "
        "one core, with import and compilation.",
        ["script", "seconds"],
        [
            [name, min(run(script, cores[-1:])[1] for _ in range(1 if quick else 3))]
            for name, script in FIRST_RESULTS.items()
        ],
    )


if __name__ == "__main__":
    main()
