"""What an adaptive step costs, in values and in gradients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig

from ..harness import best_seconds, options, race, table, timed


def double_well():
    def drift(t, y, args):
        x, v = y
        return jnp.array([v, 4 * x * (1 - x * x) - v])

    return dsig.SDE(drift, lambda t, y, args: jnp.array([0.0, 2.0]), [1.0, 0.0], 0, 4)


# Each equation with its tolerance, and the shortest step if it needs one.
CASES = {
    "oscillator": (dsig.models.oscillator, 1e-3, None),
    "double well": (double_well, 1e-2, None),
    "Lorenz": (dsig.models.lorenz, 1e-2, None),
    "SABR": (dsig.models.sabr, 3e-2, 2.0**-12),
}


def solve(sde, paths, tolerance, dtmin):
    control = {"rtol": tolerance, "atol": tolerance, "dtmin": dtmin}
    return dsig.simulate(sde, key=0, paths=paths, progress=False, **control)


def measure(make, tolerance, dtmin, paths):
    sde = make()
    first, run = timed(lambda: solve(sde, paths, tolerance, dtmin))
    kept, rejected = run.accepted_steps.mean(), run.rejected_steps.mean()
    cost = lambda n: best_seconds(lambda: solve(sde, n, tolerance, dtmin)) / n / kept
    dt = (sde.t1 - sde.t0) / 128
    options = {"key": 0, "paths": paths, "dt": dt, "throw": False, "progress": False}
    solver = sde.default_solver(adaptive=True)
    fixed = best_seconds(lambda: dsig.simulate(sde, solver, **options)) / paths / 128
    costs = 1e9 * np.array([cost(paths), cost(10 * paths), fixed])

    def value(y0):
        started = eqx.tree_at(lambda x: x.y0, sde, y0)
        return jnp.sin(solve(started, paths, tolerance, dtmin).ys).mean()

    timings = race({"value": value, "gradient": jax.value_and_grad(value)}, sde.y0)
    ratio = timings["gradient"].seconds / timings["value"].seconds
    return [tolerance, kept, rejected, *costs, ratio, first]


def main():
    quick = options(__doc__).quick
    paths, cases = (16, list(CASES)[:1]) if quick else (2048, CASES)
    table(
        f"`simulate` with rtol = atol and solver=None, for {paths} paths in float64. "
        "Times are in nanoseconds an accepted step and path. The double well has a "
        "position and a noisy velocity, and SABR has dtmin = 2⁻¹². The gradient is by y0 "
        "in reverse mode, and includes the value.",
        [
            "equation",
            "tolerance",
            "accepted",
            "rejected",
            "ns",
            "with 10 times the paths",
            "a fixed step",
            "gradient over value",
            "first call (s)",
        ],
        [[name, *measure(*CASES[name], paths)] for name in cases],
    )


if __name__ == "__main__":
    main()
