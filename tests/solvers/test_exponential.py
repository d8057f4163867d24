"""ExponentialRalston against closed forms and other solvers."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import diffrax_sig as dsig

from ..helpers import assert_close, assert_mean, terms_of

slow, float64 = pytest.mark.slow, pytest.mark.float64
OSCILLATOR = np.array([[0, 1, 0], [-900, -3, 0], [50, 0, -200]], np.float32)


def ends(sde, solver, paths=40_000, **options):
    ys = dsig.simulate(sde, solver, key=0, paths=paths, **options).ys
    return jax.tree.map(lambda y: np.float64(y[:, -1]), ys)


def assert_second_moments(ys, expected):
    assert_mean(ys[:, :, None] * ys[:, None, :], expected)


def test_the_stationary_variance_is_exact_and_feeds_a_slow_variable():
    rates = jnp.array([1.0, 10, 1000])
    drift = lambda t, y, args: {"fast": -rates * y["fast"], "slow": y["fast"] ** 2}
    diffusion = lambda t, y, args: {"fast": jnp.sqrt(2 * rates), "slow": 0.0}
    sde = dsig.SDE(drift, diffusion, {"fast": [0, 0, 0], "slow": [0, 0, 0]}, 0, 20)
    solver = dsig.ExponentialRalston({"fast": -rates, "slow": 0.0})
    ys = dsig.simulate(sde, solver, key=0, paths=20_000, dt=1, ts=[8, 20]).ys
    assert_second_moments(ys["fast"][:, 1], np.eye(3))
    assert_mean((ys["slow"][:, 1] - ys["slow"][:, 0]) / 12, 1)


@slow
@pytest.mark.parametrize("A", [OSCILLATOR, np.float32([-1, -30, -2000])], ids=np.ndim)
def test_shared_noise_has_its_stationary_covariance_on_unequal_steps(A):
    matrix, g = np.diag(A) if A.ndim == 1 else A, np.float32([[0.2], [1], [3]])
    sde = dsig.SDE(lambda t, y, a: matrix @ y, lambda t, y, a: g, [0, 0, 0], 0, 9)
    ys = ends(sde, dsig.ExponentialRalston(A), dt=1, ts=[0.3, 8.9, 9])
    assert_second_moments(ys, scipy.linalg.solve_continuous_lyapunov(matrix, -g @ g.T))


@slow
def test_fast_modes_follow_a_diffusion_that_turns():
    A = np.float32([[-400, 100], [-300, -900]])
    g = lambda t: jnp.array([[jnp.cos(t)], [jnp.sin(t)]])
    sde = dsig.SDE(lambda t, y, a: A @ y, lambda t, y, a: g(t), [0, 0], 0, 1)
    ys = ends(sde, dsig.ExponentialRalston(A), dt=0.25)
    column = lambda s: (
        scipy.linalg.expm(np.float64(A) * s) @ [np.cos(1 - s), np.sin(1 - s)]
    )
    expected, _ = scipy.integrate.quad_vec(lambda s: np.outer(*[column(s)] * 2), 0, 0.1)
    assert_second_moments(ys, expected)


@slow
@float64
def test_it_is_shifted_ralston_without_a_linear_part_in_both_directions():
    drift = lambda t, y, args: jnp.sin(y[::-1] + t)
    g = lambda t, y, args: jnp.array([[1.0], [0.5]])
    for t0, t1 in ((0, 1), (1, 0)):
        sde = dsig.SDE(drift, g, [1, 2], t0, t1)
        solvers = dsig.ExponentialRalston(0), dsig.ShiftedRalston()
        assert_close(*(ends(sde, x, paths=4, dt=0.125) for x in solvers), 1e-12)


def _solve(solver, terms, y0, steps, t0=0.0, t1=1.0, **options):
    dt0 = (t1 - t0) / steps
    solution = diffrax.diffeqsolve(terms, solver, t0, t1, dt0, y0, **options)
    return jax.tree.map(lambda y: y[0], solution.ys)


@slow
@float64
def test_an_operator_on_a_pytree_backwards_with_cells_and_a_gradient():
    """On one path a linear equation has one solution, however long the steps are."""
    y0 = {"x": jnp.array(1.0), "v": jnp.array([0.5, -1])}

    def end(rate, steps, cells):
        apply = lambda y: {
            "x": rate * y["x"] - y["v"][0],
            "v": 9 * y["v"][::-1] * signs,
        }
        A = lx.FunctionLinearOperator(apply, jax.eval_shape(lambda: y0))
        g = lambda t, y, args: {"x": jnp.ones(1), "v": jnp.array([[2.0], [0]])}
        path = dsig.BrownianGrid(0, 1, 1 / 8, (1,), 0)
        solver = dsig.ExponentialRalston(A, cells=cells)
        terms = dsig.SDE(lambda t, y, args: apply(y), g, y0, 1, 0).terms(path, solver)
        return _solve(solver, terms, y0, steps, 1.0, 0.0, max_steps=8)["x"]

    signs, rates = (
        jnp.array([1.0, -1]),
        [np.asarray(100.0 + x) for x in (-1e-3, 0, 1e-3)],
    )
    below, fine, above = map(eqx.filter_jit(lambda r: end(r, 8, None)), rates)
    coarse, slope = eqx.filter_jit(jax.value_and_grad(end))(rates[1], 2, 4)
    assert_close(coarse, fine, 1e-7)
    np.testing.assert_allclose(slope, (above - below) / 2e-3, rtol=1e-3)


@slow
@float64
def test_convergence_and_mlmc_couple_a_mode_that_no_step_resolves():
    drift = lambda t, y, args: -1000 * y + jnp.sin(y)
    sde = dsig.SDE(drift, lambda t, y, args: 2000**0.5, 0.0, 0, 1)
    solver = dsig.ExponentialRalston(-1000.0)
    study = dsig.convergence(
        sde, solver, key=0, paths=64, steps=[4, 8], reference=solver
    )
    assert study["ExponentialRalston"].strong_error.max() < 0.01  # The spread is 1.
    result = dsig.mlmc(sde, lambda y: y**2, solver=solver, key=0, rmse=0.01)
    assert abs(result.estimate - 1.0006) < 0.04
    assert result.levels[1].variance < result.levels[0].variance / 100


def test_the_matrix_work_stays_out_of_the_steps_of_a_batch():
    def solve(key):
        path = dsig.BrownianGrid(0, 1, 0.25, (1,), key)
        terms = terms_of(lambda t, y, a: -y, lambda t, y, a: jnp.ones((3, 1)), path)
        return _solve(dsig.ExponentialRalston(OSCILLATOR), terms, jnp.ones(3), 4)

    program = str(
        jax.make_jaxpr(jax.vmap(solve))(jax.random.split(jax.random.key(0), 7))
    )
    assert "f32[3,3]" in program
    assert "f32[7,3,3]" not in program


@pytest.mark.parametrize(
    ("linear", "levy_area", "message"),
    [
        (np.ones(3), diffrax.SpaceTimeTimeLevyArea, "or a 2 × 2 matrix, but got the"),
        (np.ones((2, 3)), diffrax.SpaceTimeTimeLevyArea, "linear must be a number"),
        (-1.0, diffrax.SpaceTimeLevyArea, "needs K from the Brownian path"),
        (np.inf, diffrax.SpaceTimeTimeLevyArea, "linear must be finite"),
        (jnp.sin, diffrax.SpaceTimeTimeLevyArea, "lineax.FunctionLinearOperator"),
    ],
)
def test_refusals(linear, levy_area, message):
    path = dsig.BrownianGrid(0, 1, 0.5, (), 0, levy_area)
    terms = terms_of(lambda t, y, args: -y, lambda t, y, args: jnp.ones(2), path)
    with pytest.raises((TypeError, ValueError), match=message):
        dsig.ExponentialRalston(linear).init(terms, 0.0, 0.5, jnp.ones(2), None)
