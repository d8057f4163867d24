"""Extremes and passages, against closed forms and against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import diffrax_sig as dsig
from diffrax_sig.observe import FirstPassage, Integral, Maximum, Minimum, Noise

from ..helpers import assert_close, assert_mean

state = lambda t, y, args: y
unit = lambda t, y, args: 1.0
still = lambda t, y, args: jnp.zeros_like(y)
DISCOUNT = float(np.exp(-0.05))
BOTH_STEPS = [
    pytest.param({"dt": 1 / 8}, id="fixed"),
    pytest.param({"atol": 0.02}, id="adaptive", marks=pytest.mark.slow),
]


def stock(spot=100.0):
    return dsig.SDE(lambda t, y, _: 0.05 * y, lambda t, y, _: 0.2 * y, spot, 0, 1)


def down_and_out(spot):
    """Merton's formula, for the strike 100 and the barrier 90."""

    def call(s):
        d = (np.log(s / 100) + 0.07) / 0.2
        return s * special.ndtr(d) - 100 * DISCOUNT * special.ndtr(d - 0.2)

    return call(spot) - (90 / spot) ** 1.5 * call(8100 / spot)


def passed_by(t, height, drift):
    """The chance that W + drift · t has reached a height."""
    below, above = (drift * t - height) / t**0.5, (-drift * t - height) / t**0.5
    return special.ndtr(below) + np.exp(2 * drift * height) * special.ndtr(above)


@pytest.mark.slow
def test_one_step_of_brownian_motion_has_the_exact_laws(dtype):
    observe = {
        "high": Maximum(state),
        "low": Minimum(state),
        "near": FirstPassage(lambda t, y, _: 0.5 - y),
        "far": FirstPassage(lambda t, y, _: 1 - y),
        "moving": FirstPassage(lambda t, y, _: 1 + t / 2 - y),
        "behind": FirstPassage(lambda t, y, _: y - 1),
        "off": FirstPassage(lambda t, y, _: np.inf - y),
    }
    sde = dsig.SDE(still, unit, dtype(0), 2, 3)
    run = dsig.simulate(sde, key=0, paths=2**15, dt=1, observe=observe)
    seen, end = jax.tree.map(np.asarray, run.observed), np.asarray(run.ys[:, 0])
    assert {x.dtype for x in jax.tree.leaves(seen)} == {np.dtype(dtype)}
    for extreme in (seen["high"], -seen["low"], seen["high"] - end):
        assert stats.kstest(extreme, stats.halfnorm.cdf).pvalue > 1e-3
    t = np.array([0.4, 0.6, 0.8, 1.0])
    assert_mean(seen["near"].time[:, None] <= 2 + t, passed_by(t, 0.5, 0))
    assert_mean(seen["moving"].time[:, None] <= 2 + t[2:], passed_by(t[2:], 2, -0.5))
    assert_mean(seen["moving"].survival, 1 - passed_by(1, 2, -0.5))
    np.testing.assert_array_equal(np.isfinite(seen["far"].time), seen["high"] >= 1)
    assert np.all(seen["near"].time <= seen["far"].time)
    assert np.all(seen["behind"].time == 2) and np.all(seen["behind"].survival == 0)
    assert np.all(seen["off"].time == np.inf) and np.all(seen["off"].survival == 1)


@pytest.mark.parametrize("steps", BOTH_STEPS)
def test_options_have_their_prices_and_observing_changes_no_path(steps):
    observe = Minimum(state), FirstPassage(lambda t, y, _: y - 90)
    options = {"key": 1, "paths": 2**17, **steps}
    run = dsig.simulate(stock(), observe=observe, **options)
    (lowest, passage), end = run.observed, run.ys[:, 0]
    call = DISCOUNT * jnp.maximum(end - 100, 0)
    assert_mean(call * passage.survival, down_and_out(100))
    assert_mean(jnp.where(lowest > 90, call, 0), down_and_out(100))
    assert_mean(DISCOUNT * (end - lowest), 17.2168022)
    clear = np.abs(lowest - 90) > 1e-3
    np.testing.assert_array_equal((passage.time <= 1)[clear], (lowest <= 90)[clear])
    # Rounding differs between programs, and may tip an adaptive step.
    plain = dsig.simulate(stock(), **options)
    assert np.mean(np.abs(plain.ys - run.ys) > 1e-3) <= 1e-3 * ("atol" in steps)


@pytest.mark.slow
@pytest.mark.parametrize("steps", BOTH_STEPS)
def test_the_delta_of_a_barrier_option(steps):
    def total(spots):
        barrier = FirstPassage(lambda t, y, _: y - 90)
        run = dsig.simulate(
            stock(), key=0, per_path={"y0": spots}, observe=barrier, **steps
        )
        call = DISCOUNT * jnp.maximum(run.ys[:, 0] - 100, 0)
        return jnp.sum(call * run.observed.survival)

    spots = np.array([92.0, 100.0])
    deltas = jax.jit(jax.grad(total))(jnp.tile(spots, 2**15))
    exact = (down_and_out(spots + 0.01) - down_and_out(spots - 0.01)) / 0.02
    assert_mean(deltas.reshape(-1, 2), exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps", [{"dt": 1 / 16}, {"atol": 0.01, "dtmax": 0.1}], ids=["fixed", "adaptive"]
)
def test_a_stopped_path_stays_on_its_barrier(steps):
    """Wald's identities for a decision between the bounds ±1."""
    observe = {
        "exit": FirstPassage(lambda t, y, _: jnp.minimum(1 - y, 1 + y), stop=True),
        "beyond": FirstPassage(lambda t, y, _: 1.1 - y),
        "clock": Integral(unit),
        "high": Maximum(state),
        "W": Noise(),
    }
    sde = dsig.SDE(lambda t, y, _: 0.5, unit, 0.0, 0, 16)
    run = dsig.simulate(sde, key=0, paths=2**14, ts=[1, 16], observe=observe, **steps)
    seen, (early, end) = run.observed, run.ys.T
    time = seen["exit"].time
    assert_mean(time, 2 * np.tanh(0.5))
    assert_mean(end, np.tanh(0.5))
    assert_close(np.abs(end), np.ones_like(end), 1e-5)
    np.testing.assert_array_equal(early == end, time <= 1)
    assert_close(seen["clock"], time, 1e-5)
    assert_close(seen["W"][:, 1] + time / 2, end, 1e-4)
    assert np.all(seen["beyond"].time == np.inf)
    assert_close(seen["high"][end > 0], end[end > 0], 1e-5)
    assert np.mean(seen["high"][end < 0] >= 1) < 1e-3
    if "atol" in steps:
        assert np.all(np.asarray(run.accepted_steps) <= 17 * np.asarray(time) + 4)


@pytest.mark.slow
def test_the_bias_of_a_mean_passage_time_is_of_second_order():
    sde = dsig.SDE(lambda t, y, _: -y, unit, 0.0, 0, 64)
    options = {"key": 0, "paths": 2**17, "observe": FirstPassage(lambda t, y, _: 1 - y)}
    time = lambda dt: np.minimum(dsig.simulate(sde, dt=dt, **options).observed.time, 64)
    # Checking the steps alone is off by 2 here.
    assert_mean(time(1 / 8), 4.0377283)
    # A bias of 0.85 h² was measured, where order 1 would leave h/2 or more.
    for h in (1 / 2, 1 / 4):
        assert abs(time(h).mean() - 4.0377283) < 1.2 * h * h


@pytest.mark.slow
def test_the_exit_from_a_disc_on_a_pytree():
    drift = lambda t, y, _: jax.tree.map(jnp.zeros_like, y)
    sde = dsig.SDE(drift, unit, {"a": 0.0, "b": 0.0}, 0, 6)
    inside = lambda t, y, _: 1 - y["a"] ** 2 - y["b"] ** 2
    observe = FirstPassage(inside, stop=True)
    starts = {"a": np.tile([0.0, 0.5], 2**14)}
    run = dsig.simulate(sde, key=0, dt=1 / 64, per_path={"y0": starts}, observe=observe)
    assert_mean(run.observed.time.reshape(-1, 2), [0.5, 0.375])
    assert np.abs(inside(0, run.ys, None)).max() < 1e-4
    # Harmonic functions keep their means.
    a, b = (run.ys[name].reshape(-1, 2) for name in "ab")
    assert_mean(a, [0, 0.5])
    assert_mean(a * a - b * b, [0, 0.25])


@pytest.mark.slow
def test_extremes_of_a_vector_are_as_dependent_as_their_noises():
    mixing = np.array([[1, 0], [0, 2], [3, 0]], np.float32)
    sde = dsig.SDE(still, lambda t, y, _: mixing, np.zeros(3, np.float32), 0, 1)
    high = dsig.simulate(sde, key=0, paths=2**14, dt=1, observe=Maximum(state)).observed
    assert_mean(high, np.sqrt(2 / np.pi) * np.array([1, 2, 3]))
    assert_mean(high[:, 0] * high[:, 1], 4 / np.pi)
    assert_close(high[:, 2], 3 * high[:, 0], 1e-4)


@pytest.mark.float64
@pytest.mark.parametrize(
    "steps",
    [{"dt": 0.05}, pytest.param({"atol": 1e-6}, marks=pytest.mark.slow)],
    ids=["fixed", "adaptive"],
)
def test_a_position_is_interpolated(steps):
    """With no friction there is no noise, and x = sin t."""
    sde = dsig.LangevinSDE(lambda x, _: x, 0.0, 0, 3, v0=1.0, gamma=0.0)
    position = lambda t, y, _: y[0]
    observe = Maximum(position), FirstPassage(lambda t, y, _: 0.9999 - y[0])
    observe += (FirstPassage(lambda t, y, _: y[0] + 2.55 - 1.2 * t, stop=True),)
    run = dsig.simulate(sde, key=0, paths=2, observe=observe, **steps)
    high, graze, stop = jax.tree.map(lambda x: x[0], run.observed)
    assert_close(high, 1.0, 1e-5)
    assert_close(graze.time, np.arcsin(0.9999), 1e-3)
    assert_close(np.sin(stop.time), 1.2 * stop.time - 2.55, 1e-5)
    end = jax.tree.map(lambda x: x[0, 0], run.ys)
    assert_close(end, (np.sin(stop.time), np.cos(stop.time)), 1e-5)


@pytest.mark.slow
def test_a_backward_solve_passes_at_earlier_times():
    sde = dsig.SDE(still, unit, 0.0, 1, 0)
    observe = FirstPassage(lambda t, y, _: 1 - y, stop=True), Integral(unit)
    run = dsig.simulate(sde, key=0, paths=2**14, dt=0.25, observe=observe)
    time, t = np.asarray(run.observed[0].time), np.array([0.3, 0.6, 1.0])
    elapsed = np.where(np.isfinite(time), 1 - time, np.inf)
    assert_mean(elapsed[:, None] <= t, passed_by(t, 1, 0))
    assert_close(run.observed[1], -np.minimum(elapsed, 1), 1e-5)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.filterwarnings("ignore:The derivative of a state")
def test_gradients_are_those_of_the_computed_results():
    def results(a):
        sde = dsig.SDE(
            lambda t, y, a: -y, lambda t, y, a: a + y * y / 9, 0.0, 0, 1, args=a
        )
        barrier = FirstPassage(lambda t, y, a: a - y, stop=True)
        observe = barrier, Minimum(state), Integral(state)
        run = dsig.simulate(sde, key=0, paths=16, dt=0.25, observe=observe)
        passage, low, area = run.observed
        return jnp.minimum(passage.time, 1).sum() + (low + area + run.ys[:, 0]).sum()

    both = jax.jit(jax.value_and_grad(results))
    difference = (both(0.7 + 1e-4)[0] - both(0.7 - 1e-4)[0]) / 2e-4
    assert_close(both(0.7)[1], difference, 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Value 1 of the payoff was the same")
@pytest.mark.parametrize("how", ["fixed", "adaptive", "expectation", "mlmc"])
def test_steps_land_on_the_ends_of_a_window(how, dtype):
    backward = dtype is np.float64
    sde = dsig.SDE(still, unit, dtype(0), *((1, 0) if backward else (0, 1)))
    is_open = lambda t: t > 0.7 if backward else t < 0.3
    observe = (
        FirstPassage(lambda t, y, args: jnp.where(is_open(t), 1 - y, 1.0)),
        Integral(lambda t, y, args: (t > 0.41) & (t <= 0.42)),
    )
    payoff = lambda y, x: jnp.stack([x[0].survival, 100 * jnp.abs(x[1])], axis=-1)
    exact, options = (
        [2 * special.ndtr(0.3**-0.5) - 1, 1],
        {"key": 0, "observe": observe},
    )
    if how == "mlmc":
        result = dsig.mlmc(sde, payoff, rmse=2e-3, **options)
    elif how == "expectation":
        run = lambda: dsig.expectation(sde, payoff, paths=2**14, dt=1, **options)
        result = jax.jit(run)()
    else:
        steps = {"dt": 1} if how == "fixed" else {"atol": 0.1, "dtmax": 1}
        run = dsig.simulate(sde, paths=2**14, **steps, **options)
        values = np.asarray(payoff(None, run.observed), float)
        assert_mean(values[:, 0], exact[0])
        assert_close(values[:, 1], 1, 1e-4)
        return
    gap = np.abs(np.asarray(result.estimate) - exact)
    assert np.all(gap < 4 * np.asarray(result.std_error) + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [{"dt": 1 / 256}, {"atol": 1e-3}], ids=str)
def test_a_guard_on_a_pole_in_time_holds(steps, dtype):
    """The state is 1 + t and its integral, so the running average is 1 + t/2."""
    drift = lambda t, y, args: jnp.stack([jnp.ones_like(y[0]), y[0]])
    sde = dsig.SDE(drift, lambda t, y, args: 1e-4, np.array([1, 0], dtype), 0, 1)
    average = lambda t, y, args: jnp.where(t > 0, y[1] / t, y[0])
    observe = (
        Minimum(average),
        FirstPassage(lambda *point: average(*point) - 0.5),
        Integral(lambda t, y, args: jnp.where(t > 0, t**-0.5, 0)),
    )
    low, passage, total = dsig.simulate(
        sde, key=0, paths=2, observe=observe, **steps
    ).observed
    assert_close(low, 1, 1e-3)
    assert np.all(passage.time == np.inf)
    # At most the first step's part, 2 √h, is missed. No step is longer than 1/8.
    assert np.all((total < 2) & (total > 2 - 2 * steps.get("dt", 1 / 8) ** 0.5))
