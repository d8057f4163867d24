"""Small systems as users write them, beside vectorised C and a loop in Numba."""

import ctypes
import functools
import math
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

import diffrax
import numpy as np

import diffrax_sig as dsig

from .._systems import WITH_LIMITS
from ..harness import cost_at, options, table, timed
from . import _numba_euler

STEPS = 100
FLAGS = "-O3 -march=native -ffast-math -funroll-loops"


def simulate(sde, paths, steps=STEPS):
    return dsig.simulate(sde, key=0, paths=paths, dt=1 / steps, progress=False)


def first_coordinates(sde, paths, steps):
    return np.asarray(simulate(sde, paths, steps).ys).reshape(paths, -1)[:, 0]


def in_c(function, paths, steps):
    ends = np.empty(paths)
    function(paths, steps, ctypes.c_void_p(ends.ctypes.data))
    return ends


def load_c(folder, bits):
    """Linked apart, since -ffast-math would make this whole process flush subnormals."""
    source, library = Path(__file__).with_suffix(".c"), Path(folder, f"{bits}.so")
    part = library.with_suffix(".o")
    flags = FLAGS.split() + [f"-mprefer-vector-width={bits}"] * bool(bits)
    subprocess.run(["gcc", "-c", "-fPIC", *flags, source, "-o", part], check=True)
    subprocess.run(["gcc", "-shared", part, "-o", library, "-lmvec", "-lm"], check=True)
    return ctypes.CDLL(str(library))


def check_means(contenders, paths):
    """All of them solve one equation. Euler's bias needs many steps to fall this low."""
    ours, *others = (run(paths, 8192) for run in contenders)
    allowed = 6 * ours.std() / np.sqrt(paths)
    assert all(abs(ends.mean() - ours.mean()) < allowed for ends in others)


def best_seconds(contenders, paths, steps, rounds):
    """Each runs twice in its turn, since the others have pushed it out of the caches."""
    twice = lambda run: min(
        timed(functools.partial(run, paths, steps))[0] for _ in "12"
    )
    return np.min([list(map(twice, contenders)) for _ in range(rounds)], axis=0)


def steps_to(target, sde, solver, counts):
    """The steps that reach a relative strong error, extrapolated at the fitted order."""
    study = dsig.convergence(
        sde, solver, key=0, paths=512, steps=counts, progress=False
    )
    (result,) = study.values()
    size = np.sqrt(np.mean(np.asarray(simulate(sde, 512).ys) ** 2) * sde.size)
    return cost_at(target, result.strong_error / size, result.steps)


def report_limits(libraries, systems, paths, rounds, target=1e-4):
    by_step, by_error, random = [], [], np.random.default_rng(0)
    for name, make in systems.items():
        sde = make()
        contenders = (
            functools.partial(first_coordinates, sde),
            *(functools.partial(in_c, getattr(x, make.__name__)) for x in libraries),
            functools.partial(getattr(_numba_euler, make.__name__), random),
        )
        check_means(contenders, min(paths, 1024))
        seconds = best_seconds(contenders, paths, STEPS, rounds)
        ours, *limits, euler = seconds / paths / STEPS * 1e9
        by_step.append([name, ours, min(limits), ours / min(limits), euler])
        few = math.ceil(steps_to(target, sde, None, [1, 4, 16, 64, 256, 1024]))
        many = round(steps_to(target, sde, diffrax.Euler(), [256, 1024]))
        ours, *limits = best_seconds(contenders[:-1], paths, few, rounds) / paths * 1e6
        euler = euler * many / 1e3
        by_error.append([name, few, ours, min(limits), many, euler, euler / ours])
    table(
        f"Nanoseconds a step and path, for {paths} paths of {STEPS} steps in float64. "
        "`simulate` is called outside jit with its defaults, checks included. The C code, "
        "systems.c, takes the same method and generator over blocks of paths, "
        f"with gcc {FLAGS} and the faster of 256- and 512-bit vectors. The basket's five "
        "assets are correlated, and nothing is declared. Numba runs Euler's method a path "
        "at a time.",
        ["system", "`simulate`", "C", "ratio", "Numba's Euler"],
        by_step,
    )
    table(
        f"Microseconds a path, to a strong error of {target:g} of the state's size. The "
        "steps are read off `convergence`, and C takes as many as we do. Euler's are "
        "extrapolated from 256 and 1024, and its time from the table above.",
        [
            "system",
            "steps",
            "`simulate`",
            "C",
            "Euler's steps",
            "Numba",
            "times faster",
        ],
        by_error,
    )


def main():
    quick = options(__doc__).quick
    if not shutil.which("gcc"):
        print("Skipped: this benchmark needs gcc.\n")
        return
    systems = dict(list(WITH_LIMITS.items())[: 1 if quick else None])
    widths = (256, 512) if platform.machine() == "x86_64" else (None,)
    with tempfile.TemporaryDirectory() as folder:
        libraries = [load_c(folder, bits) for bits in widths]
        report_limits(libraries, systems, *((64, 1) if quick else (8192, 15)))


if __name__ == "__main__":
    main()
