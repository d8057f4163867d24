"""The solvers for each structure of noise, on SDEs that the paper does not use."""

import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from .._coupled import order, step_costs, strong_errors
from ..harness import cost_at, options, table


def bilinear():
    """Additive noise, and a drift whose curvature lies off the diagonal."""

    def drift(t, y, args):
        u, v, w = y
        return jnp.stack([v * w - u, -u * w - v, u * v / 2 - w]) / 2

    return dsig.SDE(drift, lambda t, y, args: 1.0, [1.0, 0.5, -0.5], 0, 1)


def seasonal():
    """One noise, with both fields depending on time."""
    drift = lambda t, y, args: jnp.sin(3 * t) - y
    diffusion = lambda t, y, args: (1 + t) * jnp.sqrt(1 + y * y) / 3
    return dsig.SDE(drift, diffusion, 0.5, 0, 1)


def spiral():
    """Three commuting noises: a rotation, a scaling of the plane and one of the axis."""

    def drift(t, y, args):
        u, v, w = y
        return jnp.stack([jnp.sin(w) - u, jnp.cos(u) - v, jnp.tanh(u + v) - w])

    def diffusion(t, y, args):
        u, v, w = y
        return jnp.array([[-v, u, 0], [u, v, 0], [0, 0, jnp.sqrt(1 + w * w)]]) / 2

    return dsig.SDE(drift, diffusion, [1.0, 0.0, 0.5], 0, 1, commutative=True)


def ring(m):
    """Species that compete with their neighbours, each with a noise of its own."""
    drift = lambda t, y, args: y * (1 - y / 2 - jnp.roll(y, 1) / 2)
    return dsig.SDE(drift, lambda t, y, args: y / 2, np.linspace(0.5, 1.5, m), 0, 1)


def linear(m):
    """Four coordinates under m random matrices, which do not commute."""
    B = np.random.default_rng(0).normal(size=(4, m, 4)) / np.sqrt(8 * m)
    diffusion = lambda t, y, args: args @ y
    drift = lambda t, y, args: -y / 4
    return dsig.SDE(drift, diffusion, np.ones(4) / 2, 0, 1, args=jnp.asarray(B))


def compare(sde, solvers, reference, counts, target, paths, **grid):
    """A row for each solver. The default's is starred."""
    cells = 16 * counts[-1]
    errors = strong_errors(
        sde, solvers, reference, counts, cells=cells, paths=paths, **grid
    )
    costs = step_costs(sde, solvers, paths=paths, steps=32)
    default = sde.default_solver(adaptive=False)
    for name, solver in solvers.items():
        cost, compiling = costs[name]
        steps = cost_at(target, errors[name], counts)
        label = name + (" ★" if solver == default else "")
        fit = f"{order(counts, errors[name]):.2f}"
        yield [label, fit, errors[name][-1], cost, steps * cost / 1e3, compiling]


def header(counts):
    error = f"error at {counts[-1]} steps"
    return ["SDE", "solver", "order", error, "ns a step", "µs a path", "compile (s)"]


def commutative(quick):
    both = {"LogODE": dsig.LogODE(), "HighOrderStrang": dsig.HighOrderStrang()}
    additive = {
        "ShiftedRalston": dsig.ShiftedRalston(),
        "HighOrderSplitting": dsig.HighOrderSplitting(),
        "LogODE": dsig.LogODE(),
    }
    problems = {
        "scalar, time-dependent": (seasonal(), both | {"SPaRK": dsig.SPaRK()}),
        "additive, 3 coupled": (bilinear(), additive),
        "3 commuting noises": (spiral(), both),
        "diagonal, 16 coupled": (ring(16), both),
    }
    counts, paths = ([8, 16], 128) if quick else ([16, 32, 64, 128], 1024)
    rows = []
    for name, (sde, solvers) in list(problems.items())[: 1 if quick else None]:
        results = compare(sde, solvers, dsig.HighOrderStrang(), counts, 1e-4, paths)
        rows += [[name, *row] for row in results]
    table(
        f"Commutative noise on [0, 1], in float64: strong errors over {paths} paths "
        f"with {counts[0]} to {counts[-1]} steps, against HighOrderStrang on "
        "a grid 16 times finer, and the time that a path takes to an error of 1e-4, "
        "extrapolated where needed. "
        "★ marks the choice of `solver=None`.",
        header(counts),
        rows,
    )


def general(quick):
    solvers = {"StrangLogODE": dsig.StrangLogODE(), "SPaRK": dsig.SPaRK()}
    counts, paths = ([4, 8], 128) if quick else ([4, 8, 16, 32], 1024)
    rows = []
    for m in (2,) if quick else (2, 8):
        results = compare(
            linear(m),
            solvers,
            dsig.StrangLogODE(),
            counts,
            1e-2,
            paths,
            levy_area=dsig.SpaceSpaceLevyArea,
        )
        rows += [[f"{m} noises", *row] for row in results]
    table(
        "Linear SDEs in four dimensions whose noises do not commute: strong errors "
        f"over {paths} paths with {counts[0]} to {counts[-1]} steps, against "
        "StrangLogODE on the same grid 16 times finer, and the time that a path takes "
        "to an error of 1e-2, extrapolated where needed.",
        header(counts),
        rows,
    )


def main():
    quick = options(__doc__).quick
    commutative(quick)
    general(quick)


if __name__ == "__main__":
    main()
