"""The sampler inside BlackJAX's and NumPyro's own loops."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig

from ..helpers import assert_mean


def assert_moments(draws, law):
    """Batches of 200 draws are long enough to count as independent."""
    z = ((np.asarray(draws) - law.mean()) / law.std()).reshape(-1, 200)
    assert_mean(z.mean(axis=1), 0)
    assert_mean((z * z).mean(axis=1), 1)


@pytest.mark.slow
def test_blackjax_runs_the_pair():
    blackjax = pytest.importorskip("blackjax")
    logdensity = lambda p: -((p["a"] - 5) ** 2) / 200 - jnp.sum(p["b"] ** 2) / 2
    _, (states, info) = blackjax.util.run_inference_algorithm(
        jax.random.key(0),
        dsig.mcmc.langevin(logdensity),
        num_steps=6000,
        initial_position={"a": 0.0, "b": jnp.zeros(2)},
    )
    assert_moments(states.position["a"], stats.norm(5, 10))
    assert_moments(states.position["b"][:, 1], stats.norm())
    assert 2 <= info.num_grad_evals.mean() < 8


@pytest.mark.parametrize(
    "adjusted", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_a_pair_made_again_samples_the_density_as_it_is_now(adjusted):
    centre = [0.0]
    logdensity = lambda x: -((x - centre[0]) ** 2) / 2
    options = {"num_warmup": 0, "adjusted": adjusted, "step_size": 0.5}
    state = dsig.mcmc.langevin(logdensity, **options).init(0.0)
    for centre[0] in (0.0, 10.0):
        step = dsig.mcmc.langevin(logdensity, **options).step
        for seed in range(100):
            state, _ = step(seed, state)
        assert abs(state.position - centre[0]) < 4


def model(heads, count):
    import numpyro
    import numpyro.distributions as dist

    chance = numpyro.sample("chance", dist.Beta(2.0, 2.0))
    rate = numpyro.sample("rate", dist.Gamma(3.0, 1.0))
    numpyro.deterministic("double", 2 * rate)
    numpyro.sample("heads", dist.Binomial(10, chance), obs=heads)
    numpyro.sample("count", dist.Poisson(rate), obs=count)


@pytest.fixture
def infer():
    with jax.numpy_dtype_promotion("standard"):  # NumPyro's own code needs it.
        yield pytest.importorskip("numpyro.infer")


def assert_posterior(draws):
    assert_moments(draws["chance"], stats.beta(11, 3))
    assert_moments(draws["double"], stats.gamma(7))


@pytest.mark.parametrize(
    ("chain_method", "adjusted"),
    [
        (None, False),
        pytest.param("sequential", False, marks=pytest.mark.slow),
        pytest.param("vectorized", False, marks=pytest.mark.slow),
        pytest.param("vectorized", True, marks=pytest.mark.slow),
    ],
)
def test_numpyro_runs_and_pickles_the_kernel(infer, chain_method, adjusted):
    mcmc = infer.MCMC(
        dsig.mcmc.numpyro_kernel(model, adjusted=adjusted),
        num_warmup=300,
        num_samples=3000 if chain_method else 6000,
        num_chains=2 if chain_method else 1,
        chain_method=chain_method or "sequential",
        progress_bar=False,
    )
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.run(jax.random.key(0), 9, count=4, extra_fields=("num_steps",))
    mcmc = pickle.loads(pickle.dumps(mcmc))
    assert_posterior(mcmc.get_samples())
    extra = mcmc.get_extra_fields()
    assert extra["num_steps"].min() >= 2
    assert not extra["diverging"].any()


@pytest.mark.slow
def test_numpyro_chains_move_in_warm_up_and_from_another_run(infer):
    options = {"num_samples": 100, "progress_bar": False}
    first = infer.MCMC(dsig.mcmc.numpyro_kernel(model), num_warmup=100, **options)
    key, arguments = jax.random.key(0), (9, 4)
    start = infer.util.initialize_model(key, model, model_args=arguments).param_info
    first.warmup(key, *arguments, init_params=start, collect_warmup=True)
    assert len(np.unique(first.get_samples()["rate"])) == 100

    options["num_samples"] = 6000
    second = infer.MCMC(dsig.mcmc.numpyro_kernel(model), num_warmup=500, **options)
    second.post_warmup_state = first.last_state
    second.run(key, *arguments)
    assert len(np.unique(second.get_samples()["rate"][:100])) == 100
    assert_posterior(second.get_samples())


@pytest.mark.slow
def test_the_pair_warns_of_a_jump():
    logdensity = lambda x: -(x**2) / 2 + jnp.where(x > 0, 1.0, 0.0)
    with pytest.warns(RuntimeWarning, match="adjusted=True"):
        dsig.mcmc.langevin(logdensity).init(0.5)
