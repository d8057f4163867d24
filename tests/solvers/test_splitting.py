"""HighOrderSplitting, the user's flows, and the FitzHugh-Nagumo model."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import diffrax_sig as dsig
from diffrax_sig.baselines import FitzHughNagumoStrang, TamedEuler
from diffrax_sig.baselines._fitzhugh_nagumo import cubic_flow, linear_flow
from diffrax_sig.models import fitzhugh_nagumo, fitzhugh_nagumo_drift_flow

from ..helpers import assert_close

pytestmark = pytest.mark.float64


@pytest.mark.slow
def test_fitzhugh_nagumo_has_the_published_errors_and_orders():
    splitting = dsig.HighOrderSplitting("WHn", drift_flow=fitzhugh_nagumo_drift_flow)
    study = dsig.convergence(
        fitzhugh_nagumo(),
        [splitting, FitzHughNagumoStrang(), TamedEuler()],
        key=0,
        paths=512,
        steps=[320, 640],
        reference=diffrax.SRA1(),
        refinement=8,
    )
    published = [(2.5e-4, 1.5), (6.9e-3, 1), (3.9e-2, 1)]
    for result, (error, order) in zip(study.values(), published, strict=True):
        assert result.strong_error[0] == pytest.approx(error, rel=0.15)
        assert result.strong_order == pytest.approx(order, abs=0.15)


def test_order_backwards_with_time_dependent_fields_with_and_without_a_flow():
    """dy = −(1 + t) sin y dt has tan(y/2) ∝ exp(−t − t²/2)."""

    def flow(t, dt, y, args):
        shrink = jnp.exp(-dt * (1 + t + dt / 2))
        return 2 * jnp.arctan2(shrink * jnp.sin(y / 2), jnp.cos(y / 2))

    drift = lambda t, y, args: -(1 + t) * jnp.sin(y)
    sde = dsig.SDE(drift, lambda t, y, args: jnp.cos(t) / 2, 0.5, 1, 0)
    solvers = [dsig.HighOrderSplitting("WH"), dsig.HighOrderSplitting(drift_flow=flow)]
    options = {"steps": [64, 128, 256], "reference": diffrax.SRA1()}
    for result in dsig.convergence(sde, solvers, key=1, paths=256, **options).values():
        assert 1.4 < result.strong_order < 1.8


GBM = (lambda t, y, args: 0.3 * y, lambda t, y, args: 0.8 * y, 1.0, 0, 1)
GBM_FLOWS = {
    "drift_flow": lambda t, dt, y, args: y * jnp.exp((0.3 - 0.8**2 / 2) * dt),
    "noise_flow": lambda t, increment, y, args: y * jnp.exp(0.8 * increment.W),
}


def test_exact_flows_solve_geometric_brownian_motion_exactly():
    options = {"key": 0, "paths": 8, "dt": 0.5}
    solver = dsig.HighOrderStrang(**GBM_FLOWS)
    ys = dsig.simulate(dsig.SDE(*GBM), solver, **options).ys
    motion = dsig.SDE(lambda t, y, args: 0.0, lambda t, y, args: 1.0, 0.0, 0, 1)
    W = dsig.simulate(motion, diffrax.Euler(), **options).ys
    assert_close(ys, np.exp(0.3 - 0.8**2 / 2 + 0.8 * W), 1e-13)


@pytest.mark.parametrize(
    ("diffusion", "y0"),
    [
        (lambda t, y, a: y[:, None] * a * jnp.array([[1, 0], [1, t]]), [1.0, -2.0]),
        (lambda t, y, a: jax.tree.map(lambda x: a * (1 - x), y), {"p": 0.0, "q": 3.0}),
        (lambda t, y, a: 1j * (a + 0j) * y, 1 + 2j),
    ],
    ids=["matrix", "pytree", "complex"],
)
def test_geometric_noise_takes_the_general_step(diffusion, y0):
    """Long steps, at which every term of the flow counts, and their derivatives."""

    def step(a, hide):
        # The reading does not look through a custom rule.
        same = jax.custom_jvp(lambda y: y)
        same.defjvp(lambda ys, changes: (ys[0], changes[0]))
        field = (lambda t, y, a: diffusion(t, same(y), a)) if hide else diffusion
        drift = lambda t, y, a: jax.tree.map(jnp.sin, y)
        sde = dsig.SDE(drift, field, y0, 0, 1, "stratonovich", a)
        assert sde.reading.diffusion.rowwise and sde.reading.diffusion.affine != hide
        solver = dsig.HighOrderStrang()
        path = dsig.BrownianGrid(0, 1, 1, sde.noise_shape, 0, solver.levy_area)
        return solver.step(sde.terms(path, solver), 0.0, 1.0, sde.y0, a, None, False)[0]

    both = lambda a: [jax.jvp(lambda a, x=x: step(a, x), [a], [a]) for x in (0, 1)]
    assert_close(*jax.jit(both)(1.7), 1e-12)


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ({"drift_flow": lambda t, dt, y, args: y * jnp.exp(0.3 * dt)}, "Stratonovich"),
        ({"noise_flow": lambda t, x, y, args: y * jnp.exp(x.W)}, "does not follow"),
        (
            {"drift_flow": lambda t, dt, y, args: jnp.ones(3)},
            r"shape \(\), but.*\(3,\)",
        ),
        ({"noise_flow": lambda t, x, y, args: None}, "must return the new state"),
    ],
    ids=["Itô drift", "wrong noise", "wrong shape", "no value"],
)
def test_a_wrong_flow_is_reported(flows, message):
    solver = dsig.HighOrderStrang(**GBM_FLOWS | flows)
    with pytest.raises(Exception, match=message):
        dsig.simulate(dsig.SDE(*GBM), solver, key=0, paths=2, dt=0.5)


def test_a_flow_must_be_a_function_of_the_right_arguments():
    with pytest.raises(TypeError, match=r"function of \(t, dt, y, args\)"):
        dsig.HighOrderSplitting(drift_flow=1.0)
    with pytest.raises(TypeError, match=r"function of \(t, dt, y, args\)"):
        dsig.HighOrderSplitting(drift_flow=lambda t, y, args: y)


def test_the_splitting_survives_a_step_at_which_euler_explodes():
    sde, options = fitzhugh_nagumo(epsilon=0.01, y0=[3, 0]), {"key": 0, "paths": 64}
    solver = dsig.HighOrderSplitting(drift_flow=fitzhugh_nagumo_drift_flow)
    assert abs(dsig.simulate(sde, solver, dt=0.05, **options).ys).max() < 10
    euler = dsig.simulate(sde, diffrax.Euler(), dt=0.05, throw=False, **options)
    assert euler.failed.all()


@pytest.mark.parametrize("gamma", [2.0, 0.125, 0.13, -1.0])
def test_the_flows_of_the_two_parts_are_exact(gamma):
    """With ε = 1/2, the linear part stops oscillating at γ = 1/8."""
    p, y, dt = {"epsilon": 0.5, "gamma": gamma, "beta": 0.7}, np.array([1.5, -1]), 0.6
    linear = scipy.linalg.expm(dt * np.array([[0, -2], [gamma, -1]])) @ y
    assert_close(linear_flow(jnp.asarray(dt), y, p), linear, 1e-13)
    field = lambda t, y: [2 * (y[0] - y[0] ** 3), 0.7]
    cubic = scipy.integrate.solve_ivp(field, (0, dt), y, rtol=1e-11, atol=1e-11)
    assert_close(cubic_flow(jnp.asarray(dt), y, p), cubic.y[:, -1], 1e-9)


def test_the_model_checks_its_parameters():
    with pytest.raises(ValueError, match="pair"):
        fitzhugh_nagumo(y0=1.0)
    with pytest.raises(ValueError, match="epsilon must be positive"):
        fitzhugh_nagumo(epsilon=0)
    with pytest.raises(TypeError, match="gamma must be one real number"):
        fitzhugh_nagumo(gamma=[1, 2])
    sde = fitzhugh_nagumo(epsilon=1, gamma=2, sigma=[0, 1], y0=[1, 0])
    assert all(isinstance(x, jax.Array) for x in sde.args.values())


def test_new_parameters_do_not_retrace():
    traces = []

    def flow(*inputs):
        traces.append(None)
        return fitzhugh_nagumo_drift_flow(*inputs)

    def count(key, **parameters):
        solver = dsig.HighOrderSplitting(drift_flow=flow)
        dsig.simulate(fitzhugh_nagumo(**parameters), solver, key=key, paths=1, dt=1.0)
        return len(traces)

    assert 0 < count(0) == count(1, gamma=2, sigma=np.float32(0.5), y0=[1, 0])
