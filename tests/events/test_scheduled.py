"""Jumps at known times, and maps after each step."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.events import Project, Scheduled

from ..helpers import assert_close, assert_mean, fitted_order
from .equations import call, constant, shift

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow


def doses(ts, t0=0, t1=1, record=0):
    events = Scheduled(ts, shift(1), record)
    return dsig.SDE(lambda t, y, _: -3 * y, constant(0.0), 0.0, t0, t1, events=events)


@pytest.mark.parametrize(
    "steps", [{"dt": 0.01}, pytest.param({"rtol": 1e-5, "atol": 1e-5}, marks=slow)]
)
def test_a_saved_value_is_the_one_after_the_jump(steps, dtype, backend):
    given = np.array([0.7, 0.0, 1.0, 0.3, 0.3, 0.4567, -1, 2], np.float32)
    ts = np.linspace(0, 1, 11)
    run = dsig.simulate(
        doses(given, record=7), key=0, paths=2, ts=ts, backend=backend, **steps
    )
    times = [0, 0.3, 0.3, 0.4567, 0.7, 1]
    ages = ts[:, None] - np.array(times)
    assert_close(
        np.asarray(run.ys[0]), np.sum(np.exp(-3 * ages) * (ages > -1e-9), 1), 5e-4
    )
    np.testing.assert_allclose(run.events.times[0], [*times, np.inf], atol=1e-6)


@slow
def test_backwards_and_with_no_times():
    run = dsig.simulate(doses([0.25, 0.9], 1, 0, 2), key=0, paths=1, dt=0.004)
    np.testing.assert_allclose(run.events.times[0], [0.9, 0.25])
    np.testing.assert_allclose(run.ys[0], math.exp(2.7) + math.exp(0.75), rtol=2e-4)
    assert not dsig.simulate(doses([]), key=0, paths=1, dt=0.5).events.count.any()


@slow
def test_a_jump_where_two_runs_meet_comes_once():
    go = lambda sde, **options: dsig.simulate(sde, dt=0.1, **options)
    first = go(doses([0.5, 0.8], t1=0.5), key=0, paths=1)
    assert first.events.count == 1
    assert go(doses([0.5, 0.8]), start=first.state).events.count == 2
    # One that the first run did not have is not lost.
    first = go(doses([0.2], t1=0.5), key=0, paths=1)
    assert go(doses([0.2, 0.5]), start=first.state).events.count == 2


@pytest.mark.parametrize("dt", [1 / 3, pytest.param(0.25, marks=slow)])
def test_a_cash_dividend(dt):
    fields = lambda t, y, _: 0.05 * y, lambda t, y, _: 0.2 * y
    sde = dsig.SDE(*fields, 100.0, 0, 1, events=Scheduled([0.5], shift(-5)))
    found = dsig.expectation(sde, call, key=0, paths=2**17, dt=dt)
    assert abs(found.estimate - 7.7740397) < 4.5 * found.std_error < 0.02


def test_an_angle_is_wrapped(backend):
    def run(events):
        sde = dsig.SDE(
            lambda t, y, _: 3 + jnp.sin(y), constant(1.0), 0.0, 0, 5, events=events
        )
        return dsig.simulate(sde, key=0, paths=64, dt=0.05, backend=backend)

    plain, wrapped = run(None), run(Project(lambda t, y, _: y % (2 * np.pi)))
    assert wrapped.ys.min() >= 0 and wrapped.ys.max() <= 2 * np.pi
    assert_close(jnp.cos(wrapped.ys), jnp.cos(plain.ys), 1e-4)
    assert np.all(np.asarray(wrapped.events.count) >= np.asarray(plain.ys[:, 0]) // 6.3)


def sphere():
    noise = lambda t, y, _: jnp.eye(3) - y[:, None] * y[None]
    events = Project(lambda t, y, _: y / jnp.linalg.norm(y))
    return dsig.SDE(
        constant(0.0), noise, [0.0, 0.0, 1.0], 0, 1, "stratonovich", events=events
    )


@slow
@pytest.mark.float64
def test_brownian_motion_stays_on_its_sphere():
    ys = np.asarray(dsig.simulate(sphere(), key=0, paths=2**15, dt=0.05).ys[:, 0])
    assert_close(np.linalg.norm(ys, axis=1), np.ones(len(ys)), 1e-14)
    assert_mean(ys, [0, 0, math.exp(-1)])


@slow
@pytest.mark.float64
def test_a_solver_that_remembers_its_force_starts_anew():
    def error(steps):
        kick = Scheduled([0.37], lambda t, y, _, key: (y[0] + 1, y[1]))
        sde = dsig.LangevinSDE(lambda x, _: x, 0.0, 0, 1, gamma=0.0, events=kick)
        x = dsig.simulate(sde, key=0, paths=1, dt=1 / steps).ys[0]
        return abs(float(x[0, 0]) - math.cos(0.63))

    steps = [4, 16, 64]
    assert fitted_order(steps, list(map(error, steps))) > 2.8


@slow
def test_a_density_matrix_keeps_its_trace():
    z = np.diag([1, -1]).astype(np.complex64)
    drift = lambda t, rho, _: z @ rho @ z - rho
    noise = lambda t, rho, _: (z @ rho + rho @ z - 2 * jnp.trace(z @ rho) * rho)[
        ..., None
    ]
    events = Project(lambda t, rho, _: rho / jnp.trace(rho))
    rho = np.array([[0.7, 0.3j], [-0.3j, 0.3]])
    run = dsig.simulate(
        dsig.SDE(drift, noise, rho, 0, 0.5, events=events), key=0, paths=512, dt=0.01
    )
    assert_close(np.trace(run.ys[:, 0], axis1=1, axis2=2), np.ones(512), 1e-6)
    assert_mean(run.ys[:, 0, 0, 0].real, 0.7)


@slow
@pytest.mark.parametrize("dt", [0.1, 0.07])
def test_a_jump_is_given_its_time_as_it_was_listed(dt, dtype):
    dose = lambda t, y, _, key: y + jnp.where(t == 0.3, 10.0, 1.0)
    sde = dsig.SDE(
        constant(0.0), constant(0.0), 0.0, 0, 1.3, events=Scheduled([0.1, 0.3], dose)
    )
    assert dsig.simulate(sde, key=0, paths=1, dt=dt).ys[0, 0] == 11


@slow
def test_a_dose_that_has_left_its_compartment_does_not_fail_an_implicit_step():
    drift = lambda t, y, _: jnp.array([-500 * y[0], 500 * y[0] - 0.1 * y[1]])
    dose = Scheduled([0.0], lambda t, y, _, key: y.at[0].add(100))
    sde = dsig.SDE(
        drift, lambda t, y, _: 0.01 * y, [0.0, 0.0], 0, 48, stiff=True, events=dose
    )
    ys = dsig.simulate(sde, key=0, paths=256, dt=0.5).ys[:, 0]
    assert_mean(ys, [0, 100 * math.exp(-4.8)], bias=0.001)
