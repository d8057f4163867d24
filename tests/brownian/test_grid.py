import functools
import itertools

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.signature import join

from ..helpers import (
    assert_close,
    assert_independent_normals,
    assert_mean,
    standardised,
    terms_of,
)


def increments(path, times):
    return [path.evaluate(a, b, use_levy=True) for a, b in itertools.pairwise(times)]


@pytest.mark.parametrize(
    ("dt", "times"),
    [
        (0.25, [0, 0.25, 0.5, 0.75, 1]),
        (0.3, [0, 0.25, 0.3, 0.5, 0.7, 0.75, 1]),
        (0.4, [0, 1 / 3, 0.4, 0.6, 2 / 3, 1]),
        (0.7, [0, 0.3, 0.5, 0.7, 1]),
        (1.5, [0, 1]),
    ],
)
def test_cells_are_independent_and_queries_are_their_product(dt, times):
    path = dsig.BrownianGrid(0, 1, dt, (10_000,), 0)
    cells = increments(path, times)
    np.testing.assert_allclose([cell.dt for cell in cells], np.diff(times), atol=1e-6)
    assert_independent_normals(np.hstack([standardised(cell) for cell in cells]))
    assert_close(functools.reduce(join, cells), increments(path, [0, 1])[0], 2e-6)


def test_swing_of_a_query_whose_midpoint_is_inside_a_cell():
    path = dsig.BrownianGrid(0, 1, 0.3, (20_000,), 0, dsig.SwingLevyArea)
    for x in increments(path, [0, 0.3, 0.75]):
        agreement = 1 / 2 + np.arctan(15**0.5) / np.pi
        assert_mean(x.swing == np.sign(x.K), agreement)


def test_W_does_not_depend_on_levy_area():
    kinds = [
        diffrax.BrownianIncrement,
        diffrax.SpaceTimeTimeLevyArea,
        dsig.SwingLevyArea,
    ]
    first, *others = (
        dsig.BrownianGrid(0, 1, 0.3, (10_000,), 0, kind).evaluate(0.3, 1)
        for kind in kinds
    )
    for other in others:
        assert_close(other, first, 1e-6)


@eqx.filter_jit
def brownian_solve(t0, t1, dt):
    """dy = dW through diffeqsolve, and the path's own increment."""
    path = dsig.BrownianGrid(jnp.minimum(t0, t1), jnp.maximum(t0, t1), dt, (), 0)
    terms = terms_of(lambda t, y, args: 0.0, lambda t, y, args: 1.0, path)
    dt0 = jnp.sign(t1 - t0) * dt
    solution = diffrax.diffeqsolve(terms, diffrax.Euler(), t0, t1, dt0, 0.0)
    return solution.ys[0], path.evaluate(t0, t1)


def test_follows_the_steps_that_diffrax_takes(dtype):
    rng = np.random.default_rng(0)
    cases = [(0, 1, 0.3), (1000, 1001, 1e-3), (0, 1, 0.1), (-3, 2, 7), (0, 1, 0.999)]
    cases += [(2.1, 2.4, (2.4 - 2.1) / n) for n in range(1, 60)]
    for _ in range(300):
        t0, span = rng.choice([0, 1, 100]) * rng.normal(), rng.uniform(0.5, 5)
        steps = rng.choice(
            [rng.integers(1, 300), rng.uniform(1, 300), rng.uniform(1, 4)]
        )
        cases.append((t0, t0 + span, span / steps))
    for t0, t1, dt in cases:
        for ends in ((t0, t1), (t1, t0)):
            solved, exact = brownian_solve(
                *(jnp.asarray(x, dtype) for x in (*ends, dt))
            )
            assert_close(solved, exact, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("times", [(0, 0.05), (0.1, 0.37), (0.1001, 0.2)])
def test_a_time_off_the_grid_points_to_the_tree(times):
    with pytest.raises(eqx.EquinoxRuntimeError, match="BrownianTree"):
        dsig.BrownianGrid(0, 1, 0.1, (10_000,), 0).evaluate(*times)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Euler(),
        diffrax.Heun(),
        diffrax.Midpoint(),
        diffrax.EulerHeun(),
        diffrax.ReversibleHeun(),
        diffrax.ItoMilstein(),
        diffrax.StratonovichMilstein(),
        diffrax.SEA(),
        diffrax.SRA1(),
        diffrax.ShARK(),
        diffrax.GeneralShARK(),
        diffrax.SlowRK(),
        diffrax.SPaRK(),
        diffrax.ALIGN(),
        diffrax.ShOULD(),
        diffrax.QUICSORT(),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_drives_every_sde_solver_of_diffrax(solver):
    """Free underdamped motion has x(1) + v(1) = √2 W(1) when γ = u = 1."""
    path = dsig.BrownianGrid(0, 1, 0.05, (), 3)
    y0 = jnp.zeros(2)
    terms = terms_of(
        lambda t, y, args: jnp.array([y[1], -y[1]]),
        lambda t, y, args: jnp.array([0, 2**0.5]),
        path,
    )
    if isinstance(solver, diffrax.AbstractFosterLangevinSRK):
        y0 = tuple(y0)
        terms = diffrax.MultiTerm(
            diffrax.UnderdampedLangevinDriftTerm(1.0, 1.0, lambda x, args: 0 * x),
            diffrax.UnderdampedLangevinDiffusionTerm(1.0, 1.0, path),
        )
    ys = diffrax.diffeqsolve(terms, solver, 0, 1, 0.1, y0).ys
    assert_close(np.sum(ys), 2**0.5 * path.evaluate(1), 1e-4)
