"""Adaptive Langevin dynamics and its solver."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import diffrax_sig as dsig

from ..helpers import assert_close, assert_mean

MASS = np.array([1.0, 2.0])


def double_well(x, args):
    return x**3 - x


@pytest.mark.float64
def test_the_terms_are_the_stated_equation():
    sde = dsig.ThermostatSDE(
        double_well,
        [0.5, 2],
        0,
        1,
        v0=[1, -3],
        xi0=0.7,
        beta=2,
        nu=4,
        mass=MASS,
        sigma=3,
    )
    drift, noise = sde.terms(dsig.BrownianGrid(0.0, 1.0, 1.0, (2,), 0)).terms
    x, v, xi = map(np.asarray, sde.y0)
    rate = (v @ (v / MASS**2) - np.sum(1 / MASS) / 2) / 4
    expected = v / MASS, x - x**3 - xi * v / MASS, rate
    assert_close(drift.vf(0.0, sde.y0, None), expected, 1e-14)
    W = jnp.array([1.0, 2.0])
    assert_close(noise.vf_prod(0.0, sde.y0, None, W), (0 * W, 3 * W, 0.0), 0)


@pytest.mark.slow
@pytest.mark.float64
def test_the_order_is_three_halves_and_the_estimator_cuts_the_error():
    # Strong noise and a light friction let the h^1.5 term lead at these steps.
    sde = dsig.ThermostatSDE(double_well, [0.5, -1], 0, 0.5, sigma=2, xi0=0, mass=MASS)
    solvers = {
        "WHK": dsig.Thermostat(),
        "WH": dsig.Thermostat("WH"),
        "none": dsig.Thermostat(estimator=False),
    }
    study = dsig.convergence(
        sde,
        solvers,
        key=0,
        paths=256,
        steps=[64, 128, 256],
        reference=diffrax.SRA1(),
        refinement=32,
    )
    for result in study.values():
        assert 1.35 < result.strong_order < 1.75
    error = {name: result.strong_error[-1] for name, result in study.items()}
    assert error["WHK"] < 0.6 * error["WH"]
    assert error["WHK"] < 0.3 * error["none"]


def test_the_stationary_law():
    beta, nu, sigma = 2.0, 0.5, 1.2
    sde = dsig.ThermostatSDE(
        double_well, [0, 0], 0, 40, xi0=0, beta=beta, nu=nu, sigma=sigma, mass=MASS
    )
    ys = dsig.simulate(sde, key=0, paths=2048, dt=0.05, ts=np.arange(30, 41.0)).ys
    x, v, xi = map(np.asarray, ys)
    moment = lambda k: integrate.quad(
        lambda x: x**k * np.exp(-beta * (x**4 / 4 - x**2 / 2)), -6, 6
    )[0]
    assert_mean(np.mean(x**2, axis=1), moment(2) / moment(0))
    assert_mean(np.mean(v**2, axis=1), MASS / beta)
    assert_mean(np.mean(xi, axis=1), beta * sigma**2 / 2)
    assert_mean(np.mean((xi - beta * sigma**2 / 2) ** 2, axis=1), 1 / (beta * nu))


def test_bad_input_is_refused():
    for name in ("sigma", "beta", "nu", "mass"):
        with pytest.raises(ValueError, match=f"{name} must be positive"):
            dsig.ThermostatSDE(double_well, [0, 0], 0, 1, **{name: -1})
    with pytest.raises(ValueError, match="ThermostatSDE"):
        dsig.simulate(
            dsig.models.oscillator(), dsig.Thermostat(), key=0, paths=1, dt=0.5
        )
    sde = dsig.ThermostatSDE(double_well, [0, 0], 0, 1)
    with pytest.raises(ValueError, match="LangevinSDE"):
        dsig.simulate(sde, dsig.SORT(), key=0, paths=1, dt=0.5)
