"""Merton's and Bates's models, against Merton's series and the Riccati equations."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import diffrax_sig as dsig
from diffrax_sig import models

from ..helpers import assert_close, assert_mean
from .test_heston import FELLER_FAILS, riccati_price

JUMPS = {"rate": 1.0, "jump_mean": -0.1, "jump_std": 0.15}
MERTON = {"r": 0.05, "q": 0.02, "sigma": 0.2, "s0": 100.0, **JUMPS}
HESTON = {"r": 0.03, "kappa": 1.5, "theta": 0.06, "sigma": 0.4, "rho": -0.7}
HESTON |= {"s0": 100.0, "v0": 0.09}


def series(strike, r, q, sigma, s0, rate, jump_mean, jump_std, t1=1):
    """Black's formula given the number of jumps, averaged over that number."""
    n, lift = np.arange(1000), jump_mean + jump_std**2 / 2
    forward = s0 * np.exp((r - q - rate * np.expm1(lift)) * t1 + n * lift)
    std = np.sqrt(sigma**2 * t1 + n * jump_std**2)
    d, cdf = np.log(forward / strike) / std + std / 2, scipy.stats.norm.cdf
    black = forward * cdf(d) - strike * cdf(d - std)
    return np.exp(-r * t1) * scipy.stats.poisson.pmf(n, rate * t1) @ black


def slope(function, values, name):
    up, down = (function(**values | {name: values[name] + h}) for h in (1e-5, -1e-5))
    return (up - down) / 2e-5


@pytest.mark.float64
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"rate": 0},
        {"rate": 200, "jump_mean": 0.01, "jump_std": 0.02},
        {"sigma": 0.01, "rate": 20, "jump_std": 0},
        {"t1": 1 / 365},
        {"t1": 30, "jump_mean": 0.2},
    ],
)
def test_mertons_price_is_his_series(changes):
    sde = models.merton(**MERTON | changes)
    for strike in (20, 100, 400):
        exact = series(strike, **MERTON | changes)
        assert_close(models.merton_call_price(sde, strike), exact, 1e-10)


def test_mertons_price_under_transformations(dtype):
    price = lambda strike, **x: models.merton_call_price(models.merton(**x), strike)
    assert_close(price(100), 12.7612886, 1e-6)
    strikes = np.array([50, 100, 200])
    run = jax.jit(jax.vmap(jax.value_and_grad(lambda x, k: price(k, **x)), (None, 0)))
    values, slopes = run(MERTON, strikes)
    assert values.dtype == dtype
    for i, strike in enumerate(strikes):
        given = MERTON | {"strike": strike}
        assert_close(values[i], series(**given), 1e3 * np.finfo(dtype).eps)
        for name in MERTON:
            tolerance = 2e-4 if dtype == np.float32 else 1e-6
            assert_close(slopes[name][i], slope(series, given, name), tolerance)


@pytest.mark.float64
def test_batess_price_has_hestons_and_mertons_as_limits():
    price = lambda **x: models.bates_call_price(models.bates(**x), 90)
    heston = models.heston_call_price(models.heston(**HESTON, q=0.02), 90)
    assert_close(price(**HESTON, q=0.02, rate=0), heston, 1e-12)
    flat = price(**MERTON | {"sigma": 1e-6}, theta=0.04, v0=0.04)
    assert_close(flat, series(90, **MERTON), 1e-9)


def test_batess_price_follows_from_the_riccati_equations(dtype):
    def exact(s0, rate, jump_mean, jump_std, **others):
        jumps = lambda z: np.expm1(z * jump_mean + (z * jump_std) ** 2 / 2)
        extra = lambda z: 2 * rate * (jumps(z) - z * jumps(1))
        return riccati_price(90, s0=s0, t1=2, **others, extra=extra)

    price = lambda x: models.bates_call_price(models.bates(**x, t1=2), 90)
    value, slopes = jax.jit(jax.value_and_grad(price))(values := HESTON | JUMPS)
    assert_close(value, exact(**values), 1e-4 if dtype == np.float32 else 1e-6)
    # One direction serves, since each solve of the equations is slow.
    along = lambda h: exact(**{name: x * (1 + h) for name, x in values.items()})
    total = sum(slopes[name] * x for name, x in values.items())
    assert_close(total, slope(along, {"h": 0}, "h"), 1e-3)


CASES = {
    "merton": (models.merton, MERTON, models.merton_call_price),
    "bates": (models.bates, HESTON | {"q": 0.02}, models.bates_call_price),
    "bates beyond Feller": (
        models.bates,
        HESTON | FELLER_FAILS | {"q": 0.02},
        models.bates_call_price,
    ),
}


def price_of(y):
    return getattr(y, "price", y)


@pytest.mark.parametrize("name", CASES)
def test_the_paths_give_the_forward_and_the_call(name, backend):
    model, values, call_price = CASES[name]
    sde = model(**values)

    def payoff(y):
        S = price_of(y)
        return jnp.stack([S, jnp.maximum(S - 100, 0)]) * float(np.exp(-values["r"]))

    found = dsig.expectation(
        sde, payoff, key=0, paths=2**16, dt=1 / 16, backend=backend
    )
    exact = np.array([100 * np.exp(-0.02), call_price(sde, 100)])
    assert np.all(abs(found.estimate - exact) < 4 * found.std_error)


def test_a_pickled_model_jumps_at_its_rate(dtype):
    sde = pickle.loads(pickle.dumps(models.merton(rate=3)))
    run = dsig.simulate(sde, key=0, paths=2**14, dt=0.25)
    assert run.ys.dtype == dtype
    assert_mean(run.events.count, 3)
    assert_close(
        models.merton_call_price(sde, 90),
        series(90, **MERTON | {"q": 0, "rate": 3}),
        1e-5,
    )
    mean = 0.05 - 0.02 - 3 * np.expm1(-0.1 + 0.15**2 / 2) - 0.3
    log_return = np.log(np.asarray(run.ys[:, -1]) / 100)
    assert_mean(log_return, mean)
    assert_mean((log_return - mean) ** 2, 0.04 + 3 * (0.1**2 + 0.15**2))


def test_bad_input_is_refused():
    bad = {"rate": -1, "jump_mean": np.inf, "jump_std": -0.1, "q": np.nan, "s0": 0}
    for model in (models.merton, models.bates):
        for name, value in bad.items():
            with pytest.raises(ValueError, match=f"{name} must"):
                model(**{name: value})
    halving = dsig.events.Jumps(1, lambda t, y, *_: y._replace(variance=y.variance / 2))
    for price, other in [
        (models.heston_call_price, models.bates()),
        (models.bates_call_price, models.heston()),
        (models.merton_call_price, models.bates()),
        (models.merton_call_price, models.merton().with_events(None)),
        (models.heston_call_price, models.heston().with_events(halving)),
        (models.bates_call_price, models.bates().with_events(halving)),
    ]:
        with pytest.raises(TypeError, match="needs the result of models"):
            price(other, 20)
