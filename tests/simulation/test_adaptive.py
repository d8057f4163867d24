"""`simulate` and `convergence` with adaptive steps, and the SABR model."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import assert_close, assert_independent_normals, assert_mean

ZERO = lambda t, y, args: jnp.zeros_like(y)
ONE = lambda t, y, args: 1.0


def equal_steps(sde, dt, solver=None, **options):
    """A tolerance that never binds gives equal steps, on the path of every tolerance."""
    return dsig.simulate(sde, solver, atol=1e9, dt=dt, dtmax=dt, **options)


@pytest.mark.parametrize(
    "by", ["tolerance", pytest.param("controller", marks=pytest.mark.slow)]
)
def test_adaptive_solves_converge_to_the_fine_fixed_step_solution(by):
    """dx = dW1, dy = x ∘ dW2 is the equation on which skipping shows a bias."""
    diffusion = lambda t, y, args: jnp.array([[1, 0], [0, y[0]]])
    sde = dsig.SDE(ZERO, diffusion, [0, 0], 0, 1, "stratonovich")
    options = {"key": 0, "paths": 256, "dtmin": 2**-13}
    constant = dsig.PrevisibleController(lambda t, y, args: 2.0**-12)
    if by == "tolerance":
        fine = equal_steps(sde, 2**-12, dsig.SPaRK(), **options)
    else:
        fine = dsig.simulate(sde, dsig.SPaRK(), controller=constant, **options)
    errors = []
    for atol in (2**-4, 2**-6, 2**-8):
        rule = dsig.NoSkipPIController(0, np.float32(atol), dtmin=2**-13)
        control = {"atol": atol} if by == "tolerance" else {"controller": rule}
        run = dsig.simulate(sde, dsig.SPaRK(), **control, **options)
        assert run.rejected_steps.sum() > 0
        gap = np.asarray(run.ys - fine.ys)[:, 0]
        assert_close(gap[:, 0], np.zeros(256), 1e-4)
        assert_mean(gap[:, 1], 0)
        errors.append(np.sqrt(np.mean(gap[:, 1] ** 2)))
        # Even steps would leave an error of sqrt(h/12), and the reference has its own.
        assert errors[-1] < 1.5 * np.sqrt(1 / (12 * run.accepted_steps.mean()) + 2**-14)
    assert errors[-1] < 0.4 * errors[0]


@pytest.mark.slow
def test_the_accepted_increments_have_the_law_of_brownian_motion():
    """The steps follow the second coordinate, and sum W and its integral in the others."""

    def drift(t, y, args):
        return jnp.array([0, 20 * jnp.sin(5 * y[0] + y[1]), y[0]])

    sde = dsig.SDE(drift, lambda t, y, args: jnp.array([1.0, 0, 0]), [0.0] * 3, 0, 1)
    ts = np.array([0, 0.3, 0.55, 1])
    run = dsig.simulate(sde, key=0, paths=8192, atol=0.03, ts=ts)
    assert run.rejected_steps.mean() > 1 and run.accepted_steps.std() > 3
    (W, _, integral), h = np.moveaxis(np.asarray(run.ys), 2, 0), np.diff(ts)[None]
    H = np.diff(integral) / h - (W[:, 1:] + W[:, :-1]) / 2
    assert_independent_normals(np.hstack([np.diff(W) / h**0.5, H / (h / 12) ** 0.5]))


def test_steps_land_on_the_jumps_of_a_forcing():
    drift = lambda t, y, args: -y / 10 + jnp.where((t >= 5) & (t < 5.1), 10.0, 0.0)
    sde = dsig.SDE(drift, lambda t, y, args: 0.01, 0.0, 0, 10)
    run = dsig.simulate(sde, key=0, paths=256, rtol=1e-3, atol=1e-3)
    assert_mean(run.ys, 100 * (np.exp(-0.49) - np.exp(-0.5)))


def test_a_smooth_pulse_of_a_hundredth_of_the_span_is_seen_wherever_it_is():
    def drift(t, y, centre):
        return 200 * jnp.cos(jnp.clip(100 * (t - centre), -0.5, 0.5) * np.pi) ** 2

    sde = dsig.SDE(drift, lambda t, y, args: 1e-4, 0.0, 0, 1, args=0.5)
    centres = {"args": np.linspace(0.1, 0.9, 97)}
    run = dsig.simulate(sde, key=0, per_path=centres, rtol=1e-3, atol=1e-3)
    assert_close(run.ys, np.ones((97, 1)), 0.02)


@pytest.mark.parametrize("stiff", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_steps_do_not_keep_time_with_a_periodic_force(stiff):
    """The first steps are whole numbers of periods, or nearly."""
    drift, noise = lambda t, y, args: 1 + jnp.cos(2 * np.pi * t), lambda *_: 1e-4
    for days in (384, 512, 1200):
        sde = dsig.SDE(drift, noise, 0.0, 0, days, stiff=stiff)
        run = dsig.simulate(sde, key=0, paths=1, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(run.ys, days, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["time", "state"])
def test_previsible_steps_shorten_when_the_drift_is_switched_on(by):
    def drift(t, y, args):
        clock = t if by == "time" else y[0]
        return jnp.array([1, jnp.where(clock > 50.2, 4 * (1 - y[1]), 0)])

    noise = lambda t, y, args: jnp.array([0, 1e-3 * jnp.sqrt(jnp.maximum(y[1], 0))])
    sde = dsig.SDE(drift, noise, [0, 0.1], 0, 100)
    run = dsig.simulate(sde, key=0, paths=16, rtol=1e-3, atol=1e-3, ts=[51])
    assert run.solver == "SRIW1"
    assert_close(run.ys[:, 0, 1], np.full(16, 1 - 0.9 * np.exp(-3.2)), 3e-3)


@pytest.mark.slow
def test_the_derivative_of_a_path_at_rest():
    def mean(u):
        sde = dsig.SDE(
            lambda t, y, u: u - 10 * y, lambda t, y, u: y / 10, 0, 0, 10, args=u
        )
        return dsig.simulate(sde, key=0, paths=64, rtol=1e-3, atol=1e-3).ys.mean()

    # Each path's derivative has a spread of 0.1/√20 of its mean.
    assert jax.jacfwd(mean)(0.0) == pytest.approx(0.1, rel=4.5 * 0.1 / (20 * 64) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [False, True])
@pytest.mark.parametrize("shape", ["corridor", "disc"])
def test_steps_do_not_span_the_space_between_barriers(shape, stop):
    """The solver is exact, so the tolerance asks for no steps at all."""
    if shape == "corridor":
        sde, mean = dsig.SDE(ONE, ONE, 0.0, 0, 200), np.tanh(1)
        distance = lambda t, y, args: jnp.minimum(y + 1, 1 - y)
    else:
        sde, mean = dsig.SDE(ZERO, ONE, [0.0, 0.0], 0, 200), 0.5
        distance = lambda t, y, args: 1 - jnp.sum(y**2)
    passage = dsig.observe.FirstPassage(distance, stop=stop)
    run = dsig.simulate(sde, key=0, paths=4096, atol=1e-3, observe=passage)
    assert_mean(run.observed.time, mean)


@pytest.mark.slow
def test_steps_stay_short_for_the_survival_after_a_passage_is_sampled():
    corridor = dsig.observe.FirstPassage(lambda t, y, args: jnp.minimum(y + 1, 1 - y))
    sde = dsig.SDE(ZERO, ONE, 0.0, 0, 4)
    run = dsig.simulate(sde, key=0, paths=2**18, atol=1, observe=corridor)
    assert_mean(run.observed.survival, 4 / np.pi * np.exp(-(np.pi**2) / 2))


def test_dtmax_bounds_the_steps():
    sde = dsig.SDE(ZERO, ONE, 0.0, 0, 1)
    steps = lambda **options: dsig.simulate(sde, key=0, paths=16, atol=1, **options)
    assert steps().accepted_steps.max() < 12
    assert set(steps(dtmax=0.01).accepted_steps.tolist()) == {128}
    with pytest.raises(ValueError, match="must not exceed dtmax"):
        steps(dtmax=0.01, dtmin=0.1)


# A drift, a diffusion, y0, and the Itô solution at t = 1 from W.
SOLVED = {
    "GBM": (lambda t, y: y / 2, lambda t, y: y, 1.0, np.exp),
    "sinh": (lambda t, y: y / 2, lambda t, y: jnp.sqrt(1 + y * y), 0.0, np.sinh),
    "tanh": (lambda t, y: -y * (1 - y * y), lambda t, y: 1 - y * y, 0.0, np.tanh),
    "arctan": (
        lambda t, y: -jnp.sin(y) * jnp.cos(y) ** 3,
        lambda t, y: jnp.cos(y) ** 2,
        0.0,
        np.arctan,
    ),
    "forced": (
        lambda t, y: (3 - y) / (1 + t),
        lambda t, y: 1 / (1 + t),
        1.0,
        lambda W: (4 + W) / 2,
    ),
    "circle": (
        lambda t, y: -y / 2,
        lambda t, y: jnp.array([[-y[1]], [y[0]]]),
        [1.0, 0.0],
        lambda W: np.concatenate([np.cos(W), np.sin(W)], axis=-1),
    ),
}


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("name", SOLVED)
def test_the_error_falls_steadily_with_the_tolerance(name):
    f, g, y0, solution = SOLVED[name]
    sde = dsig.SDE(lambda t, y, _: f(t, y), lambda t, y, _: g(t, y), y0, 0, 1)
    options = {"key": 0, "paths": 1024, "observe": dsig.observe.Noise(), "dtmax": 1}
    tolerances, errors, worst = np.array([1e-2, 2e-3, 4e-4, 8e-5]), [], []
    for tolerance in tolerances:
        run = dsig.simulate(sde, rtol=tolerance, atol=tolerance, **options)
        exact = solution(np.asarray(run.observed))
        gaps = np.abs(run.ys - exact) / (1 + np.abs(exact))
        errors.append(np.sqrt(np.mean(gaps**2)))
        worst.append(gaps.max())
    assert np.all(np.diff(np.log(errors)) < -np.log(2.5))
    assert np.all(np.array(errors) < tolerances / 50)
    assert np.all(np.array(worst) < tolerances)


@pytest.mark.float64
@pytest.mark.parametrize(
    "control",
    [
        {"rtol": 1e-3, "atol": 1e-3},
        pytest.param({"rtol": 3e-6, "atol": 3e-6}, marks=pytest.mark.slow),
        pytest.param(
            {
                "controller": dsig.PrevisibleController(
                    lambda t, y, _: 0.02 / (1 + y * y)
                )
            },
            marks=pytest.mark.slow,
        ),
    ],
    ids=["tolerances", "past the tape", "previsible"],
)
def test_reverse_mode_follows_the_steps_of_the_value(control, backend):
    """y = y0 exp(a t + W), and any solver of a linear equation keeps y ∝ y0."""
    drift, diffusion = (lambda t, y, a: a * y), (lambda t, y, a: y)
    ts, starts = np.array([0.4, 1]), np.linspace(0.5, 2, 40)

    def solve(starts, a):
        sde = dsig.SDE(drift, diffusion, 1.0, 0, 1, "stratonovich", a)
        return dsig.simulate(
            sde, key=0, per_path={"y0": starts}, ts=ts, backend=backend, **control
        ).ys

    @jax.jit
    def run(starts, a):
        ys, back = jax.vjp(solve, starts, a)
        return ys, *back(jnp.ones_like(ys))

    ys, by_start, by_rate = map(np.asarray, run(starts, 0.3))
    np.testing.assert_allclose(by_start, ys.sum(axis=1) / starts, rtol=1e-10)
    np.testing.assert_allclose(by_rate, (ys * ts).sum(), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), (jax.jacrev, jax.jacfwd)],
    ids=["forward over reverse", "reverse twice", "reverse over forward"],
)
def test_second_derivatives(outer, inner, backend):
    """y² = y0² exp(2a + 2W)."""
    field, noise = (lambda t, y, a: a * y), (lambda t, y, a: y)

    def total(x):
        sde = dsig.SDE(field, noise, x[0], 0, 1, "stratonovich", x[1])
        return (
            dsig.simulate(sde, key=0, paths=5, rtol=1e-3, backend=backend).ys ** 2
        ).sum()

    x = jnp.array([0.5, 0.3])
    value, found = jax.jit(lambda x: (total(x), outer(inner(total))(x)))(x)
    np.testing.assert_allclose(found / value, [[8, 8], [8, 4]], rtol=1e-4)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def size(max_steps):
        options = {"paths": 64, "atol": 1e-3, "max_steps": max_steps, "backend": "xla"}
        run = lambda key: dsig.simulate(dsig.models.oscillator(), key=key, **options).ys
        return jax.jit(run).lower(0).compile().memory_analysis().temp_size_in_bytes

    assert size(2**24) == size(2**10) < 2**20


@pytest.mark.float64
def test_save_times_backward_time_and_independence_from_the_queue(backend):
    sde = dsig.SDE(lambda t, y, args: y, ONE, 1, 1, 0)
    ts = np.array([1, 0.6, 0.6, 0.1])
    run = lambda paths: dsig.simulate(
        sde, key=0, paths=paths, rtol=1e-2, atol=1e-2, ts=ts, backend=backend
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


def test_steps_that_no_tolerance_can_save_are_counted_beforehand():
    sde, ts = dsig.SDE(ZERO, ONE, 0.0, 0, 1), np.linspace(0, 1, 100_001)
    run = lambda **options: dsig.simulate(sde, key=0, paths=4, atol=1.0, **options)
    fixings = dsig.observe.At(ts, lambda t, y, args: y)
    for options in ({"ts": ts}, {"observe": fixings}):
        with pytest.raises(
            ValueError, match=r"save time.* 100000 steps.*max_steps=65536"
        ):
            run(**options)
    with pytest.raises(ValueError, match=r"dtmax=0.01, .* at least 100 steps"):
        run(dtmax=0.01, max_steps=99)
    # Exactly enough, since a repeated time takes no step.
    few = {"ts": np.linspace(0, 1, 65).repeat(2), "dt": 1.0}
    assert np.all(run(**few, max_steps=64).accepted_steps == 64)
    with pytest.warns(RuntimeWarning, match="at least 64 steps"):
        assert run(**few, max_steps=63, throw=False).failed.all()


@pytest.mark.slow
def test_traced_save_times_are_counted_and_paths_that_stop_are_not():
    sde, ts = dsig.SDE(ONE, ZERO, 0.0, 0, 1), np.linspace(0, 1, 65, dtype=np.float32)
    options = {"key": 0, "paths": 4, "atol": 1.0, "max_steps": 32}
    run = jax.jit(lambda ts: dsig.simulate(sde, ts=ts, **options).ys)
    assert_close(run(np.ceil(ts))[0], np.ceil(ts), 1e-6)
    with pytest.raises(Exception, match="each save time"):
        jax.block_until_ready(run(ts))
    early = dsig.observe.FirstPassage(lambda t, y, args: 0.1 - y, stop=True)
    assert not dsig.simulate(sde, ts=ts, observe=early, **options).failed.any()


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
    with pytest.raises(ValueError, match="at most 40 halvings"):
        run(atol=0.1, dtmin=1e-13)
    with pytest.raises(ValueError, match="only one"):
        run(atol=0.1, controller=diffrax.PIDController(0, 1))
    with pytest.raises(TypeError, match="pass dt alone"):
        run(controller=diffrax.ConstantStepSize())


@pytest.mark.slow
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
