"""Warm-up from poor starts, and the mass that it learns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.mcmc._chain import Tally
from diffrax_sig.mcmc._mass import to_force, to_move, whiten
from diffrax_sig.mcmc._run import Draws
from diffrax_sig.mcmc._window import by_time, guides

from ..helpers import assert_close, assert_mean
from .targets import CHAINS, SIZE, assert_standard, sample, target

WHITEN = stats.ortho_group.rvs(SIZE, random_state=0) / [1, 10, 100, 1000]
HALF_AT_12 = np.repeat([[0.0] * SIZE, [12.0] * SIZE], CHAINS // 2, axis=0)


@pytest.fixture(scope="module")
def correlated():
    return sample(target(whiten=WHITEN))


def test_correlations_are_learnt_by_default(correlated):
    assert_standard(np.asarray(correlated.samples) @ WHITEN)
    factor = to_move(correlated.state.tuning, jnp.eye(SIZE)) @ WHITEN
    assert_close(factor.T @ factor, np.eye(SIZE), 0.05)
    assert correlated.num_grad_evals < 5 * correlated.logdensity.size


@pytest.mark.parametrize("whole", [False, True])
def test_a_tuning_that_is_passed_back_brings_its_correction(correlated, whole):
    tuning = correlated.state.tuning
    assert tuning.inverse_mass_matrix.shape == tuning.scale.shape == (SIZE,)
    result = sample(
        target(whiten=WHITEN),
        np.zeros(SIZE),
        num_warmup=0,
        inverse_mass_matrix=tuning if whole else tuning.inverse_mass_matrix,
        friction=tuning.friction,
        interval=tuning.interval,
        step_size=tuning.step_size,
    )
    assert_standard(np.asarray(result.samples) @ WHITEN)


def test_the_factor_its_transpose_and_its_inverse_agree(correlated):
    tuning = correlated.state.tuning
    tuning = tuning._replace(
        directions=tuning.directions[:2], stretches=jnp.array([3.0, 0.5])
    )
    moves = to_move(tuning, jnp.eye(SIZE))
    assert_close(to_force(tuning, jnp.eye(SIZE)), moves.T, 1e-4)
    assert_close(whiten(tuning, moves), np.eye(SIZE), 1e-5)


def test_a_distant_start_costs_little():
    result = sample(target("distant"), np.zeros(SIZE))
    mean, std = [2000, np.log(5) + 1e-3, 0, 0], [0.025**0.5, 2000**-0.5, 1, 1]
    assert_standard((np.asarray(result.samples) - mean) / std)
    assert result.num_warmup_grad_evals < 5000 * CHAINS


def test_the_climb_stays_out_of_a_funnel():
    result = sample(target("funnel"), np.zeros(SIZE), num_warmup=1, num_samples=1)
    assert result.samples[..., 0].mean() > -3  # The mode is at −13.5.


def test_chains_leave_a_mode_without_mass_and_keep_one_with_it():
    poor, equal = (
        np.asarray(sample(target(name), HALF_AT_12, per_chain=True).samples)
        for name in ("poor mode", "equal modes")
    )
    assert_standard(poor)
    assert_standard(equal - HALF_AT_12[:, None])


def test_a_chain_is_lost_if_it_is_stuck_or_has_no_mass():
    # The best, as wide as it is low, just low, and stuck.
    level, steepness = np.array([0.0, -100, -100, 0]), np.exp([0.0, -10, 0, 5])
    ones = np.ones((4, 8, 10))
    steps = np.array([1, 1, 1, 0])[:, None] * np.ones(8, int)
    kept = Draws(
        ones,
        steepness[:, None, None] * ones,
        level[:, None] * ones[..., 0],
        Tally(steps, steps, steps, dsig.mcmc.Info(*[steps] * 4)),
    )
    assert guides(kept).tolist() == [0, 1, 0, 0]


def test_chains_count_by_the_time_that_they_covered():
    assert by_time(np.array([[10.0], [9], [11], [10]])).tolist() == [0, 1, 2, 3]
    assert by_time(np.array([[10.0], [0.1], [20], [10]])).tolist() == [0, 2, 2, 3]


def test_bounded_windows_do_not_leave_the_chains_in_a_neck():
    starts = [
        sample(target("funnel"), key=key, num_samples=1).samples[:, 0, 0]
        for key in range(4)
    ]
    assert np.mean(np.asarray(starts) < -6) < 0.07  # The law has 2.3% there.


@pytest.mark.slow
def test_sampling_starts_near_the_law_of_a_deep_funnel():
    run = lambda key: sample(
        dsig.models.funnel, np.ones(10), key=key, num_chains=64, num_samples=1
    )
    z = np.asarray([run(key).samples[:, 0, 0] for key in range(24)]) / 3
    # The manual allows 0.07 standard deviations.
    assert abs(z.mean()) < 0.07 + 3 * stats.sem(z, axis=None), z.mean()


@pytest.mark.slow
def test_a_coordinate_narrower_than_its_rounding_is_reported():
    centre = np.float32([1e10, 0])
    logdensity = lambda x: -jnp.sum((x - centre) ** 2) / 2
    with pytest.warns(RuntimeWarning, match="float64"):
        sample(logdensity, centre, num_chains=4, num_warmup=200, num_samples=1)


def test_a_warm_up_that_cannot_settle_says_so_at_a_bounded_cost():
    with pytest.warns(RuntimeWarning) as caught:
        result = sample(target("improper"), num_samples=1)
    assert any("before the chains had settled" in str(x.message) for x in caught)
    assert not result.state.tuning.settled
    assert result.num_warmup_grad_evals < 50_000 * CHAINS


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_a_correction_of_low_rank_finds_wide_and_stiff_directions(jit):
    size, spreads = 500, np.float32([20, 20, 20, 0.05])
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 4)))[0]
    axes = jnp.asarray(axes, jnp.float32)
    logdensity = lambda x: -(x @ x + (spreads**-2 - 1) @ (x @ axes) ** 2) / 2
    run = lambda x: sample(logdensity, x, num_chains=4, num_samples=1000)
    result = (jax.jit(run) if jit else run)(jnp.ones(size))
    z = np.asarray(result.samples @ axes) / spreads
    assert_standard(z.reshape(-1, 100, 4))
    assert len(result.state.tuning.directions) < size
    # With no positive correlation, each draw is worth an independent one.
    assert np.all(np.mean(z[:, 1:, :3] * z[:, :-1, :3], axis=(0, 1)) < 0)
    assert result.num_grad_evals < 16 * result.logdensity.size


@pytest.mark.slow
@pytest.mark.parametrize("adjusted", [False, True])
def test_a_poor_start_under_jit(adjusted):
    run = lambda x: sample(target("distant"), x, num_chains=4, adjusted=adjusted)
    result = jax.jit(run)(jnp.zeros(SIZE))
    assert_mean(np.reshape(result.samples[..., 0], (-1, 100)).mean(axis=1), 2000)
    assert result.state.tuning.settled
    assert result.num_warmup_grad_evals < 20_000


@pytest.mark.slow
def test_one_curved_direction_among_many_does_not_take_the_whole_tolerance():
    logdensity = lambda x: -2 * (x[1] - x[0] ** 2) ** 2 - (x @ x - x[1] ** 2) / 2
    x = np.asarray(
        sample(logdensity, np.zeros(60), num_chains=4, num_samples=10_000).samples
    )
    # The standard error is 0.35%, and a Gaussian's tolerance leaves it 5% short.
    assert np.std(x[..., 1] - x[..., 0] ** 2) == pytest.approx(0.5, rel=0.015)
