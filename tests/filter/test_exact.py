"""Both filters against Kalman's, and the particle filter against one on a fine grid."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.filter import _resampling

from ..helpers import assert_close, assert_mean
from .exact import diffusion_rates, linear, logpdf, numbers, on_grid, over_keys, slopes

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow
THETA = np.array([0.8, 0.7, 0.5])


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("quasi", 1),
        ("plain", 4),
        ("kalman", 4),
        *(
            pytest.param(*x, marks=slow)
            for x in [("plain", 1), ("kalman", 1), ("quasi", 4)]
        ),
    ],
)
def test_a_linear_model_has_kalman_s_likelihood_moments_and_score(kind, size, backend):
    model, count = linear(size), 2**12 if size == 1 or kind == "kalman" else 2**15

    def run(key, theta):
        found = numbers(model.run(kind, key, theta, count, backend=backend))
        return found.log_likelihood, found

    both = lambda key: jax.grad(run, 1, has_aux=True)(key, jnp.asarray(THETA, float))
    score, found = over_keys(both, 40)
    # The steps have a bias of their own, of order dt².
    for ours, exact in zip(found, model.kalman(THETA), strict=True):
        assert_mean(ours, exact, bias=2e-3)
    assert_mean(
        score, slopes(lambda x: model.kalman(x).log_likelihood, THETA), bias=5e-3
    )
    assert found.log_likelihood.std() < 0.1 and score.std(0).max() < 0.7


@pytest.mark.float64
def test_a_covariance_with_missing_entries_is_kalman_s():
    model, R = linear(4), np.array([[0.3, 0.2], [0.2, 0.25]])
    run = lambda key: numbers(model.run("kalman", key, THETA, 4096, noise=R))
    for ours, exact in zip(over_keys(run, 40), model.kalman(THETA, R), strict=True):
        assert_mean(ours, exact, bias=2e-3)


@pytest.mark.parametrize("kind", ["plain", "quasi"])
def test_the_likelihood_of_five_particles_is_unbiased_though_its_logarithm_is_not(kind):
    model = linear(1, 8)
    run = lambda key: model.run(kind, key, THETA, 5).log_likelihood
    errors = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 100_000))
    errors = np.asarray(errors, float) - model.kalman(THETA).log_likelihood
    assert_mean(np.exp(errors), 1, bias=1e-3)
    assert np.exp(errors).std() < 1.5 and errors.mean() < -0.05


TS, COUNTS = 0.5 * np.arange(1, 13), np.array([9, 5, 8, 2, 0, 1, 0, 3, 1, 7, 12, 6])


def well_on_grid(theta):
    xs = np.linspace(-3, 3, 601)
    rates = diffusion_rates(
        xs, theta[0] * (xs - xs**3), theta[1] * np.sqrt(1 + xs**2 / 4)
    )
    density = lambda count, x: stats.poisson.pmf(count, theta[2] * np.exp(x))
    return on_grid(xs, rates, 1.0 * np.isclose(xs, 1), TS, COUNTS, density)


@pytest.mark.parametrize("quasi", [True, pytest.param(False, marks=slow)])
def test_counts_from_a_double_well_agree_with_a_fine_grid(quasi):
    drift = lambda t, y, x: x[0] * (y - y**3)
    diffusion = lambda t, y, x: x[1] * jnp.sqrt(1 + y**2 / 4)
    law = lambda t, y, count, x: jax.scipy.stats.poisson.logpmf(
        count, x[2] * jnp.exp(y)
    )

    def run(theta, key):
        sde, options = (
            dsig.SDE(drift, diffusion, 1.0, 0, 6, args=theta),
            {"quasi": quasi},
        )
        found = dsig.filter.particle(
            sde, TS, COUNTS, law, key=key, particles=4096, dt=0.02, **options
        )
        return found.log_likelihood, numbers(found)

    theta = np.array([1.0, 0.8, 3.0], np.float32)
    score, found = over_keys(lambda key: jax.grad(run, has_aux=True)(theta, key), 40)
    for ours, exact in zip(found, well_on_grid(theta.astype(float)), strict=True):
        assert_mean(ours, exact, bias=2e-3)
    assert_mean(
        score, slopes(lambda x: well_on_grid(x).log_likelihood, theta), bias=5e-3
    )
    assert found.log_likelihood.std() < (0.01 if quasi else 0.1)


@pytest.mark.float64
def test_the_ensemble_s_likelihood_is_smooth_for_a_key(backend):
    model, theta = linear(4), jnp.asarray(THETA)
    value = jax.jit(
        lambda x: model.run("kalman", 0, x, 32, backend=backend).log_likelihood
    )
    gradient = jax.jit(jax.grad(value))
    assert_close(gradient(theta), slopes(value, theta), 1e-7)
    assert_close(jax.jit(jax.hessian(value))(theta), slopes(gradient, theta), 1e-6)


def test_a_discount_changes_no_value_and_quietens_the_gradient():
    model = linear(1, 200)
    run = lambda x, key, rate: (
        model.run("quasi", key, x, 256, discount=rate).log_likelihood
    )
    both = lambda rate: (
        lambda key: jax.value_and_grad(run)(jnp.float32(THETA), key, rate)
    )
    (value, score), (same, quiet) = (over_keys(both(x), 40) for x in (1, 0.9))
    assert_close(same, value, 1e-3)
    assert (quiet.std(0) < 0.6 * score.std(0)).all()
    exact = slopes(lambda x: model.kalman(x).log_likelihood, THETA)
    assert_mean(quiet, exact, bias=0.1 * np.abs(exact).max())


@hypothesis.given(
    st.lists(st.sampled_from([0, 0, 1e-6, 0.3, 1, 7]), min_size=50, max_size=50).filter(
        any
    ),
    st.sampled_from([0, 2**31, 2**32 - 1]) | st.integers(0, 2**32 - 1),
)
def test_each_particle_has_its_share_of_children_rounded_up_or_down(weights, word):
    weights = np.array(weights) / sum(weights)
    picks = jax.jit(_resampling.ancestors)(jnp.float32(weights), np.uint32(word))
    children = np.bincount(picks, minlength=50)
    assert len(children) == 50 and not children[weights == 0].any()
    assert np.abs(children - 50 * weights).max() < 1 + 1e-4


@slow
def test_a_million_particles_keep_float32_s_digits():
    sde = dsig.SDE(lambda t, y, args: 0.0, lambda t, y, args: 1.0, 0.0, 0, 2)
    law, data = lambda t, y, datum, args: logpdf(datum, y, 0.5), [1.5, 0.2]
    exact = stats.multivariate_normal.logpdf(data, cov=[[1.25, 1], [1, 2.25]])
    for quasi, tolerance in ((True, 1e-4), (False, 0.01)):
        options = {"key": 0, "particles": 10**6, "dt": 1, "quasi": quasi}
        found = dsig.filter.particle(sde, [1, 2], data, law, **options)
        assert abs(found.log_likelihood - exact) < tolerance
