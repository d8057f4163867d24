"""`simulate` and `convergence` with adaptive steps, and the SABR model."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig

from .helpers import assert_close, assert_mean

ZERO = lambda t, y, args: jnp.zeros_like(y)
ONE = lambda t, y, args: 1.0


def test_adaptive_solves_converge_to_the_fine_fixed_step_solution():
    """dx = dW1, dy = x ∘ dW2 is the equation on which skipping shows a bias."""
    diffusion = lambda t, y, args: jnp.array([[1, 0], [0, y[0]]])
    sde = dsig.SDE(ZERO, diffusion, [0, 0], 0, 1, "stratonovich")
    options = {"key": 0, "paths": 256, "dtmin": 2**-13}
    constant = dsig.PrevisibleController(lambda t, y, args: 2.0**-12)
    fine = dsig.simulate(sde, dsig.SPaRK(), controller=constant, **options)
    errors = []
    for atol in (2**-4, 2**-6, 2**-8):
        run = dsig.simulate(sde, dsig.SPaRK(), atol=atol, **options)
        assert run.rejected_steps.sum() > 0
        gap = np.asarray(run.ys - fine.ys)[:, 0]
        assert_close(gap[:, 0], np.zeros(256), 1e-4)
        assert_mean(gap[:, 1], 0)
        errors.append(np.sqrt(np.mean(gap[:, 1] ** 2)))
        # Even steps would leave an error of sqrt(h/12), and the reference has its own.
        assert errors[-1] < 1.5 * np.sqrt(1 / (12 * run.accepted_steps.mean()) + 2**-14)
    assert errors[-1] < 0.4 * errors[0]


@pytest.mark.float64
def test_save_times_backward_time_and_independence_from_the_queue():
    sde = dsig.SDE(lambda t, y, args: y, ONE, 1, 1, 0)
    ts = np.array([1, 0.6, 0.6, 0.1])
    run = lambda paths: dsig.simulate(
        sde, key=0, paths=paths, rtol=1e-2, atol=1e-2, ts=ts
    )
    many, few = run(3000), run(3)
    assert_mean(many.ys, np.exp(ts - 1))
    assert_mean(
        (np.asarray(many.ys) - np.exp(ts - 1)) ** 2, (1 - np.exp(2 * ts - 2)) / 2
    )
    assert len(set(many.accepted_steps.tolist())) > 1
    assert_close(few.ys, many.ys[:3], 1e-9)
    np.testing.assert_array_equal(few.rejected_steps, many.rejected_steps[:3])


def test_hopeless_solves_end_with_their_cause():
    sde = lambda y0: dsig.SDE(drift, ONE, y0, 0, 1)
    drift = lambda t, y, args: y**3
    run = lambda y0, tolerance: dsig.simulate(
        sde(y0), key=0, paths=16, rtol=tolerance, atol=tolerance, max_steps=200
    )
    with pytest.raises(RuntimeError, match="tolerance cannot be met"):
        run(1, 1e-20)
    with pytest.raises(RuntimeError, match="explodes"):
        run(10, 0.1)
    with pytest.raises(RuntimeError, match="max_steps"):
        run(0.5, 1e-6)


def test_the_short_way_skips_no_sampled_time():
    steps = []

    class Recording(dsig.SPaRK):
        def advance(self, step, y):
            jax.debug.callback(lambda *ts: steps.append(np.array(ts)), step.t0, step.t1)
            return super().advance(step, y)

    options = {"key": 0, "paths": 1, "atol": 0.003, "ts": [0.3, 1]}
    run = dsig.simulate(dsig.models.sabr(t1=1), Recording(), **options)
    jax.effects_barrier()
    starts, ends = np.array(steps).T
    assert run.rejected_steps[0] > 5
    assert set(ends) == set(starts) - {0} | {1}


def test_unsuitable_choices_are_refused_with_the_reason():
    run = lambda solver=None, **options: dsig.simulate(
        dsig.models.sabr(), solver, key=0, paths=2, **options
    )
    with pytest.raises(ValueError, match="wrong solution"):
        run(diffrax.HalfSolver(diffrax.Euler()), atol=0.1)
    with pytest.raises(ValueError, match="not both zero"):
        run(atol=0)
    with pytest.raises(ValueError, match="at most 30 levels"):
        run(atol=0.1, dtmin=1e-12)
    with pytest.raises(ValueError, match="only one"):
        run(atol=0.1, controller=diffrax.PIDController(0, 1))
    with pytest.raises(TypeError, match="pass dt alone"):
        run(controller=diffrax.ConstantStepSize())


def test_convergence_by_tolerance_couples_solvers_that_need_different_noise():
    sde = dsig.SDE(lambda t, y, args: jnp.sin(y), ONE, np.arange(8), 0, 1)
    options = {"tolerances": [1e-2, 1e-3], "dtmin": 2**-13, "refinement": 8}
    study = dsig.convergence(sde, dsig.ShiftedRalston("WH"), key=0, paths=64, **options)
    result = study["ShiftedRalston(WH)"]
    assert result.steps[1] > 3 * result.steps[0]
    assert result.strong_order > 1.35


@pytest.mark.parametrize("beta", [0, 1])
def test_sabr_moments(beta):
    sde = dsig.models.sabr(alpha=0.5, beta=beta, rho=-0.6, s0=1, sigma0=0.2, t1=1)
    ys = np.asarray(dsig.simulate(sde, dsig.SPaRK(), key=0, paths=20_000, dt=1 / 32).ys)
    move, noise = ys[:, 0, 0] - 1, ys[:, 0, 1] - (np.log(0.2) - 0.5**2 / 2)
    assert_mean(np.column_stack([move, noise, noise**2]), [0, 0, 0.25])
    if beta == 0:
        assert_mean(move**2, 0.2**2 * np.expm1(0.25) / 0.25)
        assert_mean(move * noise, -0.6 * 0.5 * 0.2)
    else:
        assert move.min() > -1
