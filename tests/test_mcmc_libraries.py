"""The sampler inside BlackJAX's and NumPyro's own loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig

from .helpers import assert_mean


def assert_moments(draws, law):
    """Batches of 200 draws are long enough to count as independent."""
    z = ((np.asarray(draws) - law.mean()) / law.std()).reshape(-1, 200)
    assert_mean(z.mean(axis=1), 0)
    assert_mean((z * z).mean(axis=1), 1)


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


@pytest.mark.parametrize("chain_method", ["sequential", "vectorized"])
def test_numpyro_runs_the_kernel_on_constrained_parameters(chain_method):
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model(heads, count):
        chance = numpyro.sample("chance", dist.Beta(2.0, 2.0))
        rate = numpyro.sample("rate", dist.Gamma(3.0, 1.0))
        numpyro.deterministic("double", 2 * rate)
        numpyro.sample("heads", dist.Binomial(10, chance), obs=heads)
        numpyro.sample("count", dist.Poisson(rate), obs=count)

    mcmc = numpyro.infer.MCMC(
        dsig.mcmc.numpyro_kernel(model),
        num_warmup=300,
        num_samples=3000,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    with jax.numpy_dtype_promotion("standard"):  # NumPyro's own code needs it.
        mcmc.run(jax.random.key(0), 9, count=4, extra_fields=("num_steps",))
    draws, extra = mcmc.get_samples(), mcmc.get_extra_fields()
    assert_moments(draws["chance"], stats.beta(11, 3))
    assert_moments(draws["double"], stats.gamma(7))
    assert extra["num_steps"].min() >= 2
    assert not extra["diverging"].any()
