"""Stiff equations: the time to solve Allen-Cahn, and the steps that hard cases need."""

import functools
import math
import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

import diffrax_sig as dsig

from ..harness import best_seconds, cost_at, options, table, timed
from . import _allen_cahn as allen_cahn

TARGET = 1e-3
CELLS = 1024


class Tridiagonal(lx.Tridiagonal):
    """Gives Diffrax's implicit solver the banded solve that it has no argument for."""

    def init(self, operator, options):
        shape, tag = operator.in_structure(), lx.tridiagonal_tag
        return super().init(lx.FunctionLinearOperator(operator.mv, shape, tag), options)


def implicit_euler(linear_solver):
    chord = diffrax.VeryChord(1e-3, 1e-3, linear_solver=linear_solver)
    return diffrax.ImplicitEuler(root_finder=chord)


def end_of(sde, solver, path, steps):
    terms, dt = sde.terms(path, solver), sde.t1 / steps
    solution = diffrax.diffeqsolve(
        terms, solver, 0.0, sde.t1, dt, sde.y0, max_steps=None, throw=False
    )
    return solution.ys[0]


@eqx.filter_jit
def coupled_ends(sde, solver, steps, keys):
    grid = lambda key: dsig.BrownianGrid(
        0, sde.t1, sde.t1 / CELLS, sde.noise_shape, key
    )
    return jax.vmap(lambda key: end_of(sde, solver, grid(key), steps))(keys)


def steps_needed(sde, solver, exact, first):
    """To meet the target, from the errors at the powers of two on either side of it."""
    steps, errors = [], []
    while len(steps) < 2 or (errors[-1] > TARGET and steps[-1] < CELLS):
        steps.append(first << len(steps))
        ends = coupled_ends(sde, solver, np.array(steps[-1]), seeds(len(exact)))
        errors.append(np.sqrt(np.mean((ends - exact) ** 2)))
    return math.ceil(cost_at(TARGET, errors, steps))


def seeds(paths):
    return jax.random.split(jax.random.key(0), paths)


def reference(sde, solver, paths):
    return coupled_ends(sde, solver, np.array(CELLS), seeds(paths))


def seconds_a_step(solve, steps, paths):
    """Of one path; and what the first call takes beyond a later one."""
    first, ends = timed(solve)
    assert np.mean(np.square(ends)) < 4
    seconds = best_seconds(solve, rounds=2)
    return seconds / steps / paths, max(first - seconds, 0)


def in_simulate(sde, solver, steps, paths):
    settings = {"key": 0, "paths": paths, "dt": sde.t1 / steps, "progress": False}
    return seconds_a_step(
        lambda: dsig.simulate(sde, solver, **settings).ys, steps, paths
    )


def on_tree(sde, solver, steps, dt, paths):
    """The first steps, on a tree over the whole span."""
    tree = lambda key: diffrax.VirtualBrownianTree(
        0.0, 1.0, dt / 2, sde.noise_shape, key
    )
    short = eqx.tree_at(lambda x: x.t1, sde, steps * dt)
    solve = jax.jit(jax.vmap(lambda key: end_of(short, solver, tree(key), steps)))
    return seconds_a_step(lambda: solve(seeds(paths)), steps, paths)


def allen_cahn_times(n, paths, checked, quick=False):
    grid, modes, rates = (
        allen_cahn.on_grid(n),
        allen_cahn.in_modes(n),
        allen_cahn.rates(n),
    )
    rows = []

    def record(name, steps, timing):
        rows.append([name, str(steps), steps * timing[0], timing[1]])

    ours = {
        "ExponentialRalston, in modes": (modes, dsig.ExponentialRalston(rates)),
        "ShiftedDIRK, on the grid": (grid, dsig.ShiftedDIRK()),
    }
    for name, (sde, solver) in list(ours.items())[: 2 - quick]:
        exact = reference(sde, solver, checked)
        steps = steps_needed(sde, solver, exact, 32)
        record(name, steps, in_simulate(sde, solver, steps, paths))
    # As few steps as are stable beside the reaction's rate of 10.
    steps = math.ceil((10 - rates.min()) / 2)
    short = allen_cahn.on_grid(n, t1=128 / steps)
    for solver in [dsig.ShiftedEuler(), dsig.ShiftedRalston()][: 2 if n == 64 else 1]:
        name = f"{type(solver).__name__}, on the grid"
        record(name, steps, in_simulate(short, solver, 128, paths))
    if not quick:
        banded, full = implicit_euler(Tridiagonal()), implicit_euler(lx.LU())
        steps = steps_needed(grid, banded, exact, 256)
        name = "diffrax.ImplicitEuler on its tree"
        record(name, steps, on_tree(grid, full, 8, 1 / steps, paths // 16))
        timing = on_tree(grid, banded, 32, 1 / steps, paths // 8)
        record("The same, adapted to solve tridiagonals", steps, timing)
    table(
        f"Allen-Cahn on {n} points, to a root mean square error of {TARGET:g}. An explicit "
        "solver is charged only for the fewest steps that are stable. It and Diffrax's are "
        "timed on their first steps.",
        ["Solver", "Steps", "ms a path", "Relative", "First call, s"],
        [[*x[:2], 1e3 * x[2], x[2] / rows[0][2], x[3]] for x in rows],
    )


def cost_of_a_step(sizes):
    def cost(sde, solver):
        paths = max(8, 2**14 // sde.size)
        return 1e9 * in_simulate(sde, solver, 32, paths)[0] / sde.size

    def row(n):
        exponential = dsig.ExponentialRalston(allen_cahn.rates(n))
        spectral = cost(allen_cahn.in_modes(n), exponential)
        return [str(n), spectral, cost(allen_cahn.on_grid(n), dsig.ShiftedDIRK())]

    table(
        "The cost of a step of Allen-Cahn, in ns a point.",
        ["Points", "ExponentialRalston, with FFTs", "ShiftedDIRK, banded"],
        list(map(row, sizes)),
    )


def van_der_pol(mu, t1):
    drift = lambda t, y, mu: jnp.array([y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])])
    diffusion = lambda t, y, mu: jnp.array([[0.0], [3.0]])
    return dsig.SDE(drift, diffusion, [2, 0], 0, t1, args=mu, stiff=True)


def through_the_jumps(paths):
    equations = {mu: van_der_pol(mu, 6.3) for mu in (1e3, 1e5)}

    def run(mu, tolerance):
        sde, ts = equations[mu], np.linspace(0.9, 6.3, 4)
        limits = {"rtol": tolerance, "atol": tolerance, "max_steps": 2**20}
        return dsig.simulate(sde, key=0, paths=paths, ts=ts, progress=False, **limits)

    rows = []
    for mu in equations:
        exact = run(mu, 1e-4).ys[..., 0]
        for tolerance in (1e-2, 1e-3):
            seconds, result = timed(functools.partial(run, mu, tolerance))
            error = np.sqrt(np.mean((result.ys[..., 0] - exact) ** 2))
            steps = result.accepted_steps.mean(), result.rejected_steps.mean()
            rows.append([mu, tolerance, *steps, f"{error:.1e}", 1e3 * seconds / paths])
    table(
        "Van der Pol with noise 3 until t = 6.3, with `stiff=True`. The error is that of x "
        "at four times, against a tolerance of 1e-4 on the same paths.",
        ["μ", "Tolerance", "Steps", "Rejected", "Error", "ms a path"],
        rows,
    )


def main():
    quick = options(__doc__).quick
    warnings.filterwarnings(
        "ignore", "`ImplicitEuler` is not marked"
    )  # Noise is additive.
    if quick:
        allen_cahn_times(32, 16, 4, quick)
    else:
        allen_cahn_times(64, 512, 128)
        allen_cahn_times(640, 64, 16)
        cost_of_a_step([255, 4095])
        through_the_jumps(64)


if __name__ == "__main__":
    main()
