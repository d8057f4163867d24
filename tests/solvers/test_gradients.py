"""Derivatives in both modes, against finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig

from ..catalogue import SOLVERS
from ..helpers import assert_close

pytestmark = pytest.mark.float64


def total(tree):
    return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(tree))


def assert_derivatives_match(function):
    """One compiled function gives the value and both derivatives, for a vmap of θ."""

    @jax.jit
    @jax.vmap
    def derivatives(theta):
        value, forward = jax.linearize(function, theta)
        return value, forward(1.0), jax.linear_transpose(forward, theta)(1.0)[0]

    (below, _, above), forward, reverse = derivatives(0.7 + 1e-6 * np.arange(-1, 2))
    difference = (above - below) / 2e-6
    assert abs(difference) > 0.01
    assert_close([forward[1], reverse[1]], [difference] * 2, 1e-7)


def test_the_catalogue_holds_every_solver():
    public = (getattr(dsig, name) for name in dsig.__all__)
    classes = {x for x in public if isinstance(x, type)}
    solvers = {x for x in classes if issubclass(x, diffrax.AbstractSolver)}
    solvers.remove(dsig.AbstractSignatureSolver)
    assert {type(solver) for solver, _ in SOLVERS.values()} == solvers


SLOW = ("DIRK", "ExponentialRalston", "Platen", "SplitEuler", "LogODE", "UBU")


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * x.endswith(SLOW)) for x in SOLVERS],
)
def test_every_solver_on_both_paths_with_an_empty_step(name):
    solver, problem = SOLVERS[name]
    shape, kind = problem(0.7).noise_shape, solver.levy_area
    paths = [dsig.BrownianGrid(0, 1, 0.125, shape, 0, kind)]
    if kind is not dsig.SpaceSpaceLevyArea:
        paths.append(dsig.BrownianTree(0, 1, 0.125, shape, 0, kind))
    ts = jnp.array([0, 0.125, 0.375, 0.375, 0.5])

    def function(theta):
        sde = problem(theta)
        path = Either(jnp.int32(0), paths)
        state = solver.init(sde.terms(path, solver), ts[0], ts[1], sde.y0, sde.args)

        def step(carry, inputs):
            which, t0, t1 = inputs
            terms = sde.terms(Either(which, paths), solver)
            y, _, _, state, _ = solver.step(
                terms, t0, t1, carry[0], sde.args, carry[1], False
            )
            return (y, state), None

        solve = lambda which: jax.lax.scan(
            step, (sde.y0, state), (jnp.full(4, which), ts[:-1], ts[1:])
        )[0][0]
        return total(jax.vmap(solve)(jnp.arange(len(paths))))

    assert_derivatives_match(function)


class Either(diffrax.AbstractBrownianPath):
    """One of several paths, so that a solver compiles once for all of them."""

    which: jax.Array
    paths: list
    t0, t1 = 0.0, 1.0

    @property
    def levy_area(self):
        return self.paths[0].levy_area

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        answers = [path.evaluate(t0, t1, left, use_levy) for path in self.paths]
        return jax.tree.map(lambda *xs: jnp.stack(xs)[self.which], *answers)


def test_fixed_steps_in_batches_with_traced_save_times(backend):
    solver, problem = SOLVERS["SPaRK"]

    def function(theta):
        ts = jnp.array([0, 0.25, 0.6, 1])
        options = {"key": 0, "paths": 5, "batch_size": 2, "backend": backend}
        return total(
            dsig.simulate(problem(theta), solver, dt=0.25, ts=ts, **options).ys
        )

    assert_derivatives_match(function)


@pytest.mark.slow
def test_adaptive_steps(backend):
    """Derivatives hold the steps fixed, so they are chosen from what θ does not move."""
    solver, problem = SOLVERS["SPaRK"]
    norm = lambda error: jnp.abs(jax.tree.leaves(error)[0][0])
    controller = dsig.NoSkipPIController(0, 1e-2, norm=norm)
    options = {"key": 1, "paths": 3, "ts": [0.3, 1], "dt": 0.5, "max_steps": 256}

    def function(theta):
        run = dsig.simulate(
            problem(theta), solver, controller=controller, backend=backend, **options
        )
        # Without a rejection this is NaN, and the test fails.
        return total(run.ys) + jnp.where(run.rejected_steps.any(), 0, jnp.nan)

    assert_derivatives_match(function)
