"""Heston's model, against its Riccati equations and Foster's stored results."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import diffrax_sig as dsig
from diffrax_sig import models

from ..helpers import assert_close, assert_mean, fitted_order

PRICE = 4.583563835553
FELLER_FAILS = {"kappa": 0.5, "theta": 0.04, "sigma": 1, "rho": -0.9, "v0": 0.04}


def call(y):
    return 0.9048374180359595 * jnp.maximum(y.price - 20, 0)


def levels(sde, count, samples, **options):
    sizes = {"min_levels": count, "max_levels": count, "min_samples": samples}
    return dsig.mlmc(sde, call, key=0, rmse=1, **{"base_steps": 1, **sizes, **options})


def column(result, name):
    return np.array([getattr(level, name) for level in result.levels])


def riccati_price(strike, r, kappa, theta, sigma, rho, s0, v0, t1, extra=lambda z: 0):
    """The two-probability formula, with the characteristic function from its ODE.

    `extra` is the cumulant function of an independent part of the log price.
    """
    u, weights = np.polynomial.legendre.leggauss(300)
    u, weights = 60 * (u + 1), 60 * weights
    z = np.concatenate([1j * u + 1, 1j * u])

    def rate(t, state):
        B = state[: z.size]
        dB = (z * z - z) / 2 + (rho * sigma * z - kappa) * B + sigma**2 * B * B / 2
        return np.concatenate([dB, kappa * theta * B + r * z])

    start = np.zeros(2 * z.size, complex)
    end = scipy.integrate.solve_ivp(rate, (0, t1), start, rtol=1e-10, atol=1e-12).y[
        :, -1
    ]
    share, cash = np.split(
        np.exp(end[z.size :] + v0 * end[: z.size] + z * np.log(s0) + extra(z)), 2
    )
    integral = weights @ ((share - strike * cash) * strike ** (-1j * u) / u).imag
    return (s0 - strike * np.exp(-r * t1)) / 2 + np.exp(-r * t1) * integral / np.pi


@pytest.mark.float64
def test_the_call_price():
    assert_close(models.heston_call_price(models.heston(), 20), PRICE, 1e-11)
    names = ("r", "kappa", "theta", "sigma", "rho", "s0", "v0", "t1")
    for values in [
        (0.03, 1.5, 0.06, 0.6, -0.7, 100, 0.09, 10),
        (-0.01, 0.3, 0.2, 0.9, 0.5, 80, 0.3, 0.5),
        (0.05, 2, 0.1, 1e-6, 0, 90, 0.1, 1),
    ]:
        sde = models.heston(**dict(zip(names, values, strict=True)))
        assert_close(
            models.heston_call_price(sde, 90), riccati_price(90, *values), 1e-6
        )


def test_the_traced_price_and_its_derivatives(dtype):
    values = {"r": 0.03, "kappa": 1.5, "theta": 0.06, "sigma": 0.6, "rho": -0.7}
    values |= {"s0": 100.0, "v0": 0.09, "q": 0.0, "strike": 90.0}

    def price(strike, **parameters):
        return models.heston_call_price(models.heston(**parameters, t1=2), strike)

    value, slopes = jax.jit(jax.value_and_grad(lambda x: price(**x)))(values)
    assert value.dtype == dtype and type(price(**values)) is float
    assert_close(value, price(**values), 1e3 * np.finfo(dtype).eps)
    with jax.enable_x64(True):
        for name, x in values.items():
            up, down = (price(**values | {name: x + h}) for h in (1e-5, -1e-5))
            np.testing.assert_allclose(slopes[name], (up - down) / 2e-5, rtol=1e-4)


@pytest.mark.parametrize("parameters", [{}, FELLER_FAILS])
def test_a_dividend_yield_lowers_the_growth_alone(parameters):
    paying, plain = (models.heston(q=q, **parameters) for q in (0.04, 0))
    assert "q" not in plain.args
    run = lambda sde: dsig.simulate(sde, key=0, paths=16, dt=0.25).ys
    y = run(plain)
    assert_close(run(paying), y._replace(log_price=y.log_price - 0.04), 1e-5)
    lower = models.heston(s0=20 * np.exp(-0.04), **parameters)
    assert_close(*(models.heston_call_price(x, 20) for x in (paying, lower)), 1e-5)


@pytest.mark.float64
def test_the_flows_solve_their_equations():
    sde = models.heston(rho=-0.6, q=0.03)
    as_state, args = type(sde.y0)._make, sde.args
    g = lambda y: jnp.stack(sde.diffusion(0, as_state(y), args))
    W, A = np.array([0.4, -0.7]), np.array([[0, 0.3], [-0.3, 0]])

    @jax.jit
    def fields(y):
        along = jnp.einsum("ajb,bi->aij", jax.jacfwd(g)(y), g(y))
        drift = jnp.stack(sde.drift(0, as_state(y), args)) - along.trace(0, 1, 2) / 2
        return 0.8 * drift, g(y) @ W + jnp.einsum("aij,ij->a", along, A)

    increment = dsig.SpaceSpaceLevyArea(0.8, W, 0 * W, 0 * W, A)
    flows = [
        models.heston_drift_flow(0, 0.8, sde.y0, args),
        models.heston_noise_flow(0, increment, sde.y0, args),
    ]
    for k, got in enumerate(flows):
        field = lambda t, y, k=k: fields(y)[k]
        exact = scipy.integrate.solve_ivp(field, (0, 1), sde.y0, rtol=1e-11, atol=1e-12)
        assert_close(np.array(got), exact.y[:, -1], 1e-9)


@pytest.mark.parametrize("coupling", ["plain", "four-way"])
@pytest.mark.slow
def test_strang_has_weak_order_two_and_levels_of_variance_h_squared(coupling):
    sde = models.heston(rho=-0.7)
    result = levels(sde, 4, 2**19, coupling=coupling, base_steps=2)
    steps, means, variances = (
        column(result, x)[1:] for x in ("steps", "mean", "variance")
    )
    assert abs(fitted_order(steps, means) - 2) < 0.25
    assert abs(fitted_order(steps, variances) - 2) < 0.1
    extrapolated = result.estimate + means[-1] / 3
    assert abs(extrapolated - models.heston_call_price(sde, 20)) < 4 * result.std_error


@pytest.mark.slow
def test_strang_has_the_stored_means_and_variances():
    """The figures are from the results stored in the LevyGAN repository."""
    result = levels(models.heston(), 4, 2**19, coupling="plain")
    variances = column(result, "variance")
    np.testing.assert_allclose(variances, [73.95, 5.707, 1.354, 0.336], rtol=0.04)
    stored = np.diff([0, *(PRICE - np.array([0.1960, 0.0511, 0.0126, 0.0029]))])
    assert np.all(abs(column(result, "mean") - stored) < 4 * np.sqrt(variances / 2**19))


@pytest.mark.parametrize("parameters", [{}, {"sigma": 0.8, "rho": -1}, FELLER_FAILS])
def test_mlmc_meets_the_requested_error(parameters):
    sde, rmse = models.heston(**parameters), 0.02
    runs = [dsig.mlmc(sde, call, key=k, rmse=rmse) for k in range(20)]
    # Levels whose variance hardly falls must not drive the steps past what the bias needs.
    assert max(run.levels[0].steps for run in runs) <= 16
    errors = np.array([run.estimate for run in runs]) - models.heston_call_price(
        sde, 20
    )
    # The 99.9% quantile of the root mean square of 20 standard normals is 1.5.
    assert 0.4 * rmse < np.sqrt(np.mean(errors**2)) < 1.5 * rmse
    assert abs(errors.mean()) < rmse


@pytest.mark.slow
def test_the_variance_stays_positive_with_its_true_moments_far_beyond_feller():
    run = lambda sde: dsig.simulate(sde, key=0, paths=2**17, dt=1 / 16).ys
    y = jax.tree.map(lambda x: np.asarray(x)[:, 0], run(models.heston(**FELLER_FAILS)))
    assert y.variance.min() >= 0
    assert_mean(y.variance, 0.04)
    assert_mean((y.variance - 0.04) ** 2, 0.04 * (1 - np.exp(-1)))
    assert_mean(np.exp(y.log_price), 20 * np.exp(0.1))

    def mean_variance(theta):
        sde = models.heston(**{**FELLER_FAILS, "theta": theta})
        return dsig.simulate(sde, key=0, paths=2**15, dt=1 / 4).ys.variance.mean()

    assert_close(jax.jit(jax.grad(mean_variance))(0.04), 1 - np.exp(-0.5), 0.05)


@pytest.mark.parametrize("rho", [-0.9, 0.3])
def test_the_hard_case_is_a_martingale_with_the_right_price_at_long_steps(rho):
    """Andersen's case I, and the same with ρ > 0, where S has a heavy tail."""
    parameters = {
        **FELLER_FAILS,
        "rho": rho,
        "r": 0,
        "s0": 100,
        "t1": 10 if rho < 0 else 1,
    }
    sde = models.heston(**parameters)
    run = lambda sde: dsig.simulate(sde, key=0, paths=2**17, dt=sde.t1 / 40).ys
    price = np.asarray(run(sde).price[:, 0])
    assert_mean(price, 100)
    exact = 13.0846701 if rho < 0 else models.heston_call_price(sde, 100)
    assert_mean(np.maximum(price - 100, 0), exact)


@pytest.mark.slow
def test_traced_parameters_take_the_same_steps_as_known_ones():
    def run(sigma):
        sde = models.heston(sigma=sigma, rho=0.9, t1=10)
        return dsig.simulate(sde, key=0, paths=16, dt=5).ys

    traced = jax.jit(run)
    for sigma in (0.5, 3.0):
        assert_close(traced(sigma), run(sigma), 1e-4)


@pytest.mark.filterwarnings("ignore:The noise vanishes at 0")
def test_other_solvers_stay_finite_below_zero():
    sde = models.heston(**FELLER_FAILS)
    y = dsig.simulate(sde, diffrax.Heun(), key=0, paths=256, dt=0.1).ys
    assert y.variance.min() < 0
    assert np.isfinite(y.log_price).all()


def test_bad_input_is_refused():
    bad = {"rho": 1.5, "v0": 0, "kappa": -1, "r": np.nan, "q": np.nan, "t1": 0}
    for name, value in bad.items():
        with pytest.raises(ValueError, match=f"{name} must"):
            models.heston(**{name: value})
    with pytest.raises(TypeError, match="sigma must be one real number"):
        models.heston(sigma=[0.1, 0.2])
    with pytest.raises(ValueError, match="strike must be positive"):
        models.heston_call_price(models.heston(), -1)
    with pytest.raises(TypeError, match=r"needs the result of models\.heston"):
        models.heston_call_price(models.igbm(), 20)
