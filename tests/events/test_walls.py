"""Reflecting walls."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import diffrax_sig as dsig
from diffrax_sig.events import Jumps, Reflect

from ..helpers import assert_close, assert_mean, fitted_order
from .equations import WALL_MEAN, after_settling, constant, shift, walled

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow


def settled(make, t1, **options):
    """The states at many times after 8, and each wall's push in a unit of time."""
    ts = np.linspace(8.8, 8 + t1, round(t1 / 0.8))
    run, added = after_settling(make, 8, 8 + t1, ts=ts, **options)
    return np.asarray(run.ys, float), added.local_time / t1


def test_reflected_brownian_motion_is_exact_in_one_step(backend, dtype):
    wall = Reflect(lambda t, y, _: 7 * y)
    sde = dsig.SDE(constant(0.0), constant(2.0), 0.0, 0, 1, events=wall)
    run = dsig.simulate(sde, key=0, paths=2**14, dt=1.0, backend=backend)
    y, L = run.ys[:, 0], run.events.local_time
    for x in (y, L):  # By Lévy's theorem both are |2 W|, whatever the units of fn.
        assert stats.kstest(np.asarray(x), stats.halfnorm(scale=2).cdf).pvalue > 1e-4
    plain = dsig.simulate(sde.with_events(None), key=0, paths=2**14, dt=1.0).ys[:, 0]
    assert_close(y - L, plain, 1e-5)


@pytest.mark.parametrize(
    "steps", [{"dt": 0.05}, pytest.param({"rtol": 1e-3, "atol": 1e-3}, marks=slow)]
)
def test_the_stationary_mean_and_local_time(steps):
    assert abs(WALL_MEAN - 0.41635) < 1e-5
    ys, push = settled(walled, 80, paths=4096, **steps)
    assert ys.min() >= 0
    assert_mean(ys.mean(axis=1), WALL_MEAN, bias=0.001 * WALL_MEAN)
    assert_mean(push, 0.5 + WALL_MEAN, bias=0.001)


def stationary(drift, noise, y0, fn):
    events = Reflect(fn)
    return lambda t1: dsig.SDE(drift, noise, y0, 0, t1, events=events)


def mean_of(value, density, *limits):
    total = lambda f: integrate.nquad(f, limits)[0]
    return total(lambda *x: value(*x) * density(*x)) / total(density)


def cases():
    """An equation, what is averaged, and its mean by the stationary density."""
    half_line, first = lambda t, y, _: y, lambda x, *_: x
    yield "flat", walled, lambda y: y, lambda: WALL_MEAN
    g = lambda y: 0.6 + 0.5 * y
    make = stationary(lambda t, y, _: -0.3 - y, lambda t, y, _: g(y), 0.4, half_line)
    density = lambda y: g(y) ** -10 * math.exp(-3.6 / g(y))
    yield "varying", make, lambda y: y, lambda: mean_of(first, density, (0, np.inf))
    drift = lambda t, y, _: -0.5 - y - y[::-1] / 2
    make = stationary(drift, constant(1.0), [0.4, 0.4], half_line)
    tilted = lambda x, y: math.exp(-x * x - y * y - x * y - x - y)
    exact = lambda: mean_of(first, tilted, (0, 8), (0, 8))
    yield "corner", make, lambda y: y.mean(-1), exact
    drift = lambda t, y, _: jnp.array([1.0, 0.0]) - y
    make = stationary(drift, constant(1.0), [0.4, 0.4], lambda t, y, _: 1 - y @ y)
    polar = lambda r, a: r * math.exp(2 * r * math.cos(a) - r * r)
    exact = lambda: mean_of(lambda r, a: r * math.cos(a), polar, (0, 1), (0, math.pi))
    yield "disc", make, lambda y: y[..., 0], exact


@slow
@pytest.mark.float64
@pytest.mark.parametrize("case", list(cases()), ids=lambda x: x[0])
def test_weak_order_two(case):
    _, make, value, exact = case
    steps = np.array([0.4, 0.2, 0.1])
    bias = lambda h: value(settled(make, 400, paths=2**15, dt=h)[0]).mean() - exact()
    assert fitted_order(1 / steps, [abs(bias(h)) for h in steps]) > 1.8


@slow
@pytest.mark.parametrize(
    "steps",
    [
        {"dt": 0.1},
        {"rtol": 1e-3, "atol": 1e-3},
        {"controller": diffrax.PIDController(0, 1e-3)},
    ],
)
def test_an_interval_has_a_local_time_at_each_end(steps):
    make = stationary(constant(1.0), constant(1.0), 0.4, lambda t, y, _: [y, 1 - y])
    ys, push = settled(make, 40, paths=4096, **steps)
    assert ys.min() >= 0 and ys.max() <= 1
    assert_mean(ys.mean(axis=1), 1 / (1 - math.exp(-2)) - 0.5)
    assert_mean(push, np.array([1, math.e**2]) / (math.e**2 - 1))


@slow
def test_a_box_on_a_pytree_from_two_events(backend):
    low, high = (
        Reflect(lambda t, y, _: jnp.append(y["a"], y["b"])),
        Reflect(lambda t, y, _: 2 - jnp.append(y["a"], y["b"])),
    )
    y0 = {"a": [0.0, 2.0], "b": 1.0}
    sde = dsig.SDE(constant(0.0), constant(1.0), y0, 0, 8, events=(low, high))
    run = dsig.simulate(sde, key=0, paths=4096, dt=0.2, backend=backend)
    assert run.events[1].local_time.shape == (4096, 3)
    for x in (*np.asarray(run.ys["a"][:, 0]).T, np.asarray(run.ys["b"][:, 0])):
        assert stats.kstest(x / 2, "uniform").pvalue > 1e-4


@slow
@pytest.mark.parametrize("steps", [{"dt": 0.01}, {"rtol": 1e-3, "atol": 1e-3}])
def test_a_sharp_corner_holds_its_paths(steps):
    # In any wedge |y| is a Bessel process, so E |y|² = 2t from the tip.
    wedge = Reflect(lambda t, y, _: [y[1], y[0] - y[1]])
    sde = dsig.SDE(constant(0.0), constant(1.0), [0.0, 0.0], 0, 1, events=wedge)
    y = np.asarray(dsig.simulate(sde, key=0, paths=2**13, **steps).ys[:, 0])
    assert (y[:, 1] >= 0).all() and (y[:, 0] >= y[:, 1]).all()
    assert_mean((y**2).sum(axis=1), 2, bias=0.02)


@slow
def test_a_queue_with_no_noise_empties():
    # The mean work of an M/D/1 queue, by Pollaczek and Khinchine.
    events = {"job": Jumps(0.5, shift(1)), "idle": Reflect(lambda t, y, _: y)}
    sde = dsig.SDE(constant(-1.0), constant(0.0), 0.0, 0, 60, events=events)
    run = dsig.simulate(sde, key=0, paths=2**14, dt=1.0)
    y = np.asarray(run.ys[:, 0])
    assert_mean(np.column_stack([y, y == 0]), 0.5)
    work = (
        np.asarray(run.events["job"].count)
        - 60
        + np.asarray(run.events["idle"].local_time)
    )
    assert_close(work, y.astype(float), 1e-4)


@slow
def test_a_jump_through_a_wall_is_pushed_back_and_a_wall_may_move():
    events = [Jumps(3.0, shift(-5)), Reflect(lambda t, y, _: y - t)]
    sde = dsig.SDE(constant(0.0), constant(0.0), 0.0, 0, 1, events=events)
    run = dsig.simulate(sde, key=0, paths=64, dt=0.25)
    assert_close(run.ys, jnp.ones((64, 1)), 1e-6)
    assert_close(
        run.events[1].local_time, 1 + 5 * run.events[0].count.astype(float), 1e-4
    )


def test_steps_too_long_for_a_box_warn():
    make = stationary(constant(1.0), constant(1.0), 0.4, lambda t, y, _: [y, 1 - y])
    with pytest.warns(RuntimeWarning, match="from one wall to another"):
        dsig.simulate(make(4), key=0, paths=8, dt=2.0)


@slow
@pytest.mark.parametrize("steps", [{"dt": 0.01}, {"rtol": 1e-3, "atol": 1e-3}])
def test_an_ellipse_is_filled_evenly(steps):
    # The levels of its function are not parallel, unlike those of a disc.
    inside = lambda t, y, _: 1 - y[0] ** 2 - 4 * y[1] ** 2
    make = stationary(constant(0.0), constant(1.0), [0.0, 0.0], inside)
    ys, push = settled(make, 40, paths=4096, **steps)
    assert_mean((ys**2).mean(axis=1) * [4, 16], 1, bias=0.002)
    assert_mean(
        push, 4.844224 / math.pi, bias=0.002
    )  # Its perimeter over twice its area.


@slow
@pytest.mark.parametrize("size", [2, 3])
def test_a_simplex_is_filled_evenly(size):
    inside = lambda t, y, _: jnp.append(y, 1 - y.sum())
    make = stationary(constant(0.0), constant(1.0), np.full(size, 0.2), inside)
    ys = np.asarray(dsig.simulate(make(1), key=0, paths=4096, dt=0.002).ys[:, 0])
    assert ys.min() >= 0 and ys.sum(axis=1).max() <= 1 + 1e-6
    assert_mean(ys, 1 / (size + 1))


@slow
def test_a_wall_that_is_given_twice_pushes_once():
    def run(fn):
        sde = dsig.SDE(constant(-1.0), constant(1.0), 0.0, 0, 1, events=Reflect(fn))
        return dsig.simulate(sde, key=0, paths=64, dt=0.25)

    once, twice = run(lambda t, y, _: y), run(lambda t, y, _: [y, 3 * y])
    assert_close(twice.ys, once.ys, 1e-5)
    assert_close(twice.events.local_time.sum(axis=1), once.events.local_time, 1e-5)


@slow
def test_a_wall_without_noise_beside_noise_that_varies():
    noise = lambda t, y, _: jnp.array([0.0, 0.0, 1.0]) * (1 + y[0] ** 2)
    wall = Reflect(lambda t, y, _: y[:2])
    sde = dsig.SDE(
        constant(np.array([-1.0, -2, 0])), noise, [0.5, 0.5, 0], 0, 1, events=wall
    )
    run = dsig.simulate(sde, key=0, paths=4, dt=0.1)
    assert_close(np.asarray(run.events.local_time), np.tile([0.5, 1.5], (4, 1)), 1e-5)
