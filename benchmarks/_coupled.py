"""Errors and costs of many solvers at once.

`dsig.convergence` joins the fine cells anew for each solver. Here all solvers share
each coarse increment, which makes the paper's 100,000 paths affordable.
"""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig
from diffrax_sig.brownian._views import OneStep

from .harness import race

BATCH = 2048


def one_step(sde, solver, t0, t1, y, increment):
    terms = sde.terms(OneStep(t0, t1, increment), solver)
    return solver.step(terms, t0, t1, y, sde.args, None, False)[0]


def final_states(
    sde, solvers, counts, *, cells, paths, levy_area=diffrax.SpaceTimeTimeLevyArea
):
    """{name: [count, path, coordinate]} on the paths that `cells` and `paths` fix."""

    def solve(key, steps):
        span = sde.t1 - sde.t0
        path = dsig.BrownianGrid(
            sde.t0, sde.t1, span / cells, sde.noise_shape, key, levy_area
        )

        def advance(k, ys):
            t0, t1 = (sde.t0 + span * j / steps for j in (k, k + 1))
            increment = path.evaluate(t0, t1, use_levy=True)
            return [
                one_step(sde, solver, t0, t1, y, increment)
                for solver, y in zip(solvers.values(), ys, strict=True)
            ]

        ys = jax.lax.fori_loop(0, steps, advance, [sde.y0] * len(solvers))
        return jnp.stack(ys).reshape(len(solvers), -1)

    batch = jax.jit(jax.vmap(solve, (0, None)))
    keys = jax.random.split(jax.random.key(0), paths).reshape(-1, min(paths, BATCH))
    ys = np.array([np.concatenate([batch(part, n) for part in keys]) for n in counts])
    return dict(zip(solvers, np.moveaxis(ys, 2, 0), strict=True))


def differences(sde, solvers, reference, counts, *, cells, **options):
    """The final states of each solver, and those of `reference` in `cells` steps."""
    (exact,) = final_states(sde, {"": reference}, [cells], cells=cells, **options)[""]
    return final_states(sde, solvers, counts, cells=cells, **options), exact


def strong_errors(sde, solvers, reference, counts, **options):
    states, exact = differences(sde, solvers, reference, counts, **options)
    return {name: root_mean_square(ys - exact) for name, ys in states.items()}


def root_mean_square(gaps):
    return np.sqrt(np.mean(np.sum(gaps**2, axis=-1), axis=-1))


def order(counts, errors):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


def step_costs(sde, solvers, *, paths, steps=100):
    """{name: (nanoseconds a step and path, seconds to compile)} of `dsig.simulate`."""
    dt = (sde.t1 - sde.t0) / steps
    # Parameters are passed at run time, as in an eager call, and not folded in.
    arrays, rest = eqx.partition(sde, eqx.is_array)

    def run(solver, key, arrays):
        problem = eqx.combine(arrays, rest)
        return dsig.simulate(problem, solver, key=key, paths=paths, dt=dt).ys

    contenders = {name: functools.partial(run, x) for name, x in solvers.items()}
    timings = race(contenders, jax.random.key(0), arrays)
    return {
        name: (timing.seconds / paths / steps * 1e9, timing.compile_seconds)
        for name, timing in timings.items()
    }
