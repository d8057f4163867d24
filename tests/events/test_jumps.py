"""Jumps at random times."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.events import Jumps

from ..helpers import assert_close, assert_mean
from .equations import MERTON_CALL, call, constant, merton, merton_call, shift

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow
STEPS = [{"dt": 0.1}, pytest.param({"rtol": 1e-3, "atol": 1e-3}, marks=slow)]


def counter(rate, t0=0, t1=1, record=0):
    events = Jumps(rate, shift(1), record)
    return dsig.SDE(constant(0.0), constant(0.0), 0.0, t0, t1, events=events)


@pytest.mark.parametrize("span", [(0, 1), pytest.param((1, 0), marks=slow)])
def test_many_jumps_in_one_step_are_a_poisson_process(span, backend):
    sde = counter(20.0, *span, record=60)
    run = dsig.simulate(sde, key=0, paths=4096, dt=1.0, backend=backend)
    count, times = np.asarray(run.events.count), np.asarray(run.events.times)
    assert np.array_equal(run.ys[:, 0], count)
    assert np.array_equal(np.isfinite(times).sum(axis=1), count)
    assert_mean(np.column_stack([count, (count - 20) ** 2]), 20)
    assert stats.kstest(times[np.isfinite(times)], "uniform").pvalue > 1e-4
    assert stats.kstest(20 * abs(times[:, 1] - times[:, 0]), "expon").pvalue > 1e-4
    # Their times do not depend on the steps.
    finer = dsig.simulate(sde, key=0, paths=4096, dt=0.013, backend=backend)
    np.testing.assert_allclose(finer.events.times[:, :8], times[:, :8], atol=1e-6)


def test_a_rare_jump_is_not_lost_in_float32():
    run = dsig.simulate(counter(1.0, record=30), key=0, paths=64, dt=1.0)
    fine = dsig.simulate(counter(1.0, record=30), key=0, paths=64, dt=1e-6)
    np.testing.assert_allclose(fine.events.times, run.events.times, atol=2e-6)


@pytest.mark.parametrize("steps", STEPS)
def test_mertons_call(steps):
    assert abs(merton_call() - MERTON_CALL) < 1e-7
    run = dsig.simulate(merton(), key=0, paths=2**16, **steps)
    assert_mean(call(run.ys), MERTON_CALL)


@slow
def test_kous_marks():
    def jump(t, y, args, key):
        side, size = jax.random.split(key)
        scale = jnp.where(jax.random.bernoulli(side, 0.3), 1 / 10, -1 / 5)
        return y + scale * jax.random.exponential(size)

    sde = dsig.SDE(constant(0.0), constant(0.2), 0.0, 0, 1, events=Jumps(3.0, jump))
    y = np.asarray(dsig.simulate(sde, key=0, paths=2**17, dt=0.5, backend="native").ys)
    assert_mean(np.exp(y), math.exp(0.02 + 3 * (0.3 * 10 / 9 + 0.7 * 5 / 6 - 1)))


@slow
@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda key: jax.random.gamma(key, 2.5), 2.5),
        (lambda key: jax.random.poisson(key, 3.0).astype(float), 3),
        (lambda key: jax.random.choice(key, jnp.array([1.0, 2.0, 6.0])), 3),
        (lambda key: jax.random.beta(key, 2.0, 6.0), 0.25),
    ],
)
def test_any_law_of_marks(draw, mean):
    events = Jumps(2.0, lambda t, y, args, key: y + draw(key))
    sde = dsig.SDE(constant(0.0), constant(0.0), 0.0, 0, 1, events=events)
    assert_mean(dsig.simulate(sde, key=0, paths=8192, dt=1.0).ys, 2 * mean)


@pytest.mark.parametrize(
    ("rate", "integral", "steps"),
    [
        (lambda t, y, _: 6 * t, 3, {"dt": 0.5}),
        pytest.param(
            lambda t, y, _: jnp.where(t < 0.37, 0.0, 5.0), 3.15, {"dt": 0.5}, marks=slow
        ),
        pytest.param(
            lambda t, y, _: 8 * jnp.sin(300 * t) ** 2,
            4 - math.sin(600) / 150,
            {"rtol": 1e-3, "atol": 1e-3},
            marks=slow,
        ),
    ],
)
def test_a_rate_that_depends_on_time(rate, integral, steps):
    run = dsig.simulate(counter(rate), key=0, paths=2**15, **steps)
    assert_mean(run.events.count, integral)


@pytest.mark.parametrize("steps", [{"dt": 0.02}, STEPS[1]])
def test_hawkes(steps):
    events = Jumps(lambda t, y, _: y, shift(1))
    sde = dsig.SDE(lambda t, y, _: 2 - 2 * y, constant(0.0), 1, 0, 10, events=events)
    assert_mean(dsig.simulate(sde, key=0, paths=2**15, **steps).events.count, 19.00005)


@slow
@pytest.mark.parametrize("steps", [{"dt": 0.05}, {"rtol": 1e-3, "atol": 1e-3}])
def test_a_rate_that_the_noise_drives(steps):
    # By Cameron and Martin, no jump at the rate 2 W² comes with the chance 1/√cosh 2.
    events = Jumps(lambda t, y, _: 2 * y**2, shift(0))
    sde = dsig.SDE(constant(0.0), constant(1.0), 0.0, 0, 1, events=events)
    count = np.asarray(dsig.simulate(sde, key=0, paths=2**18, **steps).events.count)
    assert_mean(np.column_stack([count, count == 0]), [1, math.cosh(2) ** -0.5])


def test_a_reaction_network_is_exact_at_any_step(backend):
    events = {
        "birth": Jumps(10.0, shift(1)),
        "death": Jumps(lambda t, y, _: y, shift(-1)),
    }
    sde = dsig.SDE(constant(0.0), constant(0.0), 0.0, 0, 2, events=events)
    run = dsig.simulate(sde, key=0, paths=8192, dt=2.0, backend=backend)
    y, mean = np.asarray(run.ys[:, 0]), 10 * (1 - math.exp(-2))
    assert np.array_equal(y, run.events["birth"].count - run.events["death"].count)
    assert_mean(np.column_stack([y, (y - mean) ** 2]), mean)


@slow
def test_a_switch_of_regime_on_a_pytree():
    switch = Jumps(
        lambda t, y, _: jnp.where(y["high"] > 0.5, 3.0, 1.0),
        lambda t, y, _, key: y | {"high": 1 - y["high"]},
    )
    noise = lambda t, y, _: {"x": 1 + y["high"], "high": 0.0}
    sde = dsig.SDE(constant(0.0), noise, {"x": 0.0, "high": 0.0}, 0, 1, events=switch)
    ys = dsig.simulate(sde, key=0, paths=2**16, dt=0.5).ys
    assert_mean(ys["high"], (1 - math.exp(-4)) / 4)
    assert_mean(ys["x"] ** 2, 1 + 3 * (1 - (1 - math.exp(-4)) / 4) / 4)


def halving(sigma=None, rate=2.0):
    """Its jump does not commute with the noise, so W at the jump's time counts."""
    jump = lambda t, y, _, key: y / 2 + jax.random.normal(key, dtype=y.dtype)
    events = None if rate is None else Jumps(rate, jump)
    drift = lambda t, y, _: jnp.sin(y) - y / 2
    return dsig.SDE(drift, sigma or constant(1.0), 1.0, 0, 1, events=events)


@slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("sde", "solver", "order"),
    [
        (halving, dsig.ShiftedRalston(), 1.5),
        (halving, diffrax.Euler(), 1.0),
        (lambda: halving(lambda t, y, _: jnp.cos(y)), dsig.HighOrderStrang(), 1.5),
    ],
)
def test_a_solver_keeps_its_strong_order(sde, solver, order):
    study = dsig.convergence(sde(), solver, key=0, paths=256, steps=[64, 128, 256, 512])
    (found,) = study.values()
    assert order - 0.1 < found.strong_order < order + 0.25


@slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("sigma", "options"),
    [
        (None, {}),
        (None, {"quasi": False, "backend": "xla"}),
        (None, {"solver": diffrax.Heun(), "coupling": "antithetic"}),
        (lambda t, y, _: jnp.cos(y), {}),
    ],
)
def test_level_variances_fall_as_without_jumps(sigma, options):
    def fall(rate):
        sizes = {"base_steps": 8, "min_levels": 5, "min_samples": 8192}
        result = dsig.mlmc(
            halving(sigma, rate), jnp.sin, key=0, rmse=1, **sizes, **options
        )
        variances = [x.variance for x in result.levels[1:5]]
        return -np.polyfit(range(4), np.log2(variances), 1)[0]

    assert fall(2.0) > min(fall(None), 3) - 0.3


@pytest.mark.float64
@pytest.mark.parametrize(
    "solver",
    [
        dsig.ShiftedRalston(),
        *(
            pytest.param(x, marks=slow)
            for x in (
                diffrax.Euler(),
                diffrax.ReversibleHeun(),
                diffrax.ShARK(),
                diffrax.HalfSolver(diffrax.Heun()),
                dsig.HighOrderStrang(),
                dsig.HighOrderSplitting(),
                dsig.StrangLogODE(),
                dsig.ShiftedDIRK(),
                dsig.ExponentialRalston(0.0),
                dsig.SRIW1(),
            )
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_key_keeps_its_brownian_path(solver):
    def run(events):
        sde = dsig.SDE(constant(0.5), constant(2.0), [0.0, 1.0], 0, 1, events=events)
        options = {"ts": [0.3, 1.0], "observe": dsig.observe.Noise()}
        return dsig.simulate(sde, solver, key=3, paths=64, dt=0.25, **options)

    plain, jumping = run(None), run(Jumps(5.0, shift(1)))
    assert_close(jumping.observed, plain.observed, 1e-12)
    counts = np.asarray(jumping.events.count, float)[:, None]
    assert_close(jumping.ys[:, 1], plain.ys[:, 1] + counts, 1e-12)


def test_the_noise_before_a_jump_has_its_law():
    # The second coordinate is set to W at the first jump.
    jump = lambda t, y, _, key: jnp.where(y[2] > 0, y, jnp.stack([y[0], y[0], t]))
    noise = constant(np.array([[1.0], [0.0], [0.0]]))
    sde = dsig.SDE(constant(0.0), noise, np.zeros(3), 0, 1, events=Jumps(4.0, jump))
    ys = np.asarray(dsig.simulate(sde, key=0, paths=2**15, dt=1.0).ys[:, 0])
    end, before, t = ys[ys[:, 2] > 0].T
    z = np.column_stack([before / np.sqrt(t), (end - before) / np.sqrt(1 - t)])
    assert_mean(z[:, :, None] * z[:, None], np.eye(2))


@slow
@pytest.mark.parametrize("quasi", [True, False])
def test_estimates_of_mertons_call(quasi, backend):
    options = {"key": 0, "quasi": quasi, "backend": backend}
    mean = dsig.expectation(merton(), call, paths=2**17, dt=0.5, **options)
    assert abs(mean.estimate - MERTON_CALL) < 4.5 * mean.std_error < 0.3
    levels = dsig.mlmc(merton(), call, rmse=0.04, **options)
    assert abs(levels.estimate - MERTON_CALL) < 4 * 0.04


@slow
@pytest.mark.parametrize("solver", [dsig.StrangLogODE(), dsig.SPaRK()])
def test_levels_telescope_with_noise_that_does_not_commute(solver):
    # x is halved at each jump, so E x² settles as 1/(3/4 · rate), and z = ∫ x dW₂.
    noise = lambda t, y, _: jnp.array([[1.0, 0.0], [0.0, y[0]]])
    events = Jumps(4.0, lambda t, y, _, key: y * jnp.array([0.5, 1.0]))
    sde = dsig.SDE(constant(0.0), noise, [0.0, 0.0], 0, 1, events=events)
    found = dsig.mlmc(
        sde, lambda y: y**2, key=0, rmse=1e-3, solver=solver, base_steps=1
    )
    first = (1 - math.exp(-3)) / 3
    assert_close(np.asarray(found.estimate), np.array([first, (1 - first) / 3]), 4e-3)


def test_sobol_points_spread_the_first_jumps(dtype):
    sde, drift = merton(), 0.03 - math.expm1(-0.1 + 0.15**2 / 2)
    for key in range(4):
        run = dsig.simulate(sde, key=key, paths=2**14, dt=1.0, quasi=True)
        logs = np.log(np.asarray(run.ys[:, 0], float) / 100)
        # Independent paths would be off by one standard error.
        assert_mean(run.events.count == 0, math.exp(-1), sigmas=0.05)
        assert_mean(logs, drift - 0.1, sigmas=0.4)


@slow
@pytest.mark.parametrize("quasi", [True, False])
def test_a_key_that_is_used_twice_gives_the_same_draws(quasi, dtype):
    def jump(t, y, args, key):
        first, second = jax.random.normal(key, (2,)), jax.random.normal(key, (5,))
        other = jax.random.normal(jax.random.fold_in(key, 1))
        return y + jnp.stack([*first, first[1] - second[1], second[4], other])

    sde = dsig.SDE(
        constant(0.0), constant(0.0), np.zeros(5), 0, 1, events=Jumps(4.0, jump)
    )
    options = {"key": 0, "paths": 2**13, "dt": 1.0}
    y = np.asarray(dsig.simulate(sde, quasi=quasi, **options).ys[:, 0])
    assert abs(y[:, 2]).max() < 1e-6
    y = np.delete(y, 2, axis=1)
    assert_mean(y[:, :, None] * y[:, None], 4 * np.eye(4))


@slow
def test_sobol_estimates_with_jumps_have_no_bias_and_honest_errors():
    runs = [
        dsig.expectation(merton(), call, key=k, paths=2**12, dt=1.0) for k in range(256)
    ]
    estimates, errors = np.array([(x.estimate, x.std_error) for x in runs]).T
    assert_mean(estimates, MERTON_CALL, bias=1e-3)
    assert_mean((estimates - MERTON_CALL) ** 2 - errors**2, 0)
    assert errors.mean() < 17.7 / 2**6 / 3  # Independent paths would give 17.7/64.
