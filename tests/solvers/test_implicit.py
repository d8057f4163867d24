"""The implicit solvers against closed forms, SciPy and explicit solvers."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
import scipy.integrate
import scipy.optimize

import diffrax_sig as dsig
from diffrax_sig.brownian import OneStep

from ..helpers import assert_close, assert_mean, terms_of

slow, float64 = pytest.mark.slow, pytest.mark.float64


def one_step(solver, drift, y, h, g=0.0, W=0.0, H=0.0):
    """The state, the error estimate and whether it succeeded, for the noise g W."""
    t0, t1 = jnp.zeros_like(h), h
    increment = diffrax.SpaceTimeLevyArea(dt=h, W=W + t0, H=H + t0)
    diffusion = lambda t, y, args: g + jnp.zeros_like(y)
    terms = terms_of(
        lambda t, y, args: drift(t, y), diffusion, OneStep(t0, t1, increment)
    )
    y1, error, _, _, result = solver.step(terms, t0, t1, y, None, None, False)
    return y1, error, diffrax.is_okay(result)


def test_the_stationary_variance_at_long_steps():
    rates = jnp.array([1.0, 10, 1000])
    diffusion = lambda t, y, args: jnp.sqrt(2 * rates)
    sde = dsig.SDE(
        lambda t, y, args: -rates * y, diffusion, [0, 0, 0], 0, 12, stiff=True
    )
    run = dsig.simulate(sde, key=0, paths=40_000, dt=1)
    assert run.solver == "ShiftedDIRK"
    z = -np.float64(rates)
    first, second = 1 / (1 - z / 4), 1 / (1 - z / 3)
    pull = 2 * z / 3 * first
    noise = second**2 * ((1 + pull / 4) ** 2 + (3 * pull / 2) ** 2 / 12)
    ratios = -2 * z * noise / (1 - (second * (1 + pull)) ** 2)
    assert_close(ratios, np.array([1.03, 1.06, 0.03]), 0.005)
    assert_mean(run.ys[:, 0] ** 2, ratios)


# Each has one stable root in the bracket, and Newton's method alone misses it or is slow.
HARD_STAGES = {
    "far": (lambda y: -(y**3), 100.0, 1.0, (-200, 200)),
    "beside an unstable root": (
        lambda y: -(500 + y) * (1 - y * y),
        0.5,
        0.1,
        (-9, 0.4),
    ),
    "saturating": (lambda y: -1000 * jnp.tanh(y), 5.0, 1.0, (-9, 9)),
    "overflowing": (lambda y: 1000 * (1 - jnp.exp(y)), -5.0, 1.0, (-9, 9)),
    "leaving a wall": (lambda y: 1 - 1e6 * jnp.minimum(y, 0), -0.1, 1.0, (-9, 9)),
}


def test_hard_stages_find_the_stable_root_or_fail_loudly(dtype):
    fields, starts, lengths, brackets = zip(*HARD_STAGES.values(), strict=True)
    rootless = [lambda y: y * y, lambda y: -jnp.sign(y), lambda y: 10 * y]

    def step(k, y, h):
        drift = lambda t, y: jax.lax.switch(k, [*fields, *rootless], y)
        return one_step(dsig.ShiftedDIRK(), drift, y, h)

    step = jax.jit(step)
    for k, (f, y, h) in enumerate(zip(fields, starts, lengths, strict=True)):
        with jax.enable_x64(True):
            root = lambda known, a, f=f, k=k: scipy.optimize.brentq(
                lambda x: x - known - a * float(f(x)), *brackets[k], xtol=1e-14
            )
            expected = root(y + 8 / 3 * (root(y, h / 4) - y), h / 3)
        y1, _, ok = step(k, dtype(y), dtype(h))
        assert ok
        np.testing.assert_allclose(
            y1, expected, rtol=1e-6 if dtype == np.float64 else 1e-3
        )
    for k, y in enumerate([2, 0.1, 1], start=len(fields)):
        y1, error, ok = step(k, dtype(y), dtype(1))
        assert np.isnan(y1) and error == np.inf and not ok


@float64
def test_the_error_estimate_follows_the_error_into_the_stiff_limit():
    rates = np.logspace(0, 8, 9)

    @jax.jit
    def step(y, g, saved):
        drift = lambda t, y: -rates * (y - jnp.cos(t)) - jnp.sin(t)
        return one_step(dsig.ShiftedDIRK(saved=saved), drift, y, jnp.array(0.1), g, 0.3)

    y1, error, _ = step(np.ones(9), 0.0, True)
    ratios = error / abs(y1 - np.cos(0.1))
    assert ratios.min() > 1 and ratios[2:].max() < 10
    spread = 1 / np.sqrt(2 * rates[3:])
    saved, passed = (step(np.ones(9), 1.0, x)[1][3:] for x in (True, False))
    assert_close((saved - passed) / spread, np.ones(6), 0.06)
    assert passed[-1] < spread[-1] / 100


def _coupled(t, y, args):
    return jnp.array(
        [jnp.sin(y[1]) - y[0] + jnp.cos(3 * t), y[0] * jnp.cos(y[1]) - y[1]]
    )


def _scalar(t, y, args):
    return jnp.sin(y) - y


_ADDITIVE = [dsig.ShiftedDIRK(), dsig.ExponentialRalston(-1.0)]
_MATRIX = dsig.ExponentialRalston([[-1.0, 1], [-2, -1]])
_DIAGONAL = lambda t, y, args: jnp.cos(y + t)
_COMMUTING = lambda t, y, args: y[:, None] * jnp.array([[0.8, 0], [0.4, 0.7]])
_GENERAL = lambda t, y, args: jnp.array([[1, y[1]], [jnp.sin(2 * y[0]), 0]])
ORDERS = {
    "scalar": (_scalar, lambda t, y, args: 1.5, 1.0, _ADDITIVE, 1.5),
    "coupled": (
        _coupled,
        lambda t, y, args: jnp.array([[1 + t, 0.3], [jnp.cos(2 * t), 1]]),
        [0.5, 0.2],
        [dsig.ShiftedDIRK(), _MATRIX],
        1.5,
    ),
    "diagonal": (_coupled, _DIAGONAL, [0.5, 0.2], [dsig.ItoDIRK()], 1.5),
    "one noise": (_scalar, lambda t, y, args: y / 2 + t, 1.0, [dsig.ItoDIRK()], 1.5),
    "converted": (_scalar, _DIAGONAL, 0.5, [dsig.StratonovichDIRK()], 1),
    "commuting": (
        _coupled, _COMMUTING, [0.5, 0.2], [dsig.ItoDIRK(), dsig.StratonovichDIRK()], 1
    ),
    "general": (_coupled, _GENERAL, [0.5, 0.2], [dsig.ItoDIRK()], 0.5),
}  # fmt: skip


@slow
@float64
@pytest.mark.parametrize("name", ORDERS)
def test_strong_orders(name):
    drift, diffusion, y0, solvers, order = ORDERS[name]
    sde = dsig.SDE(drift, diffusion, y0, 0, 1)
    study = dsig.convergence(sde, solvers, key=0, paths=256, steps=[16, 32, 64, 128])
    for solver in solvers:
        assert study[type(solver).__name__].strong_order > order - 0.1


@slow
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_noise_as_stiff_as_the_drift_is_stable(calculus):
    """The mean square of dy = −λ y dt + σ y dW decays if σ² < 2λ."""
    sigma = np.sqrt(1000)
    rate = 1000 + (sigma**2 / 2 if calculus == "stratonovich" else 0)
    fields = lambda t, y, args: -rate * y, lambda t, y, args: sigma * y
    for h in (1e-3, 3e-3, 0.01, 0.1, 10):
        sde = dsig.SDE(*fields, 1.0, 0, h, calculus, stiff=True)
        assert np.mean(dsig.simulate(sde, key=0, paths=4096, dt=h).ys ** 2) < 0.9


def _table(t, y, args):
    return jnp.where(y > 1, 0.2, 1.0) * jnp.array([1.0, 0])


@slow
@pytest.mark.parametrize("steps", [{"dt": 0.05}, {"rtol": 0.05, "atol": 0.05}], ids=len)
def test_a_diffusion_that_jumps_keeps_a_martingale(steps):
    drift = lambda t, y, args: jnp.array([0, 1e4 * (y[0] - y[1])])
    run = dsig.simulate(
        dsig.SDE(drift, _table, [1, 1], 0, 1, stiff=True), key=0, paths=4096, **steps
    )
    assert run.solver == "ItoDIRK"
    assert_mean(run.ys[:, 0], 1)


def test_the_choice_converts_only_a_smooth_stratonovich_drift():
    smooth, rough = jnp.cos, lambda y: jax.lax.stop_gradient(y)
    for g, calculus, expected in [
        (jnp.ones_like, "stratonovich", dsig.ShiftedDIRK),
        (smooth, "ito", dsig.ItoDIRK),
        (smooth, "stratonovich", dsig.ItoDIRK),
        (rough, "ito", dsig.ItoDIRK),
        (rough, "stratonovich", dsig.StratonovichDIRK),
    ]:
        sde = dsig.SDE(
            _scalar, lambda t, y, a, g=g: g(y), 1.0, 0, 1, calculus, stiff=True
        )
        solver = sde.default_solver(adaptive=True)
        assert type(solver) is expected
        assert getattr(solver, "previsible", False) == (g is rough)


def _reaction_diffusion(t, y, rate):
    spread = lambda u: 400 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1))
    u, v = y["u"], y["v"]
    return {"u": spread(u) + rate * (u - u**3) - v, "v": spread(v) + u}


@slow
@float64
def test_banded_and_matrix_free_solves_agree_with_their_gradients():
    x = jnp.linspace(0, 2 * np.pi, 24, endpoint=False)
    y0 = {"u": jnp.sin(x), "v": jnp.cos(x)}
    noise = lambda t, y, args: {"u": jnp.cos(x)[:, None], "v": jnp.zeros((24, 1))}

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def total(rate, solver):
        sde = dsig.SDE(_reaction_diffusion, noise, y0, 0, 1, args=rate)
        terms = sde.terms(dsig.BrownianGrid(0, 1, 0.1, (1,), 0), solver)
        ys = diffrax.diffeqsolve(terms, solver, 0, 1, 0.1, y0, rate, max_steps=10).ys
        return jnp.sum(ys["u"] ** 2)

    rate, gmres = jnp.array(5.0), lx.GMRES(1e-10, 1e-10, restart=48)
    free = dsig.ShiftedDIRK(optx.Newton(1e-8, 1e-8, linear_solver=gmres))
    ours, theirs = total(rate, dsig.ShiftedDIRK()), total(rate, free)
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


@slow
@float64
def test_a_complex_state():
    rates = jnp.array([-1 + 2j, -300 + 50j])
    fields = (
        lambda t, y, a: rates * y + 1j * jnp.conj(y),
        lambda t, y, a: jnp.ones_like(y),
    )
    sde = dsig.SDE(*fields, jnp.array([1 + 0j, 1j]), 0, 1)
    solvers = [dsig.ShiftedDIRK(), dsig.ExponentialRalston(rates)]
    study = dsig.convergence(sde, solvers, key=0, paths=16, steps=[512])
    assert all(study[type(x).__name__].strong_error[0] < 1e-3 for x in solvers)


def _van_der_pol(t, y, mu):
    return jnp.array([y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])])


@slow
@float64
def test_van_der_pol_takes_32_steps_to_its_first_jump():
    diffusion = lambda t, y, args: jnp.array([[0.0], [3]])
    sde = dsig.SDE(_van_der_pol, diffusion, [2, 0], 0, 0.5, args=1e4)

    @eqx.filter_jit
    @eqx.filter_vmap(in_axes=(0, None, None))
    def x(key, solver, steps):
        terms = sde.terms(dsig.BrownianGrid(0, 0.5, 2**-16, (1,), key), solver)
        options = {"args": sde.args, "max_steps": steps}
        return diffrax.diffeqsolve(
            terms, solver, 0, 0.5, 0.5 / steps, sde.y0, **options
        ).ys[0, 0]

    keys = jax.random.split(jax.random.key(0), 16)
    errors = x(keys, dsig.ShiftedDIRK(), 32) - x(keys, dsig.ShiftedRalston(), 2**15)
    assert np.sqrt(np.mean(errors**2)) < 1e-4


@slow
@float64
def test_van_der_pol_through_its_jumps():
    """Faint noise must give SciPy's solution, and strong noise a tighter solve's."""
    ts = np.linspace(0.9, 6.3, 4)

    def xs(mu, noise, tolerance):
        drift = lambda t, y, args: _van_der_pol(t, y, args[0])
        diffusion = lambda t, y, args: jnp.array([[0], [args[1]]])
        sde = dsig.SDE(drift, diffusion, [2, 0], 0, 6.3, args=(mu, noise), stiff=True)
        run = dsig.simulate(sde, key=0, paths=64, ts=ts, rtol=tolerance, atol=tolerance)
        return run.ys[..., 0], run.accepted_steps.max()

    for mu in (1e3, 1e5):
        f = lambda t, y, mu=mu: [y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])]
        exact = scipy.integrate.solve_ivp(
            f, (0, 6.3), [2, 0], "LSODA", ts, rtol=1e-9, atol=1e-9
        ).y[0]
        assert_close(xs(mu, 1e-6, 1e-3)[0], np.tile(exact, (64, 1)), 0.01)
        (coarse, steps), (fine, _) = xs(mu, 3.0, 1e-2), xs(mu, 3.0, 1e-3)
        assert np.mean(np.abs(coarse - fine).max(axis=1) < 0.05) > 0.9
        assert_close(coarse, fine, 0.25)  # The other branch is over 2 away.
        assert steps < 3000


@slow
@pytest.mark.parametrize(
    "steps", [{"dt": 3 / 450}, {"rtol": 1e-3, "atol": 1e-3}], ids=len
)
def test_the_stiff_quadratic(steps):
    fields = lambda t, y, a: -(500 + y) * (1 - y * y), lambda t, y, a: 1 - y * y
    run = dsig.simulate(
        dsig.SDE(*fields, 0.5, 0, 3, stiff=True), key=0, paths=256, **steps
    )
    assert_close(run.ys, -np.ones((256, 1), np.float32), 1e-4)


@slow
@float64
def test_robertsons_reactions_with_their_own_noise():
    changes = np.array([[-1.0, 0, 1], [1, -1, -1], [0, 1, 0]])
    rates = lambda y: [0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]]
    drift = lambda t, y, args: changes @ jnp.array(rates(y))
    roots = lambda y: jnp.sqrt(jnp.maximum(jnp.array(rates(y)), 0))
    diffusion = lambda t, y, args: 1e-6 * changes * roots(y)[None]
    ts = [0.01, 1, 40, 1000]
    sde = dsig.SDE(drift, diffusion, [1, 0, 0], 0, 1000, stiff=True)
    run = dsig.simulate(sde, key=0, paths=8, ts=ts, rtol=1e-3, atol=1e-8)
    f = lambda t, y: changes @ rates(y)
    exact = scipy.integrate.solve_ivp(
        f, (0, 1000), [1, 0, 0], "LSODA", ts, rtol=1e-9, atol=1e-14
    ).y.T
    np.testing.assert_allclose(run.ys, np.tile(exact, (8, 1, 1)), rtol=0.01, atol=1e-7)
    assert_close(run.ys.sum(axis=2), np.ones((8, 4)), 1e-9)


@slow
@float64
def test_adaptive_steps_keep_the_variance_of_a_fast_variable_and_its_effect():
    drift = lambda t, y, args: jnp.array([-1e5 * y[0], 0 * y[1] - 1])
    diffusion = lambda t, y, args: jnp.array([[2e5**0.5], [0]]) / 100
    sde = dsig.SDE(drift, diffusion, [0, 0], 0, 1, stiff=True)
    run = dsig.simulate(sde, key=0, paths=1024, ts=[0.5, 1], atol=1e-3)
    assert_mean((100 * run.ys[..., 0]) ** 2, 1)
    assert run.accepted_steps.mean() < 1000  # An explicit method needs 50,000.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"root_finder": "newton"}, "must be a root finder of Optimistix"),
        ({"tags": lx.tridiagonal_tag}, "tags describe the Jacobian to a root_finder"),
        ({"max_steps": 0}, "max_steps must be an integer"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsig.ShiftedDIRK(**options)


def _saturating(y):
    return jnp.array([y[1] - 20 * y[0] ** 3, y[0] - 100 * y[1] / (0.1 + abs(y[1]))])


def _two_wells(y):
    return jnp.array([5 * (y[0] - y[0] ** 3) + y[1], 50 * (jnp.sin(y[0]) - y[1])])


@pytest.mark.parametrize("field", [_saturating, pytest.param(_two_wells, marks=slow)])
def test_coordinates_in_units_far_apart_keep_their_solution(field):
    drift, noise = lambda t, y, u: u * field(y / u), lambda t, y, u: u

    def ends(*units):
        u = jnp.array(units)
        sde = dsig.SDE(drift, noise, u / 2, 0, 1, args=u, stiff=True)
        return dsig.simulate(sde, key=0, paths=1024, dt=1 / 8).ys[:, 0] / u[None]

    for unit in (2.0**10, 2.0**30):
        for units in ((unit, 1.0), (1.0, unit)):
            assert_close(ends(*units), ends(1.0, 1.0), 1e-3)


@slow
def test_species_that_others_drive_from_almost_nothing_are_found_in_few_iterations():
    def chain(t, y):
        rates = jnp.concatenate([10 * y[:1], 50 * y[1:-1] ** 2])
        return jnp.pad(rates, (1, 0)) - jnp.pad(rates, (0, 1))

    y0, solver = jnp.array([1, 1e-9, 1e-9, 1e-9]), dsig.ShiftedDIRK(max_steps=6)
    y1, _, ok = jax.jit(lambda y: one_step(solver, chain, y, jnp.float32(1 / 32)))(y0)
    assert ok and abs(y1.sum() - 1) < 1e-5


def test_a_root_finder_may_ask_for_more_digits_than_the_state_has():
    sde = dsig.SDE(lambda t, y, _: 50 * (100 - y), lambda t, y, _: 5.0, 100.0, 0, 1)
    theirs, ours = (
        dsig.simulate(sde, dsig.ShiftedDIRK(x), key=0, paths=256, dt=1 / 8).ys
        for x in (optx.Chord(1e-6, 1e-6), None)
    )
    assert_close(theirs, ours, 1e-3)


@slow
@float64
@pytest.mark.parametrize("finder", [None, optx.Newton(1e-10, 1e-10)], ids=bool)
def test_a_stage_that_fails_leaves_the_gradients_of_the_other_paths(finder, backend):
    def total(a, starts):
        sde = dsig.SDE(
            lambda t, y, a: a * y**2, lambda t, y, a: y / 9, 0.5, 0, 1, args=a
        )
        options = {"per_path": {"y0": starts}, "throw": False, "backend": backend}
        run = dsig.simulate(sde, dsig.ItoDIRK(finder), key=0, dt=1 / 8, **options)
        return jnp.where(run.failed, 0, run.ys[:, 0]).sum(), run.failed

    starts, h = jnp.array([0.3, 5, -1, 50]), 1e-4
    slope, failed = jax.grad(total, has_aux=True)(1.0, starts)
    np.testing.assert_array_equal(failed, [False, True, False, True])
    difference = (total(1 + h, starts)[0] - total(1 - h, starts)[0]) / (2 * h)
    np.testing.assert_allclose(slope, difference, rtol=1e-5)
