"""`expectation`, on equations whose expectations are known."""

import re
import warnings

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
        ({"sensitivities": 3}, ValueError, "False, True, or 2"),
        ({"sensitivities": "2"}, ValueError, "False, True, or 2"),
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


def test_an_event_that_no_path_reached_warns_and_a_true_constant_does_not():
    run = lambda payoff, sde=OU, **options: dsig.expectation(
        sde, payoff, EULER, key=0, paths=64, dt=1, **options
    )
    with pytest.warns(RuntimeWarning, match=r"estimate\[1\] was the same on all 64"):
        run(lambda y: [y > 0, y > 9])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(lambda y: {"one": 1.0, "above": y > 0}, ts=[0, 1])
        run(lambda y: y > 9, dsig.SDE(OU.drift, lambda t, y, args: 0.0, 1.0, 0, 1))
        # Half of each scramble's points lie above the median, so all scrambles agree.
        assert 0 < run(lambda y: y > 0).std_error < 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.2},
        pytest.param({"dt": 0.2, "quasi": False}, marks=pytest.mark.slow),
        # Here the save times set the steps, and a shorter dt alone would change nothing.
        pytest.param({"dt": 1, "ts": np.arange(1, 6) / 5}, marks=pytest.mark.slow),
    ],
)
def test_the_bias_of_euler_s_steps_is_the_known_one(options):
    moments = lambda y: [y, y * y]
    result = dsig.expectation(
        OU, moments, EULER, key=0, paths=2**16, bias=True, **options
    )
    by_euler = np.array([0.8**5, 0.8**10 + (1 - 0.8**10) / 1.8])
    exact = by_euler - [np.exp(-1), (1 + np.exp(-2)) / 2]
    bias, error = (x.reshape(-1, 2)[-1] for x in (result.bias, result.bias_error))
    assert np.all(abs(bias - exact) < 4 * error)
    assert np.all(error < (0.02 if "quasi" in options else 0.003))


def test_a_result_prints_its_numbers():
    payoff = lambda y: {"y": y + 10, "many": y * jnp.arange(1.0, 21)}
    run = lambda: dsig.expectation(OU, payoff, EULER, key=0, paths=64, dt=1)
    result = run()
    mean, error = result.estimate["y"], result.std_error["y"]
    for text in str(result), repr(result):
        assert re.search(rf"estimate\['y'\] +{mean:.7g} ± {error:.2g}$", text)
        assert "estimate['many'][11]" in text and "and 8 more" in text
    texts = []
    shapes = jax.eval_shape(lambda: texts.append(str(found := run())) or found)
    assert "shape (20,)" in texts[0] and "shape (20,)" in str(shapes)
    assert "Euler" in str(jax.tree.map(lambda x: None, result))
