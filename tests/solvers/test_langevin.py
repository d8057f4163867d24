"""SORT, UBU and their baselines, on Diffrax's underdamped Langevin terms."""

import decimal
import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import diffrax_sig as dsig
from diffrax_sig.brownian import OneStep
from diffrax_sig.observe import Integral, Maximum
from diffrax_sig.stepping._langevin_flow import phi_functions

from ..helpers import assert_close, assert_mean, fitted_order

float64 = pytest.mark.float64


def rippled(x, args):
    return x + jnp.sin(2 * x)


def terms_of(gamma, u, grad_f, path):
    return diffrax.MultiTerm(
        diffrax.UnderdampedLangevinDriftTerm(gamma, u, grad_f),
        diffrax.UnderdampedLangevinDiffusionTerm(gamma, u, path),
    )


def one_step(solver, terms, h, y0):
    state = solver.init(terms, 0.0, h, y0, None)
    return solver.step(terms, 0.0, h, y0, None, state, False)[:2]


def test_coefficients_are_accurate_at_any_friction(dtype):
    def exact(z, k):
        with decimal.localcontext(prec=150):
            z = decimal.Decimal(float(z))
            if not z:
                return 1 / math.factorial(k)
            head = sum((-z) ** j / math.factorial(j) for j in range(k))
            return float(((-z).exp() - head) / (-z) ** k)

    z = np.array([0, -0.5, -3, 1.999, 2.001, *np.logspace(-9, 2, 45)], dtype)
    phis = jax.jit(phi_functions, static_argnums=1)(z, 4)
    info = np.finfo(dtype)
    for k, phi in enumerate(phis):
        expected = [exact(x, k) for x in z]
        np.testing.assert_allclose(phi, expected, rtol=16 * info.eps, atol=info.tiny)


def test_sort_is_the_published_formula_from_no_friction_to_very_much(dtype):
    h, u = 0.25, 0.5
    gamma = np.array([0, 1e-6, 1e-2, 1, 8, 400], dtype)
    x, v = np.random.default_rng(0).normal(size=(2, 6)).astype(dtype)
    path = dsig.BrownianGrid(0.0, h, h, (6,), 0)
    # A compiler rounds the normals of a constant key its own way.
    step = lambda y, w: one_step(dsig.SORT(), terms_of(gamma, u, rippled, w), h, y)
    actual, _ = eqx.filter_jit(step)((x, v), path)

    noise = path.evaluate(0.0, h, use_levy=True)
    gamma, x, v = (np.float64(a) for a in (gamma, x, v))
    W, H, K = (
        np.sqrt(2 * gamma * u) * np.float64(a) for a in (noise.W, noise.H, noise.K)
    )
    a = lambda x: -u * (x + np.sin(2 * x))
    e = lambda t: np.exp(-gamma * t)
    p = lambda t: t * special.exprel(-gamma * t)
    q = lambda t: t * t / 2 * special.hyp1f1(1, 3, -gamma * t)
    V, B = v + H + 6 * K, (W - 12 * K) / h
    middle = x + p(h / 2) * V + q(h / 2) * (a(x) + B)
    end = x + p(h) * V + q(h) * (a(x) / 3 + 2 * a(middle) / 3 + B)
    kicks = h / 6 * (e(h) * a(x) + 4 * e(h / 2) * a(middle) + a(end))
    expected = end, e(h) * V + kicks + p(h) * B - H + 6 * K
    assert actual[0].dtype == actual[1].dtype == dtype
    assert_close(actual, expected, 50 * np.finfo(dtype).eps)


@pytest.mark.slow
@float64
def test_orders_against_diffrax():
    orders = {
        dsig.SORT(): 3,
        dsig.UBU(): 2,
        dsig.baselines.ExponentialEuler(): 1,
    }
    sde = dsig.LangevinSDE(rippled, [0.5, -1], 0, 2, v0=[1, 0], gamma=2.0, u=0.7)
    study = dsig.convergence(
        sde,
        list(orders),
        key=0,
        paths=128,
        steps=[16, 32, 64],
        reference=diffrax.QUICSORT(),
        refinement=8,
    )
    for result, order in zip(study.values(), orders.values(), strict=True):
        assert result.strong_order == pytest.approx(order, abs=0.15)


@float64
@pytest.mark.slow
def test_orders_of_the_methods_that_look_inside_a_step():
    keys, steps = jax.random.split(jax.random.key(0), 128), [16, 32, 64, 128]

    def positions(solver_of, steps):
        def solve(key, steps):
            path = dsig.BrownianGrid(0.0, 2.0, 2 / 256, (2,), key)
            terms, y0 = terms_of(2.0, 0.7, rippled, path), (jnp.ones(2), jnp.zeros(2))
            solution = diffrax.diffeqsolve(terms, solver_of(key), 0, 2, 2 / steps, y0)
            return solution.ys[0][0]

        solve = jax.jit(jax.vmap(solve, (0, None)))
        return [solve(keys, float(n)) for n in steps]

    def errors(solver_of):
        return [np.sqrt(np.mean((x - exact) ** 2)) for x in positions(solver_of, steps)]

    [exact] = positions(lambda key: dsig.SORT(), [256])
    # Each path takes its own instants, or the error would be that of one draw of them.
    midpoint = errors(dsig.baselines.RandomizedMidpoint)
    assert fitted_order(steps, midpoint) == pytest.approx(1.5, abs=0.15)
    obabo = errors(lambda key: dsig.baselines.OBABO())
    assert fitted_order(steps, obabo) == pytest.approx(1, abs=0.15)


def test_randomized_midpoint_takes_a_uniform_instant_of_one_of_a_steps_halves():
    @jax.jit
    def instants(h):
        # With unit speed and no force or noise, the gradients are taken at x = t.
        def record(x, args):
            jax.debug.callback(times.append, x, ordered=True)
            return 0 * x

        terms = terms_of(0.0, 1.0, record, dsig.BrownianGrid(0.0, 1.0, h, (), 0))
        solver, y0 = dsig.baselines.RandomizedMidpoint(3), (jnp.zeros(()), jnp.ones(()))
        diffrax.diffeqsolve(terms, solver, 0.0, 1.0, h, y0)

    times = []
    instants(1 / 256), instants(1 / 512), jax.effects_barrier()
    inside = np.array([t for t in map(float, times) if t * 512 % 1])
    coarse, fine = inside[:256], inside[256:].reshape(256, 2)
    assert np.abs(fine - coarse[:, None]).min(axis=1).max() < 1e-6
    assert stats.kstest(coarse * 256 % 1, "uniform").pvalue > 1e-3


@float64
@pytest.mark.slow
def test_pytrees_with_coefficients_by_leaf_and_args_match_the_flat_problem():
    def flat(x, stiffness):
        return stiffness * x + jnp.sin(x.sum())

    def nested(x, stiffness):
        gradient = flat(jnp.append(x["a"], x["b"]), stiffness)
        return {"a": gradient[:2], "b": gradient[2]}

    def final(*problem, **coefficients):
        sde = dsig.LangevinSDE(*problem, 0, 1, args=2.0, **coefficients)
        return dsig.simulate(sde, key=0, paths=3, dt=1 / 8).ys

    x, v = final(
        nested,
        {"a": [1.0, 2.0], "b": 3.0},
        gamma={"a": [0.0, 2.0], "b": 0.5},
        u={"a": 3.0, "b": 0.25},
    )
    expected = final(flat, [1, 2, 3], gamma=[0, 2, 0.5], u=[3, 3, 0.25])
    joined = tuple(np.append(y["a"], y["b"][..., None], axis=-1) for y in (x, v))
    assert_close(joined, expected, 1e-12)


@float64
def test_sort_takes_two_gradients_a_step():
    calls = []

    def counted(x, args):
        jax.debug.callback(lambda x: calls.append(x), x)
        return x

    terms = terms_of(1.0, 1.0, counted, dsig.BrownianGrid(0.0, 1.0, 0.1, (), 0))
    diffrax.diffeqsolve(terms, dsig.SORT(), 0, 1, 0.1, (jnp.ones(()), jnp.zeros(())))
    jax.effects_barrier()
    assert len(calls) == 2 * 10 + 1


@float64
def test_sort_comes_back_to_its_start_at_third_order():
    @jax.jit
    def gap(steps):
        path = dsig.BrownianGrid(0.0, 1.0, 1 / steps, (256,), 0)
        terms, y0 = terms_of(1.0, 1.0, rippled, path), (jnp.ones(256), jnp.zeros(256))
        x, v = diffrax.diffeqsolve(terms, dsig.SORT(), 0, 1, 1 / steps, y0).ys
        x, v = diffrax.diffeqsolve(
            terms, dsig.SORT(), 1, 0, -1 / steps, (x[0], v[0])
        ).ys
        return jnp.sqrt(jnp.mean((x - 1) ** 2 + v**2))

    steps = [8.0, 16.0, 32.0]
    assert fitted_order(steps, list(map(gap, steps))) > 2.8


@float64
@pytest.mark.slow
def test_the_error_estimate_has_its_stated_order_and_steers_adaptive_steps():
    @jax.jit
    def estimate(h):
        terms = terms_of(2.0, 1.0, rippled, dsig.BrownianGrid(0.0, h, h, (512,), 0))
        _, error = one_step(dsig.SORT(), terms, h, (jnp.ones(512), jnp.ones(512)))
        return jnp.linalg.norm(jnp.stack(error))

    steps = 2.0 ** np.arange(9, 13)
    order = fitted_order(steps, [estimate(1 / n) for n in steps])
    assert order == pytest.approx(dsig.SORT().error_order(None), abs=0.1)

    sde = dsig.LangevinSDE(rippled, [0.5, -1], 0, 2, gamma=2.0)
    tolerances = np.array([1e-3, 1e-5])
    study = dsig.convergence(sde, dsig.SORT(), key=0, paths=32, tolerances=tolerances)
    assert np.all(study["SORT"].strong_error < 3 * tolerances)
    assert study["SORT"].strong_order > 2.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": -1.0}, "gamma must be non-negative"),
        ({"kT": -1.0}, "kT must be non-negative"),
        ({"u": 0}, "u must be positive"),
        ({"gamma": [1.0, 2.0]}, "gamma must be a number, or hold"),
        ({"v0": np.zeros(2)}, "v0 must have x0's shape"),
        ({"t1": -1}, "t1 must be after t0"),
        ({"grad_f": lambda x, args: x.sum()}, "pass the potential's gradient"),
        ({"grad_f": None}, "grad_f must be a function"),
    ],
)
def test_bad_problems_are_refused(options, message):
    good = {"grad_f": rippled, "x0": np.ones(3), "t0": 0, "t1": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        dsig.LangevinSDE(**good | options)


def test_bad_terms_are_refused():
    path = dsig.BrownianGrid(0.0, 1.0, 0.5, (3,), 0)
    coarse = dsig.BrownianGrid(0.0, 1.0, 0.5, (3,), 0, diffrax.SpaceTimeLevyArea)
    good, y0 = terms_of(1.0, 1.0, rippled, path), (jnp.ones(3), jnp.ones(3))
    mixed = diffrax.MultiTerm(good.terms[0], terms_of(2.0, 1.0, rippled, path).terms[1])
    for terms, start, message in [
        (terms_of(1.0, 1.0, rippled, coarse), y0, "levy_area"),
        (terms_of(-1.0, 1.0, rippled, path), y0, "gamma must be non-negative"),
        (mixed, y0, "the same gamma and u"),
        (good, y0[0], r"needs y0 = \(x, v\)"),
        (diffrax.ODETerm(lambda t, y, args: y), y0, "Langevin dynamics alone"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsig.SORT().init(terms, 0.0, 0.5, start, None)


@float64
def test_the_models_are_the_densities_that_they_name():
    rng = np.random.default_rng(0)
    points, features = rng.normal(size=(5, 4)), rng.normal(size=(30, 4))
    x, y = points[:, :1], points[:, 1:]
    expected = stats.norm.logpdf(x[:, 0], 0, 3)
    expected += stats.norm.logpdf(y, 0, np.exp(x / 2)).sum(axis=1)
    assert np.ptp(jax.vmap(dsig.models.funnel)(points) - expected) < 1e-12

    labels = rng.integers(2, size=30)
    expected = stats.bernoulli.logpmf(labels, special.expit(points @ features.T))
    expected = expected.sum(axis=1) + stats.norm.logpdf(points, 0, 10**0.5).sum(axis=1)
    for coded in (labels, 2 * labels - 1):
        logdensity = dsig.models.logistic_regression(features, coded)
        assert np.ptp(jax.vmap(logdensity)(points) - expected) < 1e-12
    with pytest.raises(ValueError, match="labels must be"):
        dsig.models.logistic_regression(features, labels + 1)


def test_adaptive_steps_resolve_the_friction_where_there_is_no_force():
    sde = dsig.LangevinSDE(lambda x, args: 0 * x, 0.0, 0, 100)
    v = dsig.simulate(sde, key=0, paths=512, atol=1e-2).ys[1]
    assert np.mean(np.square(v)) == pytest.approx(1, abs=4.5 * np.sqrt(2 / 512))


@pytest.mark.slow
@float64
@pytest.mark.parametrize(
    "sde",
    [
        lambda: dsig.LangevinSDE(rippled, [0.5, -1], 0, 2, gamma=2.0, u=0.7, kT=0.5),
        lambda: dsig.LangevinSDE(
            lambda x, _: x**3 - x[::-1], [1, 0], 0, 1, gamma=[1, 3], kT=[2, 1]
        ),
    ],
    ids=["rippled", "coupled"],
)
def test_baoab_has_strong_order_one(sde):
    options = {"steps": [64, 128, 256], "reference": dsig.SORT(), "refinement": 4}
    study = dsig.convergence(sde(), dsig.BAOAB(), key=0, paths=256, **options)
    assert study["BAOAB"].strong_order == pytest.approx(1, abs=0.1)


@float64
def test_baoab_has_weak_order_two_on_the_oscillator():
    # The step is linear, so the moments follow from its matrix with no sampling.
    drift = np.array([[0, 1], [-2.0, -0.5]])
    stationary, flow = np.diag([0.5, 1]), linalg.expm(drift)
    errors, steps = [], [8, 16, 32]
    for n in steps:
        step, noise = baoab_matrices(1 / n, 2.0, 0.5, 1.0)
        powers = [np.linalg.matrix_power(step, k) for k in range(n + 1)]
        covariance = sum(x @ noise @ x.T for x in powers[:-1])
        exact = stationary - flow @ stationary @ flow.T
        errors.append([linalg.norm(powers[-1] - flow), linalg.norm(covariance - exact)])
    assert_close(fitted_order(steps, errors), np.array([2, 2]), 0.05)


@jax.jit
def baoab_matrices(h, stiffness, gamma, kT):
    """Of a step on the oscillator: its matrix, and the covariance of its noise."""

    def step(y, W):
        sde = dsig.LangevinSDE(
            lambda x, _: stiffness * x, 0.0, 0, 1, gamma=gamma, kT=kT
        )
        terms = sde.terms(OneStep(0.0, h, diffrax.BrownianIncrement(h, W)))
        return jnp.stack(one_step(dsig.BAOAB(), terms, h, tuple(y))[0])

    matrix, column = jax.jacfwd(step, (0, 1))(jnp.zeros(2), 0.0)
    return matrix, h * jnp.outer(column, column)


@float64
@pytest.mark.parametrize("gamma", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("h", [0.1, 0.95])
def test_baoab_has_the_exact_law_of_the_oscillators_position(h, gamma):
    covariance = linalg.solve_discrete_lyapunov(*baoab_matrices(h, 4.0, gamma, 3.0))
    assert_close(covariance, np.diag([3 / 4, 3 * (1 - h * h)]), 1e-9)


@pytest.mark.slow
@float64
def test_baoab_takes_one_gradient_a_step():
    calls = []

    def counted(x, args):
        jax.debug.callback(lambda x: calls.append(x), x)
        return x

    terms = terms_of(1.0, 1.0, counted, dsig.BrownianGrid(0.0, 1.0, 0.1, (), 0))
    diffrax.diffeqsolve(terms, dsig.BAOAB(), 0, 1, 0.1, (jnp.ones(()), jnp.zeros(())))
    jax.effects_barrier()
    assert len(calls) == 10 + 1


@pytest.mark.parametrize(
    "solver",
    [
        dsig.BAOAB(),
        dsig.ShiftedRalston(),
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (
                dsig.SORT(),
                dsig.UBU(),
                dsig.LogODE(),
                diffrax.ALIGN(),
                diffrax.ShOULD(),
                diffrax.QUICSORT(),
                diffrax.Heun(),
            )
        ),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_each_coordinate_has_its_temperature(solver):
    kT, u = np.array([0.25, 3, 0], np.float32), 0.5
    sde = dsig.LangevinSDE(lambda x, _: 2 * x, np.zeros(3), 0, 16, u=u, kT=kT)
    x, v = dsig.simulate(sde, solver, key=0, paths=4096, dt=0.05).ys
    assert_mean(x**2, kT / 2)
    assert_mean(v**2, u * kT)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.QUICSORT(), dsig.ShiftedRalston()])
def test_the_temperature_can_be_traced_and_differentiated(solver):
    def energy(kT):
        sde = dsig.LangevinSDE(lambda x, _: x, 0.0, 0, 2, kT=kT)
        run = dsig.simulate(sde, solver, key=0, paths=64, dt=0.1)
        return jnp.mean(run.ys[0] ** 2)

    # From rest, the paths of a linear equation scale with sqrt(kT).
    kT = jnp.array([0.5, 2.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(energy)))(kT)
    assert_close((values / kT, slopes), (np.full(2, energy(1.0)),) * 2, 1e-5)


@pytest.mark.slow
@float64
def test_observers_and_adaptive_steps_see_the_temperature():
    def run(kT):
        sde = dsig.LangevinSDE(lambda x, _: x, 0.0, 0, 2, kT=kT)
        observe = [x(lambda t, y, _: y[1]) for x in (Integral, Maximum)]
        run = dsig.simulate(sde, key=0, paths=16, atol=1e-3 * kT**0.5, observe=observe)
        return jax.tree.map(lambda x: x / kT**0.5, (run.ys, run.observed))

    assert_close(run(4.0), run(1.0), 1e-9)


def test_an_equation_from_before_the_temperature_opens():
    sde = dsig.LangevinSDE(rippled, 1.0, 0, 1)
    old = object.__new__(dsig.LangevinSDE)
    old.__setstate__({name: x for name, x in vars(sde).items() if name != "kT"})
    ends = [dsig.simulate(x, key=0, paths=4, dt=0.25).ys for x in (old, sde)]
    assert_close(*ends, 1e-6)
