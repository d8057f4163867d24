"""`expectation`, on equations whose expectations are known."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import diffrax_sig as dsig

from ..helpers import assert_close, assert_mean
from .test_mlmc import EULER, black_scholes, call, gbm

OU = dsig.SDE(lambda t, y, args: -y, lambda t, y, args: 1.0, 1.0, 0, 1)


def digital(y):
    return y > 1


def digital_price(sigma=0.2, y0=1.0):
    return scipy.stats.norm.cdf((np.log(y0) + 0.05) / sigma - sigma / 2)


@pytest.mark.slow
def test_the_standard_error_is_the_true_one_and_far_below_that_of_independent_paths():
    def run(key, paths=4096, quasi=True):
        return dsig.expectation(gbm(), call, key=key, paths=paths, dt=0.25, quasi=quasi)

    for paths, gain in [(4096, 10), (3001, 6)]:
        runs = [run(key, paths) for key in range(100)]
        errors = np.array([x.estimate for x in runs]) - black_scholes()
        reported = np.sqrt(np.mean([np.square(x.std_error) for x in runs]))
        assert 0.75 < np.sqrt(np.mean(errors**2)) / reported < 1.25
        assert reported < 0.155 / paths**0.5 / gain


@pytest.mark.parametrize("paths", [1, 1500])
def test_independent_paths_are_those_of_simulate(paths):
    options = {"key": 3, "paths": paths, "dt": 0.3, "ts": [0, 0.45, 1]}
    payoff = lambda y: {"y": y + 1e3, "powers": jnp.stack([y, y * y])}
    result = dsig.expectation(OU, payoff, EULER, quasi=False, **options)
    y = np.asarray(dsig.simulate(OU, EULER, **options).ys, np.float64)
    assert_close(result.estimate["y"], y.mean(0) + 1e3, 2e-4)
    assert_close(result.estimate["powers"], np.stack([y, y * y], -1).mean(0), 1e-6)
    error = y.std(0, ddof=1) / paths**0.5 if paths > 1 else np.full(3, np.inf)
    assert_close(result.std_error["y"], error, 1e-5)


def test_moments_over_uneven_times_under_jit():
    moments = lambda y: [y, y * y]
    run = lambda ts: dsig.expectation(OU, moments, key=0, paths=2**14, dt=1 / 30, ts=ts)
    ts = np.array([0, 0.013, 0.5, 0.5, 0.77], np.float32)
    result = jax.jit(run)(ts)
    exact = np.stack([np.exp(-ts), (1 + np.exp(-2 * ts)) / 2], axis=1)
    assert np.all(abs(result.estimate - exact) < 5 * result.std_error + 2e-4)
    assert result.std_error.max() < 2e-3


def test_gradients_of_a_call_and_a_digital_under_vmap():
    def prices(sigma):
        payoff = lambda y: [call(y), digital(y)]
        sde = gbm(sigma=sigma)
        return dsig.expectation(sde, payoff, key=0, paths=2**16, dt=0.5).estimate

    sigmas = np.array([0.2, 0.4])
    exact = lambda x: np.stack([black_scholes(sigma=x), digital_price(x)], axis=1)
    slopes = (exact(sigmas + 1e-6) - exact(sigmas - 1e-6)) / 2e-6
    got = jax.jit(jax.vmap(jax.jacrev(prices)))(np.float32(sigmas))
    np.testing.assert_allclose(got, slopes, rtol=0.01)


def test_a_derivative_that_misses_a_jump_is_flagged():
    def price(strike):
        payoff = lambda y: y > strike
        return dsig.expectation(OU, payoff, EULER, key=0, paths=16, dt=1).estimate

    with pytest.warns(RuntimeWarning, match="may be wrong"):
        jax.eval_shape(jax.grad(price), 1.0)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths_even_in_a_gradient():
    def held(paths):
        price = lambda x: dsig.expectation(
            gbm(sigma=x), call, key=0, paths=paths, dt=0.1
        )
        compiled = jax.jit(jax.grad(lambda x: price(x).estimate)).lower(0.2).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert held(2**24) < 1.2 * held(2**12)


def test_failures_and_bad_input():
    run = lambda sde=OU, payoff=jnp.sqrt, solver=EULER, **options: dsig.expectation(
        sde, payoff, solver, **{"key": 0, "paths": 64, "dt": 1, **options}
    )
    with pytest.raises(RuntimeError, match="infinite or NaN"):
        run()
    assert np.isnan(run(throw=False).estimate)
    for options, error, message in [
        ({"paths": 0}, ValueError, "paths must be"),
        ({"dt": 0}, ValueError, "dt must be positive"),
        ({"ts": [2]}, ValueError, "ts must lie"),
        ({"payoff": 1}, TypeError, "payoff must be a function"),
        ({"payoff": lambda y: "y"}, TypeError, "payoff must return"),
        ({"payoff": lambda y: jnp.full(10**9, y)}, ValueError, "numbers at once"),
        ({"solver": diffrax.Euler}, TypeError, r"write Euler\(\)"),
    ]:
        with pytest.raises(error, match=message):
            run(**options)


@pytest.mark.slow
def test_a_run_that_was_eager_may_be_traced_through_what_its_payoff_reads():
    held = {"scale": 1.0}
    payoff = lambda y: held["scale"] * y

    def mean(scale):
        held["scale"] = scale
        return dsig.expectation(OU, payoff, EULER, key=0, paths=16, dt=0.5).estimate

    eager = float(mean(1.0))
    assert jax.grad(mean)(2.0) == pytest.approx(eager, rel=1e-5)
    assert jax.jit(lambda: mean(1.0))() == pytest.approx(eager, rel=1e-5)


@pytest.mark.parametrize(
    "observe",
    [
        dsig.observe.Integral(lambda t, y, args: jnp.where(y > 0, 1.0, 0.0)),
        pytest.param(
            dsig.observe.At([1], lambda t, y, args: y > 0), marks=pytest.mark.slow
        ),
    ],
)
def test_a_derivative_that_misses_an_observer_s_jump_is_flagged(observe):
    def price(y0):
        sde = dsig.SDE(OU.drift, OU.diffusion, y0, 0, 1)
        options = {"key": 0, "paths": 16, "dt": 1, "observe": observe}
        return dsig.expectation(sde, lambda y, x: x.sum(), EULER, **options).estimate

    with pytest.warns(RuntimeWarning, match="an observer's fn jumps in the state"):
        jax.eval_shape(jax.grad(price), 1.0)


@pytest.mark.slow
def test_the_delta_of_a_digital_on_a_skewed_state(dtype):
    def price(y0, key):
        sde = gbm(r=0.0, sigma=0.5, y0=y0, t1=10.0)
        options = {"key": key, "paths": 2**14, "dt": 0.25}
        return dsig.expectation(sde, lambda y: y < 0.2, **options).estimate

    delta, v = jax.jit(jax.grad(price)), 0.5 * 10**0.5
    deltas = [delta(dtype(1), jax.random.key(key)) for key in range(16)]
    assert_mean(deltas, -scipy.stats.norm.pdf(np.log(5) / v - v / 2) / v)
    assert np.std(deltas) < 0.01
