"""Integrals, fixings, the noise, a user's observer, and bad input."""

import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.observe import (
    AbstractObserver,
    At,
    FirstPassage,
    Integral,
    Maximum,
    Noise,
)

from ..helpers import assert_close, assert_mean, fitted_order

state = lambda t, y, args: y
REVERTING = lambda y0=1.0: dsig.SDE(lambda t, y, _: -y, lambda t, y, _: 1.0, y0, 0, 1)


class Steps(AbstractObserver):
    def start(self, t, y, args):
        return {"count": 0, "time": 0.0}

    def update(self, memory, step):
        return {"count": memory["count"] + 1, "time": memory["time"] + step.h}


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.mark.float64
@pytest.mark.parametrize("steps", [{"dt": 0.03}, {"atol": 1e-3}], ids=str)
def test_observers_fit_the_equation_and_the_steps(steps):
    observe = Integral(state), Noise(), At([0, 0.5, 1], lambda t, y, _: t + y), Steps()
    run = dsig.simulate(
        REVERTING(), key=0, paths=256, ts=[0, 0.5, 1], observe=observe, **steps
    )
    area, W, fixed, steps_seen = run.observed
    # The equation itself says that y − y₀ = −∫ y dt + W.
    assert rms(run.ys[:, -1] - 1 + area - W[:, -1]) < 1e-3
    assert np.all(W[:, 0] == 0)
    assert_close(fixed, run.ys + run.ts[None], 1e-14)
    np.testing.assert_array_equal(steps_seen["count"], run.accepted_steps)
    assert_close(steps_seen["time"], np.ones(256), 1e-12)
    assert "dt" in steps or run.rejected_steps.any()


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("kind", ["additive", "langevin", "thermostat"])
def test_an_integral_keeps_the_order_of_the_solver(kind):
    """Each equation says what the integral of its own drift is, given the noise."""
    force = lambda x, args: jnp.sin(x)
    if kind == "additive":
        sde = dsig.SDE(lambda t, y, _: jnp.sin(y), lambda t, y, _: 1.0, 1.0, 0, 1)
        drift, order = lambda t, y, _: jnp.sin(y), 1.45
        change = lambda y, W: y - 1 - W
    elif kind == "langevin":
        sde = dsig.LangevinSDE(force, 1.0, 0, 1, gamma=0.5)
        drift, order = lambda t, y, _: -jnp.sin(y[0]), 2.8
        change = lambda y, W: y[1] + (y[0] - 1) / 2 - W
    else:
        sde = dsig.ThermostatSDE(force, 1.0, 0, 1)
        drift, order = lambda t, y, _: -jnp.sin(y[0]) - y[2] * y[1], 1.45
        change = lambda y, W: y[1] - W

    def error(steps):
        observe = Integral(drift), Noise()
        run = dsig.simulate(sde, key=0, paths=512, dt=1 / steps, observe=observe)
        return rms(change(run.ys, run.observed[1])[:, 0] - run.observed[0])

    steps = [8, 16, 32, 64]
    assert fitted_order(steps, list(map(error, steps))) > order


@pytest.mark.slow
def test_long_integrals_do_not_drift_and_a_window_is_exact():
    sde = dsig.SDE(lambda t, y, _: -y, lambda t, y, _: 1.0, 0.0, 0, 4096)
    parts = lambda t, y, _: {"all": 0.1, "window": (t > 1) & (t <= 2)}
    run = dsig.simulate(sde, key=0, paths=64, dt=1 / 16, observe=Integral(parts))
    assert_close(run.observed, {"all": np.full(64, 409.6), "window": np.ones(64)}, 1e-4)


@pytest.mark.slow
def test_fixings_cut_steps_as_save_times_do():
    options = {"key": 0, "paths": 4096, "dt": 0.25}
    run = dsig.simulate(REVERTING(), observe=At([0.1, 0.6], state), **options)
    saved = dsig.simulate(REVERTING(), ts=[0.1, 0.6, 1], **options).ys
    assert_close((run.observed, run.ys), (saved[:, :2], saved[:, 2:]), 1e-6)
    assert_mean(run.observed, np.exp([-0.1, -0.6]))


@pytest.mark.slow
def test_an_observer_that_is_not_defined_fails_its_path():
    observe = (
        Maximum(lambda t, y, _: jnp.log(y)),
        FirstPassage(lambda t, y, _: jnp.log(y) + 9),
    )
    options = {"key": 0, "paths": 64, "dt": 0.25, "ts": np.linspace(0, 1, 5)}
    with pytest.raises(RuntimeError, match="gave an observer NaN"):
        dsig.simulate(REVERTING(), observe=observe, **options)
    run = dsig.simulate(REVERTING(), observe=observe, throw=False, **options)
    np.testing.assert_array_equal(run.failed, (run.ys < 0).any(axis=1))


class Widening(Steps):
    def update(self, memory, step):
        return memory | {"time": step.y1}


class Truncating(Steps):
    def update(self, memory, step):
        return memory | {"count": step.h}


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda: state, "must be an observer"),
        (lambda: Noise, "must be an observer"),
        (lambda: Integral(3.0), "Integral's fn"),
        (lambda: Integral(lambda y: y), "Integral's fn"),
        (lambda: Integral(lambda t, y, _: None), "must return numbers"),
        (lambda: Maximum(lambda t, y, _: "y"), "must return numbers"),
        (lambda: FirstPassage(state), r"one number, but gave the shape .*\(2,\)"),
        (lambda: FirstPassage(lambda t, y, _: y[0] > 1), "not a condition"),
        (lambda: FirstPassage(state, stop="yes"), "True or False"),
        (lambda: At([0.5, 2], state), "At's ts"),
        (lambda: Widening(), "Widening.update must return the shape"),
        (lambda: Truncating(), "Truncating.update returned float32"),
    ],
)
def test_bad_input_gets_one_sentence(observe, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsig.simulate(REVERTING([1.0, 2.0]), key=0, paths=4, dt=0.5, observe=observe())


def test_an_observer_sees_a_global_that_has_changed():
    scale = {}
    scaled = lambda t, y, args: scale["now"] + 0 * y

    class Total(dsig.observe.AbstractObserver):
        def start(self, t, y, args):
            return 0.0

        def update(self, memory, step):
            return memory + step.h * step.value(scaled, step.t0, step.y0)

    sde = dsig.SDE(lambda t, y, args: -y, lambda t, y, args: 1.0, 0.0, 0, 1)
    options, payoff = {"key": 0, "paths": 64, "dt": 0.5}, lambda y, seen: seen
    for observer in (dsig.observe.Integral(scaled), Total()):
        for scale["now"] in (1.0, 3.0):
            run = dsig.simulate(sde, observe=observer, **options)
            mean = dsig.expectation(sde, payoff, observe=observer, **options).estimate
            np.testing.assert_allclose([run.observed[0], mean], scale["now"], rtol=1e-6)
