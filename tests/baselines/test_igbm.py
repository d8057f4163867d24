"""IGBM, and the steps that are derived for it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.baselines import (
    IGBMLinearODE,
    IGBMLogODE,
    IGBMParabolaODE,
    IGBMSplitting,
)
from diffrax_sig.baselines._exponential import exp, phi
from diffrax_sig.brownian._views import OneStep
from diffrax_sig.models import igbm

from ..helpers import fitted_order


@pytest.mark.float64
@pytest.mark.slow
def test_strong_errors_match_the_published_ones():
    solvers = {
        "log-ODE": IGBMLogODE("WH"),
        "parabola": IGBMParabolaODE(),
        "linear": IGBMLinearODE(),
        "generic": dsig.LogODE("WH"),
    }
    # The errors have heavy tails, so they take many paths.
    options = {"steps": [25, 100], "reference": dsig.LogODE("WHK"), "refinement": 3}
    study = dsig.convergence(igbm(), solvers, key=0, paths=16384, **options)
    published = [(1.947e-6, 1.5), (1.28e-5, 1), (9.9e-5, 1), (1.947e-6, 1.5)]
    for result, (error, order) in zip(study.values(), published, strict=True):
        assert result.strong_error[-1] == pytest.approx(error, rel=0.1)
        assert result.strong_order == pytest.approx(order, abs=0.1)


def biases(solver, step_sizes):
    """Relative errors of the mean and variance at t = 15, with no sampling.

    A step is y′ = A y + B, so quadrature over (W, H) gives the moments' recursion.
    """
    a, b, sigma, y0, t = 0.2, 5.0, 0.2, 10.0, 15.0
    sde = igbm(a=a, b=b, sigma=sigma, y0=y0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    w = np.outer(weights, weights).ravel() / (2 * np.pi)

    @jax.jit
    @jax.vmap
    def step(h, y, x, z):
        x = diffrax.SpaceTimeLevyArea(h, jnp.sqrt(h) * x, jnp.sqrt(h / 12) * z)
        t0 = 0 * h
        terms = sde.terms(OneStep(t0, h, x), solver)
        return solver.step(terms, t0, h, y, sde.args, None, False)[0]

    rate, gap = 2 * a - sigma**2, y0 - b
    mean = b + gap * np.exp(-a * t)
    limit, transient = 2 * a * b * b / rate, 2 * a * b * gap / (rate - a)
    square = limit + transient * np.exp(-a * t)
    square += (y0**2 - limit - transient) * np.exp(-rate * t)
    for h in step_sizes:
        points = np.meshgrid([h], [0.0, 1.0], nodes, nodes, indexing="ij")
        B, A = np.reshape(step(*map(np.ravel, points)), (2, -1))
        A, m1, m2 = A - B, y0, y0**2
        for _ in range(round(t / h)):
            m1, m2 = w @ (A * m1 + B), w @ (A * A * m2 + 2 * A * B * m1 + B * B)
        yield np.array([m1 / mean - 1, (m2 - m1**2) / (square - mean**2) - 1])


@pytest.mark.float64
@pytest.mark.parametrize(
    ("solver", "percent"),
    [
        (IGBMSplitting("L1"), (-4.45, 0.786)),
        (IGBMSplitting("L2"), (4.601, -1.187)),
        (IGBMSplitting("S1"), (0.075, -0.205)),
        (IGBMSplitting("S2"), (-0.038, 0.204)),
        (IGBMLinearODE(), (-0.151, -0.335)),
        (IGBMLogODE(), (-0.0001, -0.001)),
    ],
    ids=["L1", "L2", "S1", "S2", "linear", "log-ODE"],
)
def test_long_run_biases_match_the_published_table(solver, percent):
    (bias,) = biases(solver, [0.5])
    np.testing.assert_allclose(100 * bias, percent, atol=1.1e-3, rtol=0)


@pytest.mark.float64
@pytest.mark.parametrize(
    "solver",
    [IGBMLogODE(), dsig.LogODE(), dsig.HighOrderStrang()],
    ids=["closed form", "LogODE", "HighOrderStrang"],
)
def test_weak_order_two(solver):
    errors = [abs(bias).max() for bias in biases(solver, [1 / 32, 1 / 128])]
    assert fitted_order([32, 128], errors) == pytest.approx(2, abs=0.1)


def test_the_exponential_is_accurate_over_its_range(dtype):
    top = np.log(np.finfo(dtype).max) - 1
    tiny = np.geomspace(1e-20, 1, 200)
    z = np.concatenate([np.linspace(3 - top, top, 2000), tiny, -tiny]).astype(dtype)
    both = jax.jit(lambda z: (exp(z), phi(z)))
    wide = z.astype(np.longdouble)
    for got, expected in zip(
        both(z), (np.exp(wide), np.expm1(wide) / wide), strict=True
    ):
        assert np.max(abs(np.asarray(got) / expected - 1)) < 8 * np.finfo(dtype).eps
    value, ratio = both(np.array([0, -1e4, 1e4, np.nan], dtype))
    np.testing.assert_allclose(value, [1, 0, np.inf, np.nan], atol=1e-37)
    np.testing.assert_allclose(ratio, [1, 1e-4, np.inf, np.nan], rtol=1e-6)


def test_a_closed_form_refuses_another_equation():
    options = {"key": 0, "paths": 2, "dt": 1.0}
    with pytest.raises(ValueError, match=r"solves only diffrax_sig\.models\.igbm"):
        dsig.simulate(dsig.models.oscillator(), IGBMLogODE(), **options)
    model = igbm()
    other = dsig.SDE(lambda t, y, p: -y, model.diffusion, 1.0, 0, 1, args=model.args)
    with pytest.raises(Exception, match="the drift or the diffusion is another"):
        dsig.simulate(other, IGBMLogODE(), **options)
    with pytest.raises(ValueError, match="scheme must be"):
        IGBMSplitting("S3")


def test_parameters_may_be_integers_lists_or_arrays():
    sde = igbm(a=1, b=[2, 3], sigma=np.zeros(2), y0=[0, 1], t1=1)
    ys = dsig.simulate(sde, IGBMLogODE(), key=0, paths=1, dt=0.5).ys
    np.testing.assert_allclose(ys[0, 0], np.array([2, 3]) - 2 / np.e, rtol=1e-6)
    with pytest.raises(ValueError, match="sigma must be finite"):
        igbm(sigma=np.nan)
    with pytest.raises(ValueError, match=r"b must be a number or have y0's shape \(\)"):
        igbm(b=[1, 2])
