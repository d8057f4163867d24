"""Derivatives through events are right, or else they warn."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.events import Jumps, Reflect, Reset, Scheduled

from ..helpers import assert_close, assert_mean
from .equations import MERTON_CALL_IN_RATE, call, constant, merton, merton_call, shift

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow


def slope(function, x, width=1e-6):
    return (function(x + width) - function(x - width)) / (2 * width)


def kicked(x):
    def jump(t, y, args, key):
        return x[0] * jnp.sin(y) + args * jax.random.normal(key, dtype=y.dtype)

    events = (
        Jumps(6.0, jump),
        Scheduled([0.4], shift(x[1])),
        Reflect(lambda t, y, _: y + x[2]),
    )
    noise = lambda t, y, _: 0.5 + 0.1 * jnp.cos(y)
    return dsig.SDE(
        lambda t, y, _: -x[3] * y, noise, x[4], 0, 1, args=x[5], events=events
    )


@pytest.mark.float64
@pytest.mark.parametrize(
    ("steps", "mode", "backend"),
    [
        ({"dt": 0.25}, jax.grad, "native"),
        pytest.param({"dt": 0.25}, jax.grad, "xla", marks=slow),
        pytest.param({"dt": 0.25}, jax.jacfwd, "native", marks=slow),
        pytest.param({"rtol": 1e-2, "atol": 1e-2}, jax.grad, "native", marks=slow),
    ],
)
def test_a_path_has_its_own_derivative(steps, mode, backend):
    def total(x):
        return jnp.sum(
            dsig.simulate(kicked(x), key=0, paths=8, backend=backend, **steps).ys ** 2
        )

    x, total = jnp.array([0.9, 0.3, 0.4, 1.0, 0.2, 0.5]), jax.jit(total)
    along = lambda unit: slope(lambda c: total(x + c * unit), 0.0)
    assert_close(mode(total)(x), jnp.array(list(map(along, jnp.eye(6)))), 1e-6)


@slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("outer", "backend", "steps"),
    [
        (jax.jacfwd, "native", {"dt": 0.5}),
        (jax.grad, "native", {"dt": 0.5}),
        (jax.grad, "xla", {"dt": 0.5}),
        (jax.jacfwd, "xla", {"atol": 0.1}),
    ],
)
def test_second_derivatives_of_a_path(outer, backend, steps):
    def total(size):
        events = Jumps(3.0, lambda t, y, _, key: y * size)
        sde = dsig.SDE(constant(0.0), constant(0.0), 1.0, 0, 1, events=events)
        run = dsig.simulate(sde, key=0, paths=8, backend=backend, **steps)
        return run.ys.sum(), run.events.count

    n = np.asarray(total(0.9)[1])
    found = outer(jax.grad(lambda x: total(x)[0]))(0.9)
    np.testing.assert_allclose(
        found, np.sum(n * (n - 1) * 0.9 ** (n - 2.0)), rtol=1e-10
    )


@slow
@pytest.mark.float64
def test_a_bounce_moves_with_its_floor():
    def found(floor):
        jump = lambda t, y, _, key: [y[0], -y[1]]
        bounce = Reset(lambda t, y, _: y[0] - floor, jump, record=1)
        fall = lambda t, y, _: [y[1], -2.0]
        sde = dsig.SDE(fall, constant(0.0), [1.0, 0.0], 0, 1.5, events=bounce)
        run = dsig.simulate(sde, key=0, paths=1, dt=0.3)
        return jnp.append(run.events.times[0], run.ys[0, 0, 0])

    exact = lambda floor: jnp.array([(t := (1 - floor) ** 0.5), 1 - (1.5 - 2 * t) ** 2])
    assert_close(jax.jacrev(found)(0.1), jax.jacfwd(exact)(0.1), 1e-5)


@slow
def test_the_mean_moves_with_a_wall():
    def ends(wall):
        events = Reflect(lambda t, y, _: y - wall)
        sde = dsig.SDE(constant(0.0), constant(1.0), 1.0, 0, 1, events=events)
        return dsig.simulate(sde, key=0, paths=2**15, dt=0.25).ys

    assert_mean(jax.jacfwd(ends)(0.0), 2 * stats.norm.cdf(-1))


@slow
def test_mertons_sensitivities(backend):
    assert abs(slope(merton_call, 1.0) - MERTON_CALL_IN_RATE) < 1e-5
    options = {"key": 0, "paths": 2**16, "dt": 1.0, "backend": backend}
    found = dsig.expectation(
        merton(), call, sensitivities=True, **options
    ).sensitivities
    exact = {
        "y0": slope(lambda x: merton_call(y0=x), 100.0),
        "args": {
            "rate": MERTON_CALL_IN_RATE,
            "mean": slope(lambda x: merton_call(mean=x), -0.1),
        },
    }
    for value, error, truth in zip(
        *map(jax.tree.leaves, (found.estimate, found.std_error, exact)), strict=True
    ):
        assert abs(value - truth) < 4.5 * error < 0.15 * abs(truth)


def with_parameter(kind, x):
    """An equation from 0 to 1, whose mean end has a known slope at x = 0.4."""
    drift, noise, y0 = constant(0.0), constant(1.0), 0.0
    if kind == "rate":
        events, exact = Jumps(x, shift(1)), 1
    elif kind == "chance":
        up = lambda t, y, _, key: y + jnp.where(jax.random.uniform(key) < x, 1.0, 0.0)
        events, exact = Jumps(2.0, up), 2
    elif kind == "time":
        drift, events = lambda t, y, _: -y, Scheduled([x], shift(1))
        exact = math.exp(-0.6)
    elif kind == "state":
        noise, y0 = constant(0.0), x
        events, exact = Jumps(lambda t, y, _: y, shift(1)), math.e
    elif kind == "dose":  # It drops by 9 if a normal dose takes it past x.
        dose = lambda t, y, _, key: y + jax.random.normal(key)
        events = Scheduled([0.5], dose), Reset(lambda t, y, _: x - y, shift(-9))
        noise, exact = constant(0.0), 9 * stats.norm.pdf(0.4)
    else:  # It drops by 9 if its maximum passes x.
        events = Reset(lambda t, y, _: x - y, shift(-9))
        exact = 18 * stats.norm.pdf(0.4)
    return dsig.SDE(drift, noise, y0, 0, 1, events=events), exact


KINDS = [
    "rate",
    *(
        pytest.param(x, marks=slow)
        for x in ("chance", "time", "state", "dose", "threshold")
    ),
]


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_expectation_has_the_derivative_that_paths_miss(kind):
    def mean(x, key):
        sde = with_parameter(kind, x)[0]
        return dsig.expectation(sde, lambda y: y, key=key, paths=2**16, dt=0.1).estimate

    gradient, exact = jax.jit(jax.grad(mean)), with_parameter(kind, 0.4)[1]
    found = [gradient(0.4, jax.random.key(k)) for k in range(6)]
    assert np.std(found) < 0.06 * exact
    assert_mean(found, exact, sigmas=6, bias=0.004)


@pytest.mark.parametrize("kind", KINDS)
def test_the_derivative_of_a_simulation_warns_of_it(kind):
    def mean(x):
        return dsig.simulate(
            with_parameter(kind, x)[0], key=0, paths=4, dt=0.5
        ).ys.mean()

    with pytest.warns(RuntimeWarning, match="holds its events fixed"):
        jax.grad(mean)(0.4)


@slow
def test_a_parameter_that_sets_no_rate_gives_no_warning():
    delta = lambda y0: call(dsig.simulate(merton(y0=y0), key=0, paths=2**16, dt=1.0).ys)
    assert_mean(jax.jacfwd(delta)(100.0), slope(lambda x: merton_call(y0=x), 100.0))


@slow
def test_multilevel_sensitivities_have_a_rate_and_warn_of_a_chance():
    found = dsig.mlmc(
        merton(), call, key=0, rmse=0.02, sensitivities=True
    ).sensitivities
    value, error = (x["args"]["rate"] for x in (found.estimate, found.std_error))
    assert abs(value - MERTON_CALL_IN_RATE) < 4.5 * error < 0.3
    up = lambda t, y, p, key: y + jnp.where(jax.random.uniform(key) < p, 1.0, 0.0)
    sde = dsig.SDE(
        constant(0.0), constant(1.0), 0.0, 0, 1, args=0.4, events=Jumps(2.0, up)
    )
    with pytest.warns(RuntimeWarning, match="the kind of a jump"):
        dsig.mlmc(sde, jnp.sin, key=0, rmse=0.1, sensitivities=True)


@slow
def test_a_rate_has_a_gradient_in_more_parameters_than_differences_serve():
    # The weights add up to the rate of a pure birth process, whose mean is exp(rate).
    def mean(weights, key):
        births = Jumps(lambda t, y, w: w.sum() * y, shift(1))
        sde = dsig.SDE(
            constant(0.0), constant(0.0), 1.0, 0, 1, args=weights, events=births
        )
        options = {"key": key, "paths": 2**12, "dt": 0.5}
        return dsig.expectation(sde, lambda y: y, **options).estimate

    gradient = jax.jit(jax.grad(mean))
    found = [gradient(jnp.full(100, 0.01), jax.random.key(k)) for k in range(16)]
    assert np.std(found) < 0.2
    assert_mean(found, math.e)


@slow
def test_a_rate_of_zero_has_no_derivative():
    mean = lambda x: dsig.expectation(merton(x), call, key=0, paths=64, dt=1.0).estimate
    with pytest.raises(ValueError, match="needs that rate to be positive"):
        jax.grad(mean)(0.0)
    with pytest.warns(RuntimeWarning, match="rate of a jump is 0"):
        dsig.mlmc(merton(0.0), call, key=0, rmse=0.5, sensitivities=True)


@slow
def test_a_survival_that_jumps_is_differenced():
    def ruin(premium):
        claims = Jumps(1.0, lambda t, y, _, key: y - jax.random.exponential(key))
        return dsig.SDE(
            lambda t, y, c: c, constant(0.0), 1.0, 0, 40, args=premium, events=claims
        )

    options = {
        "key": 0,
        "dt": 1.0,
        "observe": dsig.observe.FirstPassage(lambda t, y, _: y),
    }
    payoff = lambda y, seen: 1 - seen.survival
    found = dsig.expectation(
        ruin(2.0), payoff, paths=2**17, sensitivities=True, **options
    )
    value, error = (
        x["args"] for x in (found.sensitivities.estimate, found.sensitivities.std_error)
    )
    # By Cramér and Lundberg, ruin has the chance exp(1/c − 1)/c.
    assert (
        abs(value - slope(lambda c: math.exp(1 / c - 1) / c, 2.0)) < 4.5 * error < 0.08
    )
    with pytest.warns(RuntimeWarning, match="no noise drives directly"):
        jax.grad(
            lambda c: dsig.simulate(ruin(c), paths=4, **options).observed.survival.sum()
        )(2.0)


@slow
def test_whether_a_wall_is_touched_is_differenced():
    def touched(wall, seen):
        events = Reflect(lambda t, y, _: y - wall)
        sde = dsig.SDE(constant(0.0), constant(1.0), 1.0, 0, 1, events=events)
        observers = (
            dsig.observe.Events(),
            dsig.observe.FirstPassage(lambda t, y, _: y - wall),
        )
        options = {"key": 0, "paths": 2**18, "dt": 0.25, "observe": observers}
        return dsig.expectation(sde, lambda y, x: seen(*x), **options).estimate

    for seen in (lambda x, _: x.count > 0, lambda _, x: 1 - x.survival):
        assert abs(jax.grad(touched)(0.0, seen) - 2 * stats.norm.pdf(1)) < 0.03
