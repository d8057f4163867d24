"""Prices and means that are known from closed forms or from far longer runs."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig import observe

DISCOUNT = math.exp(-0.05)
GBM = dsig.SDE(lambda t, y, a: 0.05 * y, lambda t, y, a: 0.2 * y, 100.0, 0, 1)
HARD = {"r": 0, "s0": 100, "kappa": 0.5, "theta": 0.04, "v0": 0.04, "sigma": 1}


def state(t, y, args):
    return y


def call(x):
    return DISCOUNT * jnp.maximum(x - 100, 0)


def basket():
    spreads = np.linspace(0.2, 0.4, 5)[:, None]
    L = np.float32(spreads * np.linalg.cholesky(0.5 + 0.5 * np.eye(5)))
    return dsig.SDE(GBM.drift, lambda t, y, a: y[:, None] * L, [100.0] * 5, 0, 1)


def cir():
    diffusion = lambda t, r, args: 0.5 * jnp.sqrt(jnp.maximum(r, 0))
    return dsig.SDE(lambda t, r, args: 0.5 * (0.04 - r), diffusion, 0.04, 0, 5)


# For each: the equation, the payoff, the observers, the value, and an error to ask for.
CASES = {
    "call and digital": (
        lambda: GBM,
        lambda y: [call(y), DISCOUNT * jnp.where(y > 100, 1.0, 0)],
        None,
        [10.4505836, 0.5323248],
        1e-3,
    ),
    "Asians": (
        lambda: GBM,
        lambda y, seen: [call(seen[0]), call(seen[1].mean())],
        (observe.Integral(state), observe.At(np.arange(1, 13) / 12, state)),
        [5.7630879, 6.15604],
        1e-3,
    ),
    "barrier": (
        lambda: GBM,
        lambda y, barrier: call(y) * barrier.survival,
        observe.FirstPassage(lambda t, y, args: y - 90),
        8.6654717,
        2e-3,
    ),
    "lookback": (
        lambda: GBM,
        lambda y, low: DISCOUNT * (y - low),
        observe.Minimum(state),
        17.2168022,
        3e-3,
    ),
    "basket": (basket, lambda y: call(y.mean()), None, 11.70073, 3e-3),
    "Heston": (
        lambda: dsig.models.heston(rho=-0.7),
        lambda y: math.exp(-0.1) * jnp.maximum(y.price - 20, 0),
        None,
        4.5664625,
        2e-3,
    ),
    "Heston's hard case": (
        lambda: dsig.models.heston(**HARD, rho=-0.9, t1=10),
        lambda y: jnp.maximum(y.price - 100, 0),
        None,
        13.0846701,
        0.1,
    ),
    "bond": (
        cir,
        lambda r, area: jnp.exp(-area),
        observe.Integral(state),
        0.8465556,
        1e-3,
    ),
    "oscillator": (dsig.models.oscillator, jnp.square, None, 4.16336, 3e-4),
    "passage time": (
        lambda: dsig.SDE(lambda t, y, a: -y, lambda t, y, a: 1.0, 0.0, 0, 64),
        lambda y, passage: jnp.minimum(passage.time, 64),
        observe.FirstPassage(lambda t, y, args: 1 - y, stop=True),
        4.0377283,
        0.03,
    ),
}
QUICK = ("Asians", "lookback")


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in CASES],
)
def test_mlmc_finds(name):
    sde, payoff, observers, value, rmse = CASES[name]
    result = dsig.mlmc(
        sde(), payoff, key=0, rmse=rmse, observe=observers, max_total_steps=2e8
    )
    print(result, result.estimate - np.array(value))
    assert result.converged
    assert np.all(abs(result.estimate - np.array(value)) < 3 * rmse)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Asians", "barrier", "lookback"])
def test_expectation_finds(name):
    sde, payoff, observers, value, _ = CASES[name]
    result = dsig.expectation(
        sde(), payoff, key=0, paths=2**16, dt=1 / 24, observe=observers
    )
    print(result.estimate - np.array(value), result.std_error)
    assert np.all(abs(result.estimate - np.array(value)) < 4 * result.std_error + 5e-4)
    assert np.all(result.std_error < 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("key", [3, 4])
def test_a_bond_whose_coarse_paths_go_far_astray(key):
    """Cox, Ingersoll and Ross's rate over ten years, far from Feller's condition."""
    noise = lambda t, y, args: 0.45 * jnp.sqrt(jnp.maximum(y, 0))
    sde = dsig.SDE(lambda t, y, args: 0.15 * (0.06 - y), noise, 0.04, 0, 10)
    total = dsig.observe.Integral(lambda t, y, args: y)
    result = dsig.mlmc(sde, lambda y, x: jnp.exp(-x), key=key, rmse=5e-3, observe=total)
    assert result.converged and abs(result.estimate - 0.75575) < 3 * 5e-3
