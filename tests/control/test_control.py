import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import assert_close, assert_mean, terms_of

DRIFT = lambda t, y, args: -y
DIFFUSION = lambda t, y, args: jnp.array([[1, 0], [0, 3 * y[0]]])


class Recording(diffrax.AbstractBrownianPath):
    path: dsig.BrownianTree
    record: object = eqx.field(static=True)
    t0, t1, levy_area = 0.0, 1.0, diffrax.SpaceTimeLevyArea

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        jax.debug.callback(self.record, t0, t1)
        return self.path.evaluate(t0, t1, left, use_levy)


def skipped_times(solver, controller, ends, halves):
    """The sampled times that no kept step ends on, and the last solution."""
    queries, skipped = [], []
    record = lambda *times: queries.extend(map(float, times))
    for seed in range(5):
        queries.clear()
        tree = dsig.BrownianTree(0, 1, None, (2,), seed, diffrax.SpaceTimeLevyArea)
        solution = diffrax.diffeqsolve(
            terms_of(DRIFT, DIFFUSION, Recording(tree, record)),
            solver,
            *ends,
            0.5 * (ends[1] - ends[0]),
            jnp.ones(2),
            stepsize_controller=controller,
            saveat=diffrax.SaveAt(t0=True, steps=True),
        )
        jax.effects_barrier()
        assert solution.stats["num_rejected_steps"] > 0
        ts = np.asarray(solution.ts)[np.isfinite(solution.ts)]
        stepped = np.append(ts, (ts[1:] + ts[:-1]) / 2) if halves else ts
        # A jump leaves a gap of two floats between steps.
        gaps = np.abs(np.array(queries)[:, None] - stepped).min(axis=1)
        skipped += list(np.array(queries)[gaps > 2e-7])
    return skipped, ts


PID = {"rtol": 0, "atol": 0.03, "pcoeff": 0.1, "icoeff": 0.3}


@pytest.mark.parametrize(
    ("solver", "ends"),
    [(dsig.SPaRK(), (1.0, 0.0)), (diffrax.HalfSolver(dsig.SPaRK()), (0.0, 1.0))],
    ids=["backwards", "half steps"],
)
def test_every_sampled_time_is_stepped_on(solver, ends):
    stops = {"step_ts": jnp.array([0.3, 0.30001]), "jump_ts": jnp.array([0.7])}
    controller = dsig.NoSkipController(diffrax.PIDController(**PID, **stops))
    halves = isinstance(solver, diffrax.HalfSolver)
    skipped, ts = skipped_times(solver, controller, ends, halves)
    assert not skipped
    assert np.isin(stops["step_ts"], ts).all()
    assert np.abs(ts - 0.7).min() < 1e-7


@pytest.mark.slow
def test_a_solve_goes_on_from_the_state_of_an_earlier_one():
    terms = terms_of(
        lambda t, y, args: y, DIFFUSION, dsig.BrownianTree(0, 2, None, (2,), 0)
    )
    options = {
        "stepsize_controller": dsig.NoSkipPIController(0.01, 0.01),
        "saveat": diffrax.SaveAt(t1=True, controller_state=True),
    }
    solve = lambda t0, y0, state: diffrax.diffeqsolve(
        terms, dsig.SPaRK(), t0, t0 + 1, 0.5, y0, controller_state=state, **options
    )
    first = solve(0.0, jnp.ones(2), None)
    resumed, fresh = (
        solve(1.0, first.ys[0], x) for x in (first.controller_state, None)
    )
    assert resumed.stats["num_steps"] < 2 * fresh.stats["num_steps"]
    assert_close(resumed.ys[0, 0], fresh.ys[0, 0], 0.02)


def test_the_recording_does_catch_a_controller_that_skips():
    plain = diffrax.PIDController(**PID)
    assert skipped_times(dsig.SPaRK(), plain, (0.0, 1.0), halves=False)[0]


def scripted(controller, errors, t0=0.0, t1=100.0, dt0=1.0):
    """The steps that a controller tries, given each one's error."""
    t0, t1, dt0, y = jnp.float32(t0), jnp.float32(t1), jnp.float32(dt0), jnp.zeros(())
    controller = controller.wrap(1)
    end, state = controller.init(None, t0, t1, y, dt0, None, None, 1.0)
    adapt, steps = eqx.filter_jit(controller.adapt_step_size), [float(end - t0)]
    for error in errors:
        _, t0, end, _, state, _ = adapt(
            t0, end, y, y, None, jnp.float32(error), 1.0, state
        )
        steps.append(float(end - t0))
    return steps


def test_pi_controller_follows_the_papers_rule():
    factor = lambda error, before: (0.9 / error) ** 0.3 * (before / error) ** 0.1
    steps = scripted(dsig.NoSkipPIController(0, 2.0), [1, 2, 2.1, 0.2, 0.2, 0])
    # After the halving, the next step is cut short at the rejected end.
    ratios = np.array([factor(0.5, 1), factor(1, 0.5), 0.5, 1, factor(0.1, 0.1), 10])
    shortfall = 1 - np.divide(steps[1:], steps[:-1]) / ratios
    assert np.all((shortfall > -1e-5) & (shortfall < 2**-7)), shortfall


@pytest.mark.parametrize("inner", ["PI", "PID"])
def test_recovers_at_once_from_a_sliver(inner):
    options = {"rtol": 0, "atol": 1, "dtmax": 1.0, "step_ts": jnp.array([1.00001])}
    if inner == "PI":
        controller = dsig.NoSkipPIController(**options)
    else:
        controller = dsig.NoSkipController(diffrax.PIDController(**options))
    steps = scripted(controller, [0.5, 1e-5, 0.5])
    np.testing.assert_allclose(steps, [1, 1e-5, 1, 1], rtol=0.01)


def solve_with(controller, drift, t0, t1, solver=None, dt0=None):
    tree = dsig.BrownianTree(t0, t1, None, (), 0, diffrax.SpaceTimeLevyArea)
    return diffrax.diffeqsolve(
        terms_of(drift, lambda t, y, args: 1.0, tree),
        solver or dsig.ShiftedRalston(),
        t0,
        t1,
        dt0,
        1.0,
        stepsize_controller=controller,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        throw=False,
    )


@pytest.mark.slow
def test_float32_solves_end_in_success_or_promptly_with_the_cause():
    def solve(atol, stiffness, growth, t0):
        # Stiffness that sets in just before t1 provokes rejections there.
        drift = lambda t, y, args: (
            growth * y**3 - jnp.where(t > t0 + 0.995, stiffness, 0) * y
        )
        solution = solve_with(dsig.NoSkipPIController(0, atol), drift, t0, t0 + 1)
        stuck = solution.result == diffrax.RESULTS.dt_min_reached
        return (
            diffrax.is_successful(solution.result),
            stuck,
            solution.stats["num_steps"],
        )

    cases = [(1e-3, 50, 0, 0), (1e-4, 50, 0, 1000), (1e-20, 0, -1, 0), (1e-2, 0, 50, 0)]
    successful, stuck, steps = jax.vmap(solve)(*jnp.array(cases).T)
    np.testing.assert_array_equal(successful, [True, True, False, False])
    np.testing.assert_array_equal(stuck, [False, False, True, True])
    assert steps[2] < 30


def test_previsible_steps_follow_the_state_within_bounds_backwards():
    rule = lambda t, y, args: 0.2 * t * jnp.abs(y)
    controller = dsig.PrevisibleController(rule, dtmin=0.03, dtmax=0.15, step_ts=[0.5])
    solution = solve_with(controller, DRIFT, 1.0, 0.0, diffrax.Euler())
    ts, ys = (
        np.asarray(x)[np.isfinite(solution.ts)] for x in (solution.ts, solution.ys)
    )
    free = ts - np.clip(0.2 * ts * np.abs(ys), 0.03, 0.15)
    assert_close(ts[1:], np.maximum(free, np.where(ts > 0.5, 0.5, 0))[:-1], 1e-6)
    assert ts[-1] == 0


def test_a_previsible_step_of_nan_ends_the_solve():
    controller = dsig.PrevisibleController(lambda t, y, args: jnp.log(-y))
    solution = solve_with(controller, DRIFT, 0.0, 1.0, diffrax.Euler())
    assert solution.result == diffrax.RESULTS.dt_min_reached


@pytest.mark.float64
@pytest.mark.slow
def test_gradient_under_vmap_matches_the_exact_solution():
    """dy = σ y ∘ dW has y(1) = exp(σ W), so its derivative in σ is W y."""

    def final(sigma, key):
        tree = dsig.BrownianTree(0, 1, 2**-14, (), key, diffrax.SpaceTimeLevyArea)
        terms = terms_of(lambda t, y, args: 0.0, lambda t, y, args: sigma * y, tree)
        controller = dsig.NoSkipPIController(1e-5, 0)
        solution = diffrax.diffeqsolve(
            terms, dsig.SPaRK(), 0, 1, None, 1.0, stepsize_controller=controller
        )
        return solution.ys[0], tree.evaluate(1)

    keys = jax.random.split(jax.random.key(0), 4)
    gradients, W = jax.vmap(jax.grad(final, has_aux=True), (None, 0))(0.5, keys)
    assert_close(gradients, W * jnp.exp(0.5 * W), 5e-3)


def test_bad_input_is_explained():
    with pytest.raises(TypeError, match="adaptive controller"):
        dsig.NoSkipController(diffrax.ConstantStepSize())
    for tolerances in ((0, 0), (-1, 1), (np.nan, 1)):
        with pytest.raises(ValueError, match="not both zero"):
            dsig.NoSkipPIController(*tolerances)
    with pytest.raises(ValueError, match="must not exceed"):
        dsig.NoSkipPIController(1, 1, dtmin=1, dtmax=0.1)
    with pytest.raises(TypeError, match="function of"):
        dsig.PrevisibleController(0.1)
    with pytest.raises(ValueError, match="HalfSolver"):
        solve_with(dsig.NoSkipPIController(1, 1), DRIFT, 0.0, 1.0, dsig.ShiftedEuler())


def traced_solve(solver, diffusion):
    tree = dsig.BrownianTree(0, 1, None, (), 0, diffrax.SpaceTimeLevyArea)
    terms, rule = terms_of(DRIFT, diffusion, tree), dsig.NoSkipPIController(0.1, 0.1)
    solve = lambda: diffrax.diffeqsolve(
        terms, solver, 0, 1, 0.1, 1.0, stepsize_controller=rule
    )
    return eqx.filter_eval_shape(solve)


@pytest.mark.filterwarnings("error")
def test_an_ito_solver_whose_steps_can_be_rejected_warns_unless_noise_is_additive():
    with pytest.warns(RuntimeWarning, match="Platen is an Itô solver") as caught:
        traced_solve(dsig.Platen(), lambda t, y, args: y)
    assert caught[0].filename == __file__
    traced_solve(dsig.Platen(), lambda t, y, args: t)
    traced_solve(dsig.SPaRK(), lambda t, y, args: y)


@pytest.mark.filterwarnings("error")
def test_simulate_runs_an_ito_solver_under_no_skip_control_without_bias():
    sde = dsig.SDE(lambda t, y, args: 0 * y, lambda t, y, args: y, 1.0, 0, 1)
    rule = dsig.NoSkipController(diffrax.PIDController(0.01, 0.01))
    run = dsig.simulate(sde, dsig.Platen(), key=0, paths=4096, controller=rule)
    assert not run.rejected_steps.any()
    assert_mean(np.log(run.ys), -0.5)


@pytest.mark.slow
def test_a_step_that_overflows_is_halved_or_else_named():
    sde = dsig.SDE(lambda t, y, args: y - y**3, lambda t, y, args: 2 * y, 1.0, 0, 5)
    pid, solver = diffrax.PIDController(0.01, 0.01), dsig.LogODE()

    def end(rule, key):
        terms = sde.terms(dsig.BrownianTree(0, 5, 1e-4, sde.noise_shape, key), solver)
        options = {"stepsize_controller": rule}
        return diffrax.diffeqsolve(terms, solver, 0, 5, 1, sde.y0, **options).ys

    keys = jax.random.split(jax.random.key(0), 256)
    ends = lambda rule: jax.vmap(lambda key: end(rule, key))(keys)
    assert np.isfinite(ends(dsig.NoSkipController(pid))).all()
    with pytest.raises(Exception, match=r"NaN.*overflows.*NoSkipController"):
        ends(pid)
