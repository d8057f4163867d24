"""Jumps at a threshold."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import diffrax_sig as dsig
from diffrax_sig.events import Reset

from ..helpers import assert_close, assert_mean, fitted_order
from .equations import after_settling, constant, neuron, spike_rate

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow


def rates(make, t1, **options):
    return after_settling(make, 12, 12 + t1, **options)[1].count / t1


@pytest.mark.parametrize(
    "steps", [{"dt": 0.05}, pytest.param({"rtol": 1e-3, "atol": 1e-3}, marks=slow)]
)
def test_the_spike_rate(steps):
    assert abs(spike_rate() - 0.33704) < 1e-5
    found = rates(neuron, 100, paths=4096, **steps)
    assert_mean(found, spike_rate(), bias=0.001 * spike_rate())


def noisier_when_high(t1):
    spikes = Reset(lambda t, v, _: 1 - v, lambda t, v, _, key: 0.0)
    noise = lambda t, v, _: 0.4 * jnp.sqrt(1 + v**2)
    return dsig.SDE(lambda t, v, _: 0.8 - v, noise, 0.0, 0, t1, events=spikes)


def rate_when_noisier():
    """One over the mean time from 0 to 1, by the scale and speed densities."""
    scale = lambda v: (1 + v * v) ** 6.25 * math.exp(-10 * math.atan(v))
    speed = lambda v: 12.5 / (1 + v * v) / scale(v)
    below = lambda v: scale(v) * integrate.quad(speed, -np.inf, v)[0]
    return 1 / integrate.quad(below, 0, 1)[0]


@slow
@pytest.mark.float64
def test_the_spike_rate_has_weak_order_two():
    steps = np.array([0.4, 0.2, 0.1])
    found = np.array([rates(neuron, 400, paths=2**15, dt=h).mean() for h in steps])
    assert fitted_order(1 / steps, abs(found - spike_rate())) > 1.8


@slow
@pytest.mark.float64
def test_long_steps_do_for_noise_that_varies():
    found = rates(noisier_when_high, 400, paths=2**15, dt=0.2)
    assert_mean(found, rate_when_noisier())


def test_spike_times_have_their_law_even_within_one_step(backend):
    spikes = Reset(lambda t, y, _: 1 - y, lambda t, y, _, key: y - 1, record=20)
    sde = dsig.SDE(constant(4.0), constant(1.0), 0.0, 0, 3, events=spikes)
    run = dsig.simulate(
        sde, key=0, paths=4096, dt=1.5, backend=backend, observe=dsig.observe.Noise()
    )
    gaps = np.diff(run.events.times[:, :4], prepend=0)
    for gap in gaps.T:
        assert stats.kstest(gap, stats.invgauss(1 / 4).cdf).pvalue > 1e-4
    assert_mean((gaps[:, 0] - 0.25) * (gaps[:, 1] - 0.25), 0)
    # The noise is the key's own, and all of it is used.
    plain = dsig.simulate(sde.with_events(None), key=0, paths=4096, dt=1.5).ys
    assert_close(run.ys + run.events.count[:, None].astype(float), plain, 1e-4)
    assert_close(run.observed + 12, plain, 1e-4)


@slow
def test_each_neuron_of_an_array_fires_by_itself():
    means = np.array([[0.8, 1.5, 1.0], [0.6, 2.0, 1.2]], np.float32)

    def network(t1):
        reset = lambda t, v, _, key, mask: jnp.where(mask, 0.0, v)
        spikes = Reset(lambda t, v, _: 1 - v, reset)
        return dsig.SDE(
            lambda t, v, _: means - v, constant(0.4), 0 * means, 0, t1, events=spikes
        )

    found = rates(network, 40, paths=2048, dt=0.1)
    exact = np.vectorize(spike_rate)(means.astype(float))
    assert found.shape == (2048, 2, 3)
    assert_mean(found, exact, bias=0.003 * exact)


@slow
def test_a_crossing_does_not_disturb_the_other_entries():
    # Several cross in each step, and a bridge of constant drift is exact.
    reset = lambda t, y, _, key, mask: jnp.where(mask, y - 1, y)
    spikes = Reset(lambda t, y, _: 1 - y, reset, record=20)
    sde = dsig.SDE(constant(2.0), constant(1.0), np.zeros(4), 0, 4, events=spikes)
    times = np.asarray(dsig.simulate(sde, key=0, paths=2**14, dt=0.5).events.times)
    first = np.minimum(times[..., 0], 4)
    assert stats.kstest(first.ravel(), stats.invgauss(1 / 2).cdf).pvalue > 1e-4
    assert_mean((first[:, 0] - 0.5) * (first[:, 1] - 0.5), 0)


@slow
def test_entries_cross_together_and_set_off_others():
    def jump(t, y, _, key, mask):
        return jnp.where(mask, 0.0, y) + jnp.array([0.0, 0.0, 2.0]) * mask[0].astype(
            float
        )

    spikes = Reset(lambda t, y, _: 1 - y, jump, record=30)
    shared = constant(np.array([[1.0], [1.0], [0.0]]))
    sde = dsig.SDE(
        constant(np.array([1.0, 1, 0])), shared, np.zeros(3), 0, 3, events=spikes
    )
    times = dsig.simulate(sde, key=0, paths=256, dt=0.1).events.times
    assert np.isfinite(times[:, 0, 0]).mean() > 0.9
    assert np.array_equal(times[:, 0], times[:, 1])
    assert np.array_equal(times[:, 0], times[:, 2])


def ball(t1, record=0):
    bounce = Reset(
        lambda t, y, _: y[0], lambda t, y, _, key: [y[0], -0.8 * y[1]], record
    )
    fall = lambda t, y, _: [y[1], -2.0]
    return dsig.SDE(fall, constant(0.0), [1.0, 0.0], 0, t1, events=bounce)


@pytest.mark.parametrize(
    "steps", [{"dt": 0.3}, pytest.param({"rtol": 1e-4, "atol": 1e-4}, marks=slow)]
)
def test_a_ball_bounces_off_the_floor_itself(steps, dtype):
    run = dsig.simulate(ball(5, record=4), key=0, paths=1, **steps)
    tolerance = 1e-5 if dtype == np.float32 else 1e-8
    assert_close(
        np.asarray(run.events.times[0]), np.array([1, 2.6, 3.88, 4.904]), tolerance
    )


@slow
def test_a_particle_that_bounces_in_a_box_is_in_equilibrium():
    walls = lambda t, y, _: [y[0], 1 - y[0]]
    bounce = Reset(walls, lambda t, y, _, key, mask: (y[0], -y[1]))
    sde = dsig.LangevinSDE(lambda x, _: 1 + 0 * x, 0.5, 0, 10, events=bounce)
    x, v = dsig.simulate(sde, key=0, paths=2**15, dt=0.01).ys
    assert x.min() > 0 and x.max() < 1
    assert_mean(x, 1 - 1 / (math.e - 1))
    assert_mean(v**2, 1, bias=0.01)


@slow
def test_a_start_past_the_threshold_fires_at_once():
    starts = {"y0": np.array([1.5, -9.0])}
    run = dsig.simulate(neuron(0.1, record=1), key=0, dt=0.1, ts=[0], per_path=starts)
    assert np.array_equal(run.ys[:, 0], [0, -9])
    assert np.array_equal(run.events.times[:, 0], [0, np.inf])


@slow
def test_a_moving_threshold_and_a_disc():
    spikes = Reset(
        lambda t, y, _: 1 - 2 * t - y, lambda t, y, _, key: y - 1e3, record=1
    )
    sde = dsig.SDE(constant(0.0), constant(1.0), 0.0, 0, 8, events=spikes)
    assert_mean(dsig.simulate(sde, key=0, paths=2**14, dt=0.5).events.times, 0.5)

    def restarting(t1):  # It takes 1/2 on average to leave the unit disc.
        leaves = Reset(lambda t, y, _: 1 - y @ y, lambda t, y, _, key: 0 * y)
        return dsig.SDE(constant(0.0), constant(1.0), [0.0, 0.0], 0, t1, events=leaves)

    assert_mean(rates(restarting, 20, paths=4096, dt=0.02), 2, bias=0.004)


@slow
def test_a_small_network_runs_on_the_kernel():
    reset = lambda t, v, _, key, mask: jnp.where(mask, 0.0, v)
    spikes = Reset(lambda t, v, _: 1 - v, reset)
    sde = dsig.SDE(
        lambda t, v, _: 0.8 - v, constant(0.4), np.zeros(16), 0, 1, events=spikes
    )
    assert dsig.simulate(sde, key=0, paths=8, dt=0.1).backend == "native"


@slow
def test_entries_with_shared_noise_fire_at_their_own_rates():
    def network(t1):
        reset = lambda t, v, _, key, mask: jnp.where(mask, 0.0, v)
        events = Reset(lambda t, v, _: 1 - v, reset)
        options = {"events": events, "correlation": 0.7 + 0.3 * np.eye(4)}
        return dsig.SDE(
            lambda t, v, _: 0.8 - v, constant(0.4), np.zeros(4), 0, t1, **options
        )

    found = rates(network, 100, paths=4096, dt=0.05).mean(axis=1)
    assert_mean(found, spike_rate(), bias=0.005 * spike_rate())
