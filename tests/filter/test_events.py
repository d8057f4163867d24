"""Filtering equations with jumps, doses, walls and fields that jump in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.events import Jumps, Project, Reflect, Reset, Scheduled

from ..helpers import assert_close, assert_mean
from .exact import diffusion_rates, logpdf, numbers, on_grid, over_keys, slopes

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow
TS, DATA = 0.5 * np.arange(1, 9), np.array([0.3, 0.1, 1.4, 0.9, 0.4, 1.9, 0.8, 0.2])
law = lambda t, y, datum, args: logpdf(datum, y, 0.3)
density = lambda datum, x: stats.norm.pdf(datum, x, 0.3)


def decay(events, args=None, t1=4, sigma=0.5, y0=0.5):
    fields = lambda t, y, args: -y, lambda t, y, args: sigma
    return dsig.SDE(*fields, y0, 0, t1, args=args, events=events)


def particle(sde, key=0, ts=TS, data=DATA, **options):
    options = {"particles": 4096, "dt": 0.05} | options
    return dsig.filter.particle(sde, ts, data, law, key=key, **options)


def kalman(sde, key=0, ts=TS, data=DATA, **options):
    options, measure = {"members": 64, "dt": 0.05} | options, lambda t, y, args: y
    return dsig.filter.ensemble_kalman(sde, ts, data, measure, 0.3, key=key, **options)


def jumps_on_grid(x):
    xs = np.linspace(-3, 7, 501)
    sizes = stats.norm.pdf(xs[None] - xs[:, None], x[1], 0.3)
    jumps = sizes / sizes.sum(1, keepdims=True) - np.eye(len(xs))
    rates = (
        diffusion_rates(xs, -xs, 0.5) + (x[0] * (1 + np.tanh(xs) / 2))[:, None] * jumps
    )
    return on_grid(xs, rates, 1.0 * np.isclose(xs, 0.5), TS, DATA, density)


def jumping(x):
    rate = lambda t, y, x: x[0] * (1 + jnp.tanh(y) / 2)
    return decay(
        Jumps(rate, lambda t, y, x, key: y + x[1] + 0.3 * jax.random.normal(key)), x
    )


@pytest.mark.parametrize("quasi", [True, pytest.param(False, marks=slow)])
def test_jumps_have_the_grid_s_likelihood_and_its_score_in_rate_and_size(
    quasi, backend
):
    def run(x, key):
        found = particle(jumping(x), key, quasi=quasi, backend=backend)
        return found.log_likelihood, numbers(found)

    x = np.array([0.3, 1.0], np.float32)
    score, found = over_keys(lambda key: jax.grad(run, has_aux=True)(x, key), 30)
    for ours, exact in zip(found, jumps_on_grid(x.astype(float)), strict=True):
        assert_mean(ours, exact, bias=4e-3)
    exact = slopes(lambda x: jumps_on_grid(x).log_likelihood, x)
    assert_mean(score, exact, bias=0.02)
    assert score[:, 0].std() < 0.2 * exact[0]


@slow
@pytest.mark.parametrize("kind", ["wall", "reset"])
def test_a_wall_and_a_reset_have_the_grid_s_likelihood(kind):
    if kind == "wall":
        xs, event = (np.arange(400) + 0.5) / 101, Reflect(lambda t, y, args: y)
        rates = diffusion_rates(xs, -xs, 0.5)
    else:
        xs = np.linspace(-0.5, 3.5, 401)
        event = Reset(lambda t, y, args: y + 0.5, lambda t, y, args, key: 1.5)
        rates = diffusion_rates(xs, -xs, 0.5)
        rates[1, 200], rates[1, 0] = rates[1, 0], 0
    exact = on_grid(xs, rates, 1.0 * np.isclose(xs, 0.5), TS, DATA, density)
    found = over_keys(lambda key: numbers(particle(decay(event), key, dt=0.01)), 30)
    assert_mean(np.exp(found.log_likelihood - exact.log_likelihood), 1, bias=5e-3)
    assert_mean(found.mean, exact.mean, bias=5e-3)


@pytest.mark.parametrize("run", [particle, pytest.param(kalman, marks=slow)])
def test_each_dose_is_given_once_also_on_a_datum_and_in_the_forecast(run, dtype):
    doses = np.array([0, 0.1 * 3, 0.7, 1.0, 1.5])
    sde = decay(Scheduled(doses, lambda t, y, args, key: y + 1), sigma=0.0, t1=2)
    exact = lambda t: 0.5 * np.exp(-t) + np.exp(doses - t)[doses < t + 1e-6].sum()
    ts = [0, 0.3, 0.3, 0.30001, 1.0]
    found = run(sde, ts=ts, data=np.ones(5), dt=0.01)
    assert_close(found.mean, np.array([exact(t) for t in ts]), 1e-4)
    later = dsig.simulate(sde, start=found.state, dt=0.01)
    assert_close(later.ys.mean(), exact(2), 1e-4)
    assert (later.events.count == 1).all()


@pytest.mark.parametrize("is_traced", [False, True])
def test_steps_land_on_a_pulse_between_the_data(is_traced):
    drift = lambda t, y, args: jnp.where(
        (t > 0.61) & (t < 0.62) | (t > 1.7), 100.0, 0.0
    )
    sde = dsig.SDE(drift, lambda t, y, args: 0.0, 0.0, 0, 2)
    run = lambda ts: particle(sde, ts=ts, data=[0.0, 1.0], dt=0.5, particles=4)
    found = (jax.jit(run) if is_traced else run)(np.array([0.5, 1.0]))
    assert_close(found.mean, np.array([0, 1]), 1e-4)
    assert_close(found.increments, np.full(2, stats.norm.logpdf(0, 0, 0.3)), 1e-4)


@slow
def test_an_update_leaves_the_members_inside_walls_and_on_their_set():
    sde = decay(Reflect(lambda t, y, args: y), t1=5)
    found = kalman(sde, data=-DATA)
    assert np.isfinite(found.log_likelihood) and found.state.y.min() == pytest.approx(0)
    assert not dsig.simulate(sde, start=found.state, dt=0.1).failed.any()
    circle = decay(Project(lambda t, y, args: y / jnp.linalg.norm(y)), y0=[1.0, 0.0])
    found = kalman(circle, data=np.ones((8, 2)))
    assert_close(jnp.linalg.norm(found.state.y, axis=1), np.ones(64), 1e-6)


@slow
def test_derivatives_that_miss_an_event_warn():
    x = jnp.array([0.3, 1.0])
    with pytest.warns(RuntimeWarning, match="biased.*rate.*use the particle filter"):
        jax.grad(lambda x: kalman(jumping(x)).log_likelihood)(x)
    reset = Reset(lambda t, y, x: y + x[0], lambda t, y, args, key: 1.5)
    with pytest.warns(RuntimeWarning, match="biased.*reset"):
        jax.jit(jax.grad(lambda x: particle(decay(reset, x)).log_likelihood))(x)


@slow
def test_a_sampler_takes_a_model_with_doses_and_gives_no_false_warning():
    def log_density(x):
        dose = Scheduled([0.7], lambda t, y, args, key: y + args)
        return kalman(decay(dose, x), dt=0.25).log_likelihood - x**2 / 2

    xs = jnp.linspace(-3, 4, 141)
    weights = jax.nn.softmax(jax.jit(jax.vmap(log_density))(xs))
    draws = dsig.mcmc.sample(
        log_density, 0.5, key=0, num_samples=100, num_chains=16
    ).samples
    assert_mean(draws.mean(1), weights @ xs)
    assert_mean((draws**2).mean(1), weights @ xs**2)
