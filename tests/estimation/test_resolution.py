"""`mlmc` where the first levels agree with each other, and are all wrong."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.estimation._moments import SUMMARY_ROWS, Moments, summarised

pytestmark = [pytest.mark.slow, pytest.mark.float64]

digital = lambda y: jnp.where(y > 0.11, 1.0, 0.0)


def vasicek():
    """It ends as a normal with mean 0.05 and standard deviation 0.03."""
    return dsig.SDE(lambda t, y, _: 50 * (0.05 - y), lambda t, y, _: 0.3, 0.03, 0, 10)


def test_a_bounded_payoff_does_not_hide_unstable_steps():
    sde = vasicek()
    for base_steps in (None, 4):
        result = dsig.mlmc(sde, digital, key=0, rmse=0.01, base_steps=base_steps)
        assert result.converged
        assert abs(result.estimate - stats.norm.sf(2)) < 0.03
    with pytest.warns(RuntimeWarning, match="still unstable"):
        result = dsig.mlmc(sde, digital, key=0, rmse=0.01, base_steps=1, max_levels=3)
    assert not result.converged


def test_paths_that_explode_and_stay_finite_get_shorter_steps():
    result = dsig.mlmc(vasicek(), lambda y: jnp.maximum(y - 0.05, 0), key=0, rmse=1e-3)
    assert abs(result.estimate - 0.03 * stats.norm.pdf(0)) < 3e-3


def test_an_oscillation_that_implicit_steps_wipe_out_is_resolved():
    turn = np.array([[-0.5, 200], [-200, -0.5]])
    drift, start = lambda t, y, _: turn @ y, np.array([1.0, 0])
    sde = dsig.SDE(drift, lambda t, y, _: 0.1, start, 0, 1, stiff=True)
    result = dsig.mlmc(sde, lambda y: y[1], key=0, rmse=0.03)
    assert abs(result.estimate + np.exp(-0.5) * np.sin(200)) < 0.09


def test_a_fluctuation_that_implicit_steps_wipe_out_is_not_taken_for_converged():
    drift = lambda t, y, _: jnp.array([y[1] ** 2 - y[0], -1e4 * y[1]])
    noise = lambda t, y, _: jnp.array([0.1, 2e4**0.5])
    sde = dsig.SDE(drift, noise, np.zeros(2), 0, 1, stiff=True)
    with pytest.warns(RuntimeWarning, match="miss a fast motion"):
        result = dsig.mlmc(sde, lambda y: y[0], key=0, rmse=0.02, max_levels=4)
    assert not result.converged


def test_the_moments_of_huge_payoffs_pool():
    samples = 1e50 * np.random.default_rng(0).normal(size=(4, 2, 16, 1))
    summaries = summarised(np.zeros((SUMMARY_ROWS, 2, 16, 1)), samples, np.True_)
    pooled = Moments.empty(1).extended(np.moveaxis(summaries, 0, 2), np.full(2, 4))
    np.testing.assert_allclose(pooled.variance, samples.var(ddof=1))
    np.testing.assert_allclose(
        pooled.kurtosis, stats.kurtosis(samples / 1e50, axis=None, fisher=False)
    )
