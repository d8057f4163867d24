"""`expectation` and `mlmc` on both back ends, and `expectation`'s scenarios."""

import math
import os
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import diffrax_sig as dsig
from diffrax_sig.estimation import _budget
from diffrax_sig.estimation._reads import all_that_is_read, is_plain

from ..helpers import assert_close
from .test_expectation import OU, digital, digital_price
from .test_mlmc import EULER, black_scholes, call, gbm

BACKENDS = "native", "xla"
SLOW = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
BARRIER = dsig.observe.FirstPassage(lambda t, y, args: y - 0.9)
FIXINGS = dsig.observe.At([0.3, 0.5, 1], lambda t, y, args: y)
MIXING = dsig.SDE(
    lambda t, y, args: -y,
    lambda t, y, args: jnp.array([[jnp.cos(y[1]), 0.3], [0.2, jnp.sin(y[0])]]),
    [1, 0.5],
    0,
    1,
)
SCALE = 1.0


@pytest.mark.parametrize(
    ("sde", "payoff", "options"),
    [
        (gbm(), call, {"dt": 1 / 11}),
        SLOW(gbm(), call, {"quasi": False, "paths": 37}),
        SLOW(gbm(), call, {"paths": 2**20 + 777, "dt": 1}),
        SLOW(OU, jnp.sin, {"dt": 1 / 700, "ts": np.linspace(0, 1, 90)}),
        SLOW(OU, jnp.sin, {"solver": diffrax.HalfSolver(diffrax.Heun())}),
        SLOW(MIXING, jnp.square, {"solver": dsig.StrangLogODE()}),
        SLOW(gbm(), lambda y, x: call(y) * x.survival, {"observe": BARRIER}),
        SLOW(gbm(), lambda y, x: jnp.minimum(x.time, 1), {"observe": BARRIER}),
        SLOW(gbm(), lambda y, x: call(x.mean()), {"observe": FIXINGS}),
    ],
)
def test_the_back_ends_give_one_expectation(sde, payoff, options):
    options = {"key": 1, "paths": 5003, "dt": 0.25} | options
    ours, theirs = (
        dsig.expectation(sde, payoff, backend=x, **options) for x in BACKENDS
    )
    assert (ours.backend, theirs.backend) == BACKENDS
    assert_close(ours.estimate, theirs.estimate, 2e-6)
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.02, atol=1e-7)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("sde", "payoff", "options"),
    [
        (gbm(), call, {"quasi": False}),
        (gbm(), digital, {"sensitivities": True}),
        (MIXING, jnp.square, {"coupling": "four-way"}),
        (MIXING, jnp.square, {"area": dsig.signature.DavieArea()}),
        (OU, jnp.square, {"base_steps": 150}),
        (
            gbm(),
            lambda y, x: x[0].mean() * x[1].survival,
            {"observe": (FIXINGS, BARRIER)},
        ),
    ],
)
def test_the_back_ends_give_one_multilevel_estimate(sde, payoff, options):
    runs = [
        dsig.mlmc(sde, payoff, key=1, rmse=2e-3, backend=x, **options) for x in BACKENDS
    ]
    assert tuple(x.backend for x in runs) == BACKENDS
    found = lambda x: (
        [(level.samples, level.mean, level.variance) for level in x.levels],
        x.sensitivities and x.sensitivities.estimate,
    )
    assert_close(*map(found, runs), 1e-5)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs Linux.")
def test_estimates_do_not_depend_on_the_threads():
    def estimates():
        price = dsig.expectation(gbm(), call, key=0, paths=10**5, dt=1 / 11)
        levels = dsig.mlmc(gbm(), call, key=0, rmse=5e-4, solver=EULER)
        assert price.backend == levels.backend == "native"
        return price.estimate, price.std_error, levels.estimate, levels.std_error

    cores, together = os.sched_getaffinity(0), estimates()
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert estimates() == together
    finally:
        os.sched_setaffinity(0, cores)


def test_rounds_add_up_to_one_run(monkeypatch):
    run = lambda: dsig.expectation(gbm(), call, key=0, paths=50_001, dt=1 / 11)
    whole = run()
    monkeypatch.setattr(_budget, "_WORK_PER_ROUND", 1)
    parts = run()
    assert_close(
        (parts.estimate, parts.std_error), (whole.estimate, whole.std_error), 1e-7
    )


@pytest.mark.slow
def test_a_long_float32_run_under_jit_keeps_its_digits():
    options = {"key": 0, "paths": 2**28, "dt": 1}
    run = lambda: dsig.expectation(
        OU, lambda y: jnp.where(y > 0, 100.7, 100), EULER, **options
    )
    assert abs(jax.jit(run)().estimate - 100.35) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_every_path_is_counted_once(backend, monkeypatch):
    monkeypatch.setattr(_budget, "_WORK_PER_ROUND", 2**16)
    options = {"key": 0, "dt": 1, "quasi": False}
    ys = np.float64(dsig.simulate(OU, EULER, paths=10**5, **options).ys[:, 0])
    run = lambda n: dsig.expectation(
        OU, jnp.abs, EULER, paths=n, backend=backend, **options
    )
    for paths in (2, 17, 2049, 4095, 18_500, 33_333, 10**5):
        assert_close(run(paths).estimate, abs(ys[:paths]).mean(), 2e-7)
    assert_close(jax.jit(lambda: run(18_500))().estimate, abs(ys[:18_500]).mean(), 3e-7)


def test_the_kernel_refuses_a_payoff_by_name():
    options = {"key": 0, "solver": EULER, "backend": "native"}
    spectrum = lambda y: jnp.fft.rfft(jnp.stack([y, y])).real
    with pytest.raises(ValueError, match='backend="native" cannot run'):
        dsig.expectation(OU, spectrum, paths=16, dt=1, **options)
    with pytest.raises(ValueError, match="backend must be"):
        dsig.mlmc(OU, call, key=0, rmse=1, backend="llvm")


@pytest.mark.parametrize("backend", ["native", SLOW("xla")])
@pytest.mark.parametrize("count", [3, SLOW(300)])
def test_each_scenario_is_a_run_of_its_own(backend, count):
    y0, sigma = np.linspace(0.8, 1.2, count), np.linspace(0.4, 0.1, count)
    options = {"key": 0, "paths": 5003, "dt": 0.25, "ts": [0.5, 1], "backend": backend}
    payoff = lambda y: {"call": call(y), "powers": jnp.stack([y, y * y, y**3])}
    per_path = {"y0": y0, "args": {"sigma": sigma}}
    grid = dsig.expectation(gbm(), payoff, per_path=per_path, **options)
    assert (
        grid.estimate["powers"].shape == grid.std_error["powers"].shape == (count, 2, 3)
    )
    errors = grid.estimate["call"][:, 1] - black_scholes(sigma=sigma, y0=y0)
    assert np.all(abs(errors) < 5 * grid.std_error["call"][:, 1])
    one = dsig.expectation(gbm(sigma=sigma[1], y0=y0[1]), payoff, **options)
    row = jax.tree.map(lambda x: x[1], (grid.estimate, grid.std_error))
    assert_close(row, (one.estimate, one.std_error), 2e-6)


def test_bad_scenarios_are_refused():
    for per_path, message in [
        ({"y0": np.ones(3), "args": {"r": np.ones(2)}}, "must agree"),
        ({"args": {"q": np.ones(2)}}, "which the equation lacks"),
        ([1.0, 2.0], "must be a dict"),
        ({"y0": np.ones(2**22 + 1)}, "in 4194305 scenarios"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsig.expectation(gbm(), call, key=0, paths=16, dt=1, per_path=per_path)


@pytest.mark.slow
def test_one_unstable_scenario_is_flagged():
    per_path = {"args": {"r": np.array([-1, -1, -30, -1.0])}}
    with pytest.warns(RuntimeWarning, match="too long to be stable"):
        dsig.expectation(gbm(), call, EULER, key=0, paths=64, dt=0.1, per_path=per_path)


@pytest.mark.parametrize("backend", ["native", SLOW("xla")])
def test_the_deltas_of_digitals_in_scenarios_of_very_different_spread(backend):
    y0, sigma = np.float32([0.95, 1.2]), np.float32([0.004, 0.4])

    def total(y0):
        per_path = {"y0": y0, "args": {"sigma": sigma}}
        options = {"key": 0, "paths": 2**16, "dt": 0.5, "backend": backend}
        return dsig.expectation(
            gbm(), digital, per_path=per_path, **options
        ).estimate.sum()

    price = lambda shift: digital_price(np.float64(sigma), np.float64(y0) + shift)
    exact = (price(1e-7) - price(-1e-7)) / 2e-7
    np.testing.assert_allclose(jax.jit(jax.grad(total))(y0), exact, rtol=0.01)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("transform", [jax.jacrev, jax.jacfwd, jax.hessian])
def test_derivatives_in_the_start_and_args_and_in_what_is_closed_over(
    transform, backend
):
    def price(x):
        y0, r, sigma, power = x
        noise = lambda t, y, args: sigma * y
        sde = dsig.SDE(lambda t, y, args: args * y, noise, y0, 0, 1, args=r)
        options = {"key": 0, "paths": 2**16, "dt": 0.25, "backend": backend}
        return dsig.expectation(sde, lambda y: y**power, **options).estimate

    def exact(x):
        y0, r, sigma, p = x
        return y0**p * jnp.exp(p * r + p * (p - 1) * sigma**2 / 2)

    xs = np.array([[1.1, 0.05, 0.2, 1.5], [0.9, 0.1, 0.1, 2]])
    got, wanted = (jax.jit(jax.vmap(transform(f)))(xs) for f in (price, exact))
    assert_close(got, wanted, 3e-3)


@pytest.mark.slow
@pytest.mark.float64
def test_the_delta_of_a_barrier_option_is_the_slope_of_its_price():
    def price(y0):
        options = {"key": 0, "paths": 2**13, "dt": 0.25, "backend": "native"}
        payoff = lambda y, x: y * x.survival
        return dsig.expectation(gbm(y0=y0), payoff, observe=BARRIER, **options).estimate

    slope = (price(1 + 1e-6) - price(1 - 1e-6)) / 2e-6
    assert jax.grad(price)(1.0) == pytest.approx(float(slope), rel=1e-4)
    touch = lambda sign: scipy.stats.norm.cdf((0.07 - sign * np.log(0.9)) / 0.2)
    assert price(1.0) == pytest.approx(
        np.exp(0.05) * (touch(1) - 0.9**3.5 * touch(-1)), abs=2e-3
    )


def test_a_repeated_call_sees_what_has_changed(monkeypatch):
    weights, holder = np.ones(1, np.float32), types.SimpleNamespace(scale=1.0)
    seen = dsig.observe.At([1], lambda t, y, args: holder.scale + 0 * y)
    payoff = lambda y, x: SCALE * weights[0] * x[0]
    options = {"key": 0, "paths": 16, "dt": 1, "observe": seen}
    mean = lambda: dsig.expectation(OU, payoff, EULER, **options).estimate
    assert mean() == mean() == 1
    holder.scale = 2.0
    assert mean() == 2
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    assert mean() == 6
    options["observe"] = dsig.observe.At([1], lambda t, y, args: 1 + 0 * y)
    assert mean() == mean() == 3
    weights[0] = 2
    assert mean() == 6


def test_all_that_a_function_reads_is_listed_or_it_is_not_vouched_for(monkeypatch):
    array, table, cell = np.ones(2), {"a": [1.0]}, 1.0
    inner = lambda y, shift=array: [SCALE * x + shift for x in y]
    outer = lambda y: jnp.sin(inner(y)[0]) * table["a"][0] * np.exp(cell)
    versions = [all_that_is_read([outer])]
    assert versions[0]
    assert all_that_is_read([outer]) == versions[0]
    for change in [
        lambda: array.fill(2),
        lambda: table["a"].insert(0, 2.0),
        lambda: monkeypatch.setitem(globals(), "SCALE", 3.0),
        lambda: setattr(outer.__closure__[0], "cell_contents", 2.0),
    ]:
        change()
        assert all_that_is_read([outer]) not in versions
        versions.append(all_that_is_read([outer]))

    def importing(y):
        from os import environ

        return environ

    draw = lambda module: module.random.rand()
    recursive = lambda y: recursive(y)
    for opaque in [
        importing,
        recursive,
        lambda y: OU.y0,
        lambda y: os.environ,
        lambda y: np.random.rand(),
        lambda y: np.loadtxt("strike"),
        lambda y: globals()["SCALE"],
        lambda y: draw(np),
        lambda y: jax.default_backend(),
        lambda y: jax.enable_x64.value,
        lambda y: jnp.load("strike"),
        lambda y: inner.__globals__["SCALE"],
        lambda y: array.base,
    ]:
        assert all_that_is_read([opaque]) is None
    usual = lambda y: jnp.where(y.max() > np.pi, jax.nn.relu(y), jnp.maximum(y, math.e))
    before = all_that_is_read([usual])
    monkeypatch.setattr(math, "e", 3.0)
    assert before and all_that_is_read([usual]) not in (before, None)
    assert is_plain({"a": (np.ones(2), 1.0, None)})
    assert not is_plain([diffrax.Euler()])
    assert not is_plain([call])
