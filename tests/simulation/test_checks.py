"""Steps that cannot be trusted say so, and sound ones stay quiet."""

import re
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import assert_close, assert_mean

slow = pytest.mark.slow


def additive(drift, y0, t1, noise=1.0, **options):
    return dsig.SDE(
        lambda t, y, args: drift(t, y), lambda t, y, args: noise, y0, 0, t1, **options
    )


def quietly(sde, dt, solver=None, paths=256):
    with warnings.catch_warnings(action="error"):
        run = dsig.simulate(sde, solver, key=0, paths=paths, dt=dt)
    assert run.checks.passed and run.checks.safe_dt == np.inf
    return run


def advised(sde, dt, message, solver=None):
    """The run at the step that the warning gives."""
    with pytest.warns(RuntimeWarning, match=message) as caught:
        run = dsig.simulate(sde, solver, key=0, paths=256, dt=dt, throw=False)
    assert not run.checks.passed
    safe = float(re.search(r"dt=(\S+)", str(caught[-1].message))[1])
    assert dt / 200 < safe <= run.checks.safe_dt
    return quietly(sde, safe, solver)


def test_an_unstable_step_is_reported_while_the_numbers_are_finite():
    sde = additive(lambda t, y: -100 * y, 0.0, 1)
    ys = advised(sde, 0.05, "stable.*stiff=True").ys
    assert 0.04 < ys.std() < 0.08
    checks = jax.jit(lambda key: dsig.simulate(sde, key=key, paths=1, dt=0.05).checks)(
        0
    )
    assert checks.unstable and 0.005 < checks.safe_dt < 0.02


def test_a_step_that_becomes_unstable_later_is_reported():
    drift = lambda t, y, args: -(500 + y) * (1 - y * y)
    sde = dsig.SDE(drift, lambda t, y, args: 1 - y * y, 0.5, 0, 3)
    assert_close(advised(sde, 3 / 450, "stable").ys, -np.ones((256, 1)), 1e-3)


def heat(t, u):
    return 400 * (jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u)


def spring(t, y):
    return jnp.array([y[1], -400 * y[0]])


@slow
@pytest.mark.parametrize(
    ("sde", "dt", "solver"),
    [
        (lambda: additive(heat, np.zeros(40), 0.05), 0.002, None),
        (lambda: additive(spring, [1.0, 0.0], 5), 0.05, None),
        (lambda: additive(spring, [1.0, 0.0], 2), 0.02, diffrax.Euler()),
        (lambda: additive(lambda t, y: -40 * t * y, 1.0, 2), 0.05, None),
        (lambda: additive(lambda t, y: (20j - 1) * y, 1 + 0j, 5), 0.1, None),
        (lambda: dsig.LangevinSDE(lambda x, _: 400 * x, 1.0, 0, 5), 0.25, None),
    ],
    ids=["heat", "spring", "Euler", "stiffening", "complex", "Langevin"],
)
def test_the_advised_step_is_stable(sde, dt, solver):
    with jax.numpy_dtype_promotion("standard"):
        ys = advised(sde(), dt, "stable", solver).ys
    assert (
        max(np.abs(y).max() for y in jax.tree.leaves(ys)) < 150
    )  # The spring's v has sd 32.


@slow
@pytest.mark.parametrize(
    ("dt", "t1", "solver"), [(0.015, 50, None), (0.001, 10, diffrax.Euler())]
)
def test_a_slight_amplification_over_many_steps_is_reported(dt, t1, solver):
    sde = additive(spring, [1.0, 0.0], t1, noise=0.01)
    x, v = np.asarray(advised(sde, dt, "stable", solver).ys[:, 0]).T
    assert 0.99 < np.mean(x**2 + v**2 / 400) < 1.25


def test_the_error_of_a_run_that_blows_up_gives_a_step():
    with pytest.raises(RuntimeError, match=r"infinite or NaN.*use dt=0\.00"):
        dsig.simulate(additive(lambda t, y: -(y**3), 8.0, 2), key=0, paths=1, dt=0.1)


def test_a_langevin_step_too_long_for_its_friction_is_reported():
    sde = dsig.LangevinSDE(lambda x, args: x, 0.0, 0, 5, gamma=100.0)
    assert_mean(advised(sde, 0.2, "friction").ys[1] ** 2, 1)


def test_rounding_that_swamps_the_noise_is_reported(dtype):
    sde = additive(lambda t, y: 1e4, 0.0, 1000, noise=0.1)
    if dtype == np.float64:
        assert_mean((quietly(sde, 0.1).ys - 1e7) ** 2, 10)
        return
    with pytest.warns(RuntimeWarning, match="rounding.*float64"):
        assert dsig.simulate(sde, key=0, paths=256, dt=0.1).checks.rounded


def creeping(t, y, args):
    return jnp.array([args[0] - args[1] * (y[0] - 300), -args[2] * y[1]])


def creeping_sde(start=300.0, speed=0.1, pull=0.0, rate=1.0, t1=1):
    noise = lambda t, y, args: jnp.array([0, 1.0])
    return dsig.SDE(creeping, noise, [start, 0], 0, t1, args=(speed, pull, rate))


@pytest.mark.parametrize(
    "steps",
    [
        {"dt": 1e-4},
        {"dt": 1e-3},
        pytest.param({"atol": 1e-2, "dtmax": 2e-4}, marks=slow),
    ],
)
def test_a_drift_that_is_lost_in_rounding_is_reported(steps, dtype):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = dsig.simulate(creeping_sde(), key=0, paths=64, **steps)
    is_wrong = abs(run.ys[0, 0, 0] - 300.1) > 0.005
    assert is_wrong == run.checks.rounded == len(caught) == (dtype == np.float32)
    assert all(re.search("drift.*rounding.*float64", str(x.message)) for x in caught)


@pytest.mark.parametrize(
    "options",
    [
        {"rate": 5000.0},
        {"start": 299.0, "speed": 0.0, "pull": 1.0, "t1": 10},
        {"start": 1e4, "t1": 0.2},
    ],
    ids=["beside a fast mode", "stalled far from equilibrium", "few units"],
)
def test_other_lost_drifts_are_reported(options):
    with pytest.warns(RuntimeWarning, match="rounding"):
        dsig.simulate(creeping_sde(**options), key=0, paths=64, dt=1e-4)


@pytest.mark.parametrize(
    ("options", "dt"),
    [
        ({}, 0.01),
        ({"start": 0.0}, 1e-4),
        ({"speed": 0.0}, 1e-4),
        ({"speed": 1e-5}, 1e-4),
        ({"speed": 1e-5, "pull": 1.0, "t1": 1000}, 0.01),
        ({"start": 299.0, "pull": 1.0, "t1": 1000}, 0.01),
    ],
    ids=["long steps", "near zero", "at rest", "tiny", "at equilibrium", "settled"],
)
def test_a_negligible_loss_is_quiet(options, dt):
    quietly(creeping_sde(**options), dt, paths=64)


@slow
def test_a_loss_is_judged_by_what_it_does_to_the_coordinate():
    # The position stalls beside its equilibrium, while the velocity does not vanish.
    quietly(dsig.LangevinSDE(lambda x, _: x - 300.3, 299.0, 0, 1000, kT=0.0), 0.01)
    # Steps of a few units round both ways.
    quietly(dsig.LangevinSDE(lambda x, _: x - 300, 300.0, 0, 10), 2e-4, paths=64)
    # Noise carries a drift that is far below a unit.
    quietly(additive(lambda t, y: 0.1, 300.0, 1), 1e-4, paths=64)


@slow
def test_a_lost_drift_shows_in_expectation_and_under_jit():
    with pytest.warns(RuntimeWarning, match="rounding"):
        dsig.expectation(creeping_sde(), lambda y: y[0], key=0, paths=16, dt=1e-4)

    def rounded(start):
        return dsig.simulate(
            creeping_sde(start), key=0, paths=8, dt=1e-4
        ).checks.rounded

    assert list(jax.jit(jax.vmap(rounded))(jnp.array([300.0, 0]))) == [True, False]


def lorenz(t, y):
    x, v, z = y
    return jnp.array([10 * (v - x), x * (28 - z) - v, x * v - 8 / 3 * z])


def hopf(t, y):
    return (1 - y @ y) * y + 5 * jnp.array([-y[1], y[0]])


@slow
@pytest.mark.parametrize(
    ("sde", "dt"),
    [
        (lambda: additive(lorenz, [1.0, 1, 1], 100, noise=3.0), 0.01),
        (lambda: additive(lambda t, y: 10 * y, 1.0, 1), 0.25),
        (lambda: additive(lambda t, y: -jnp.sign(y), 0.0, 5), 0.05),
        (lambda: additive(lambda t, y: -jnp.cbrt(y), 0.0, 5), 0.05),
        (lambda: additive(lambda t, y: y - y**3, 0.0, 50), 0.05),
        (
            lambda: additive(
                lambda t, y: jnp.array([1e4 * y[1], 1e4 * y[2], 0]), [0.0] * 3, 1
            ),
            0.1,
        ),
        (lambda: additive(heat, np.zeros(40), 0.05), 0.001),
        (lambda: additive(spring, [1.0, 0.0], 5), 0.005),
        (lambda: dsig.SDE(lambda t, y, _: 5 * y, lambda t, y, _: y, 1.0, 0, 10), 0.05),
        (lambda: dsig.SDE(lambda t, y, _: -y, lambda t, y, _: 0.0, 1e6, 0, 1), 0.01),
        (lambda: dsig.models.heston(kappa=20.0), 0.5),
        (lambda: additive(hopf, [0.01, 0], 1000, noise=0.1), 0.04),
    ],
    ids=[
        "chaos",
        "growth",
        "jump",
        "root",
        "wells",
        "chain",
        "heat",
        "spring",
        "GBM",
        "noiseless",
        "flows",
        "cycle",
    ],
)
def test_sound_runs_are_quiet(sde, dt):
    quietly(sde(), dt)
