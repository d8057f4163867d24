"""The sampler's draws against known laws, and its modes of use."""

import dataclasses
import pathlib
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.brownian._stream import Stream
from diffrax_sig.mcmc._kernel import Noise

from ..helpers import assert_close, assert_independent_normals, assert_mean
from .targets import CHAINS, SIZE, TRACES, assert_standard, sample, target


@pytest.fixture(scope="module")
def gaussian():
    return sample(target())


def test_the_stack_of_intervals_is_brownian_motion():
    def cross(index):
        noise = Noise.of(Stream.from_key(0).child(index), jnp.zeros(1))

        def attempt(noise, rejected):
            noise = noise.next(jnp.float32(1))
            return noise._replace(rejected=rejected), noise.piece

        # [0, 1] and [0, 1/2] are rejected, which leaves two quarters and a half.
        return jax.lax.scan(attempt, noise, jnp.arange(6) < 2)[1]

    dt, W, H, K = map(np.asarray, jax.jit(jax.vmap(cross))(jnp.arange(20_000)))
    assert dt[0].tolist() == [1, 0.5, 0.25, 0.25, 0.5, 1]
    assert_close(W[:, 2:5].sum(axis=1), W[:, 0], 1e-5)
    assert_close((H[:, 1] + H[:, 4]) / 2 + (W[:, 1] - W[:, 4]) / 4, H[:, 0], 1e-5)
    fields = [
        x[:, 2:, 0] / np.sqrt(dt[:, 2:] / n) for x, n in [(W, 1), (H, 12), (K, 720)]
    ]
    assert_independent_normals(np.hstack(fields))


@pytest.mark.parametrize(
    "scales", [[1, 1, 100, 100], [1e-6, 1e-3, 1e3, 1e6]], ids=["1e4", "1e24"]
)
def test_warm_up_learns_the_scales(scales):
    result = sample(target(whiten=np.diag(1 / np.array(scales))))
    assert_standard(np.asarray(result.samples) / scales)
    np.testing.assert_allclose(result.state.tuning.scale, scales, rtol=0.05)
    assert result.num_grad_evals < 8 * result.logdensity.size


@pytest.mark.slow
def test_a_dense_mass_undoes_correlations_that_a_diagonal_one_only_survives():
    whiten = stats.ortho_group.rvs(SIZE, random_state=0) / [1, 3, 10, 30]
    results = [sample(target(whiten=whiten), dense_mass=x) for x in (False, True)]
    for result in results:
        assert_standard(np.asarray(result.samples) @ whiten)
    learnt = np.asarray(results[1].state.tuning.inverse_mass_matrix)
    assert_close(whiten.T @ learnt @ whiten, np.eye(SIZE), 0.1)
    assert results[1].num_grad_evals < results[0].num_grad_evals / 5


def test_heavy_tails():
    x = np.asarray(sample(target("student"), num_samples=2000).samples)
    assert_standard(stats.norm.ppf(stats.t.cdf(x, 3)))


@pytest.mark.parametrize(("tolerance", "step_bias"), [(None, 0.03), (0.003, 0)])
def test_the_funnel_has_its_neck(tolerance, step_bias):
    # Rare, long visits to the mouth skew a chain's mean, so pool several runs.
    runs = [
        sample(target("funnel"), num_samples=2000, tolerance=tolerance, key=key)
        for key in range(6)
    ]
    x, y = np.split(np.concatenate([run.samples for run in runs]), [1], axis=-1)
    z = np.concatenate([x / 3, y * np.exp(-x / 2)], axis=-1)
    assert_mean(z.mean(axis=1), 0, bias=np.array([step_bias, 0, 0, 0]))
    assert_mean((z * z).mean(axis=1), 1, bias=step_bias / 3)
    assert_mean((x < -5).mean(axis=1), stats.norm.cdf(-5 / 3), bias=step_bias / 10)
    assert all(run.info.rejected_steps.sum() > 0 for run in runs)


def test_the_edge_of_the_support_is_counted_and_reported():
    with pytest.warns(RuntimeWarning, match="divergences"):
        result = sample(target("half"))
    x = np.asarray(result.samples[..., 0])
    assert x.min() > 0
    assert_mean(x.mean(axis=1), np.sqrt(2 / np.pi))
    assert result.num_divergences > 0
    assert f"{result.num_divergences} divergences" in repr(result)


def test_an_oversized_fixed_step_is_reported_and_leaves_no_nan():
    with pytest.warns(RuntimeWarning, match="shorten the step"):
        result = sample(target(), step_size=50.0)
    assert np.isfinite(result.samples).all()


@pytest.mark.slow
def test_a_step_at_the_minimum_size_is_reported():
    options = {"num_warmup": 0, "num_samples": 1, "inverse_mass_matrix": 2e8}
    with pytest.warns(RuntimeWarning, match="minimum size"):
        result = sample(target(), np.zeros(SIZE), **options)
    assert result.num_minimum_steps > 0


def test_a_chain_that_cannot_move_says_so_and_does_not_hang():
    with pytest.warns(RuntimeWarning, match="divergences"):
        result = sample(
            target(whiten=1e15 * np.eye(SIZE)), np.zeros(SIZE), num_warmup=0
        )
    assert not result.info.accepted_steps.any()
    assert result.info.num_grad_evals.max() < 500


def test_fixed_steps(gaussian):
    result = sample(target(), gaussian.state, step_size=0.25, interval=1.0, thinning=2)
    assert np.all(result.info.accepted_steps == 8)
    assert result.num_grad_evals == 16 * CHAINS * 500
    assert_standard(np.asarray(result.samples))
    learnt = sample(target(), adaptive=False)
    assert np.ptp(np.asarray(learnt.info.num_grad_evals)) == 0
    assert_standard(np.asarray(learnt.samples))


def test_thinning_keeps_every_nth_draw_of_the_same_chains(gaussian):
    thinned = sample(target(), num_samples=100, thinning=5)
    np.testing.assert_array_equal(thinned.samples, gaussian.samples[:, 4::5])
    assert thinned.num_grad_evals == gaussian.num_grad_evals


def test_a_run_goes_on_from_its_state(gaussian):
    np.testing.assert_array_equal(gaussian.state.position, gaussian.samples[:, -1])
    more = sample(target(), gaussian.state)
    whole = sample(target(), num_samples=505)
    assert_close(more.samples[:, :5], whole.samples[:, 500:], 1e-4)
    assert more.num_warmup_grad_evals == 0
    np.testing.assert_equal(*jax.device_get([more.state.tuning, gaussian.state.tuning]))
    assert_standard(np.asarray(more.samples))
    brief = sample(target(), gaussian.state, key=1, num_samples=1, interval=1e-3)
    moved = brief.samples[:, 0] - gaussian.state.position
    velocity = gaussian.state.velocity * gaussian.state.tuning.scale[None]
    assert_close(moved / 1e-3, velocity, 0.2)


def test_new_keys_data_and_settings_do_not_recompile(gaussian):
    traces = len(TRACES)
    other = sample(target("student"), key=7, num_samples=9, tolerance=0.2, friction=2)
    assert len(TRACES) == traces + 1  # That one looks for changed globals.
    assert other.samples.shape == (CHAINS, 9, SIZE)


@pytest.mark.slow
def test_check_bias_finds_a_bias_far_below_the_monte_carlo_error(gaussian):
    options = {"step_size": 1.5, "friction": 1.0, "num_samples": 20_000}
    coarse = sample(target(), gaussian.state, **options)
    error = np.asarray(coarse.samples).std() - 1
    assert abs(error) > 0.02
    bias = dsig.mcmc.check_bias(target(), coarse.state, key=1, num_samples=200)
    assert bias.std.mean() == pytest.approx(error, rel=0.2)
    assert bias.std_std_error.max() < 0.5 / np.sqrt(2 * CHAINS * 200)
    bias = dsig.mcmc.check_bias(target(), gaussian.state, key=1, num_samples=200)
    assert max(np.abs(bias.mean).max(), np.abs(bias.std).max()) < 0.01
    assert "±" in repr(bias)


@pytest.mark.float64
def test_pytrees_under_jit_with_every_gradient_counted():
    calls = []

    def logdensity(position):
        jax.debug.callback(calls.append, position["b"])
        return -jnp.sum(position["a"] ** 4) - (position["b"] - 3) ** 2

    start = {"a": [[0, 0, 0]], "b": 0}
    options = {"num_chains": 1, "num_warmup": 0, "num_samples": 50, "interval": 4}
    result = jax.jit(lambda key: sample(logdensity, start, key=key, **options))(0)
    jax.block_until_ready(result), jax.effects_barrier()
    assert result.samples["a"].shape == (1, 50, 1, 3)
    assert result.samples["b"].dtype == np.float64
    assert result.samples["b"].mean() == pytest.approx(3, abs=0.5)
    assert result.info.rejected_steps.sum() > 0
    assert len(calls) == result.num_grad_evals + 1


def test_the_summary_and_arviz(gaussian):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    data = gaussian.to_arviz()
    np.testing.assert_array_equal(data.posterior["x"], gaussian.samples)
    assert not data.sample_stats["diverging"].any()
    assert "Unadjusted" in repr(gaussian)
    assert f"smallest ESS is {float(arviz.ess(data)['x'].min()):.0f}" in repr(gaussian)
    assert f"largest R-hat {float(arviz.rhat(data)['x'].max()):.3f}" in repr(gaussian)


def test_arviz_keeps_every_parameter(gaussian):
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("arviz")
    names = {
        "draw": "draw__",
        "draw_": "draw_",
        "chain": "chain_",
        "a/b": "a.b_",
        "a.b": "a.b",
        "chain__dim_0": "chain__dim_0_",
    }
    samples = {name: gaussian.samples + i for i, name in enumerate(names)}
    result = dataclasses.replace(gaussian, samples=samples)
    posterior = result.to_arviz().posterior
    for name, safe in names.items():
        np.testing.assert_array_equal(posterior[safe], samples[name])


def test_the_progress_bar_counts_whole_draws(monkeypatch):
    updates = []
    monkeypatch.setattr(tqdm.tqdm, "update", lambda bar, n: updates.append(n))
    sample(target(), num_warmup=100, num_samples=5)
    assert {type(n) for n in updates} == {int}
    assert sum(updates) == 105


def test_a_result_pickled_by_the_first_release_opens_and_goes_on():
    path = pathlib.Path(__file__).parents[1] / "release" / "5fdcf71" / "chains.pickle"
    old = pickle.loads(path.read_bytes())
    assert old.num_warmup_grad_evals == 1828
    assert jax.tree.map(lambda x: x, old).backend == "xla"
    assert old.state.tuning.inverse_mass_matrix.shape == old.state.tuning.scale.shape
    logdensity = lambda p: -sum(jnp.sum(x * x) for x in jax.tree.leaves(p)) / 2
    new = dsig.mcmc.sample(logdensity, old.state, key=0, num_samples=4000)
    np.testing.assert_equal(*jax.device_get([new.state.tuning, old.state.tuning]))
    for leaf in jax.tree.leaves(new.samples):
        assert_standard(np.reshape(leaf, (-1, 200, *leaf.shape[2:])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logdensity": lambda x: -(x**2)}, "one real number"),
        ({"logdensity": 3}, "must be a function"),
        ({"logdensity": target("half"), "start": -np.ones(SIZE)}, "must be finite at"),
        ({"start": np.arange(SIZE)}, "must be floating-point"),
        ({"start": [np.nan] * SIZE}, "must be finite"),
        ({"start": np.ones((3, SIZE)), "per_chain": True}, "first axis"),
        ({"friction": -1}, "friction must be positive"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"inverse_mass_matrix": np.ones(3)}, r"have shape \(4,\) or \(4, 4\)"),
        ({"inverse_mass_matrix": -np.eye(SIZE)}, "positive definite"),
        ({"num_samples": 0}, "num_samples must be an integer"),
        ({"num_samples": 10**9}, "raise thinning"),
        (
            {
                "logdensity": jnp.sum,
                "start": np.ones(5000),
                "dense_mass": True,
                "num_samples": 1,
            },
            "at most 4096",
        ),
        ({"step_size": 1e-9}, "step_size"),
        ({"adjusted": "yes"}, "adjusted must be"),
        ({"adjusted": True, "tolerance": 0.1}, "pass only one"),
        ({"adaptive": "no"}, "adaptive must be"),
        ({"key": 0.5}, "key must be"),
        ({"mesh": 2}, "mesh must be"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(**{"logdensity": target()} | options)


def test_memory_does_not_follow_the_draws_that_are_thinned_away():
    size = 100_000

    def temporary_bytes(thinning):
        options = {"num_chains": 1, "num_warmup": 0, "num_samples": 4}
        run = lambda x: (
            sample(lambda x: -x @ x / 2, x, thinning=thinning, **options).samples
        )
        compiled = jax.jit(run).lower(np.ones(size, np.float32)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    # All 40,000 states would take 16 GB.
    assert temporary_bytes(10_000) < 400 * size * 4
