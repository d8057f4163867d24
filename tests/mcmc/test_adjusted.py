"""Densities whose gradient does not tell all: the warning, and the Metropolis test."""

import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig

from ..helpers import assert_mean
from .targets import SIZE, assert_standard, sample, target

ABOVE = np.e / (1 + np.e)  # The mass on the high side of the jump.


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("jump", "jumps by 1 "),
        ("doubled gradient", "does not match"),
        ("no gradient", "does not match"),
    ],
)
def test_an_unadjusted_run_notices(name, message):
    with pytest.warns(RuntimeWarning) as caught:
        sample(target(name), num_samples=100)
    assert message in str(caught[0].message)
    assert "adjusted=True" in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_a_kink_is_no_jump():
    x = np.asarray(sample(target("laplace"), num_samples=100).samples)
    assert_mean(np.abs(x).mean(axis=1), 1)


@pytest.mark.parametrize("name", ["gaussian", "doubled gradient", "no gradient"])
def test_the_draws_are_exact_whatever_the_gradient(name):
    result = sample(target(name), adjusted=True, num_samples=4000)
    assert_standard(np.asarray(result.samples))
    assert result.num_grad_evals < 8 * result.logdensity.size
    # Chains that barely moved would pass on their wide standard errors.
    assert np.asarray(result.samples).std(axis=1).min() > 0.8


def test_a_jump_after_the_warning():
    with pytest.warns(RuntimeWarning, match="adjusted=True"):
        wrong = sample(target("jump"), num_samples=100)
    result = sample(target("jump"), wrong.state, adjusted=True, num_samples=2000)
    assert_mean((np.asarray(result.samples[..., 0]) > 0).mean(axis=1), ABOVE)
    assert result.info.rejected_steps.any()


def test_the_edge_of_the_support_is_no_divergence():
    result = sample(target("half"), adjusted=True, num_samples=2000)
    x = np.asarray(result.samples[..., 0])
    assert_standard(stats.norm.ppf(stats.halfnorm.cdf(x)))
    assert not result.num_divergences


def test_long_steps_and_strong_friction_leave_no_bias():
    options = {"step_size": 1.5, "interval": 6.0, "friction": 1.0, "num_samples": 5000}
    result = sample(target("laplace"), adjusted=True, **options)
    assert_mean(np.abs(np.asarray(result.samples)).mean(axis=1), 1)
    assert 5 * result.info.rejected_steps.sum() > result.info.accepted_steps.sum()


def test_an_adjusted_run_goes_on_adjusted():
    first = sample(target(), adjusted=True, num_samples=10)
    more = sample(target(), first.state, num_samples=5)
    whole = sample(target(), adjusted=True, num_samples=15)
    np.testing.assert_allclose(more.samples, whole.samples[:, 10:], atol=1e-4)
    assert "The Metropolis test passed" in repr(more)
    with pytest.raises(ValueError, match="adjusted=True"):
        dsig.mcmc.check_bias(target(), more.state, key=0)


def test_a_step_too_long_is_reported():
    with pytest.warns(RuntimeWarning, match="divergences"):
        sample(target(), adjusted=True, step_size=50.0)
    options = {"num_warmup": 0, "step_size": 1.0, "num_samples": 32}
    with pytest.warns(RuntimeWarning, match="all one point"):
        sample(target("point"), np.zeros(SIZE), adjusted=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("front_end", ["sample", "langevin"])
def test_a_log_density_too_large_for_the_test_is_reported(front_end):
    logdensity = lambda x: 1e8 - x * x / 2
    with pytest.warns(RuntimeWarning, match="spoils the Metropolis test"):
        if front_end == "sample":
            sample(logdensity, 0.0, adjusted=True, num_samples=10)
        else:
            dsig.mcmc.langevin(logdensity, adjusted=True).init(0.0)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.filterwarnings("error")
def test_float64_bears_a_large_log_density():
    result = sample(lambda x: 1e8 - x * x / 2, 0.0, adjusted=True)
    assert_standard(np.asarray(result.samples))
