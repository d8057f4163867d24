"""A run is at the right temperature or says that it is not, and a right one is quiet."""

import re
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import diffrax_sig as dsig
from diffrax_sig.diagnostics._heating import HEATING, heating_of
from diffrax_sig.observe import FirstPassage
from diffrax_sig.stepping import traits_of

from ..helpers import assert_mean

slow = pytest.mark.slow
LOOSE = {"rtol": 1e-2, "atol": 1e-2}


def spring(x, args):
    return x


def well(x, args):
    return x**3 - x


def ring(x, args):
    return 2.1 * x - jnp.roll(x, 1) - jnp.roll(x, -1)


def particle(gamma, t1, grad_f=spring, x0=1.0, **options):
    return dsig.LangevinSDE(grad_f, x0, 0, t1, gamma=gamma, **options)


def oscillators(t, y, gamma):
    x, v = jnp.split(y, 2)
    return jnp.concatenate([v, -x - gamma * v])


def kicks(t, y, gamma):
    return jnp.concatenate([0 * gamma, jnp.sqrt(2 * gamma)])


def plain(gamma, t1):
    gamma = jnp.atleast_1d(jnp.asarray(gamma))
    return dsig.SDE(oscillators, kicks, np.ones(2 * len(gamma)), 0, t1, args=gamma)


def all_but_one(usual, other):
    return np.where(np.arange(12) == 7, other, usual)


def quietly(sde, solver=None, **options):
    options = ({} if "start" in options else {"key": 0, "paths": 64}) | options
    with warnings.catch_warnings(action="error"):
        run = dsig.simulate(sde, solver, **options)
    assert run.checks.passed and run.checks.safe_dt == np.inf
    return run


def warned(sde, solver=None, **options):
    """The run, and the step that its warning gives."""
    options = ({} if "start" in options else {"key": 0, "paths": 64}) | options
    with pytest.warns(RuntimeWarning, match="temperature.*dtmax.*BAOAB") as caught:
        run = dsig.simulate(sde, solver, **options)
    assert not run.checks.passed
    return run, float(re.search(r"dt=(\S+)", str(caught[0].message))[1])


@pytest.mark.parametrize(
    ("gamma", "t1", "dt"),
    [(0.01, 800, 0.5), (0.001, 8000, 0.3), (0.002, 4000, 0.35), (0.002, 4000, 1.4)],
)
def test_a_cold_run_says_how_cold_and_what_to_change(gamma, t1, dt):
    sde = particle(gamma, t1)
    run, safe = warned(sde, paths=2048, dt=dt)
    assert_mean(run.ys[1] ** 2, 1 - run.checks.temperature_error)
    assert dt / 12 < safe < dt
    assert_mean(quietly(sde, paths=512, dt=safe).ys[1] ** 2, 1)
    assert_mean(quietly(sde, dsig.BAOAB(), paths=2048, dt=dt).ys[0] ** 2, 1)


def test_adaptive_steps_are_checked():
    sde = particle(0.01, 800)
    run, safe = warned(sde, **LOOSE)
    assert 0.1 < run.checks.temperature_error < 0.25
    assert_mean(quietly(sde, paths=1024, dtmax=safe, **LOOSE).ys[1] ** 2, 1)
    quietly(sde, rtol=1e-4, atol=1e-4)
    quietly(particle(0.01, 10), **LOOSE)


@slow
def test_one_complex_coordinate_is_an_oscillator():
    drift, noise = lambda t, y, _: (1j - 0.005) * y, lambda t, y, _: 0.1
    sde = dsig.SDE(drift, noise, 1 + 0j, 0, 1000)
    warned(sde, rtol=0.05)
    run, _ = warned(sde, paths=1024, dt=0.2)
    assert_mean(abs(run.ys) ** 2, 1 + run.checks.temperature_error)


def test_the_same_oscillator_as_a_plain_equation_is_checked():
    run, safe = warned(plain(0.01, 1200), paths=2048, dt=0.2)
    assert_mean(run.ys**2, 1 + run.checks.temperature_error)
    assert_mean(quietly(plain(0.01, 1200), paths=1024, dt=safe).ys ** 2, 1)
    quietly(plain(0.01, 10), dt=0.2)
    quietly(plain(1.0, 1200), dt=0.2)


def test_the_thermostat_is_checked():
    sde = dsig.ThermostatSDE(spring, 1.0, 0, 100)
    run, safe = warned(sde, paths=2048, dt=0.5)
    assert_mean(run.ys[0] ** 2, 1 - run.checks.temperature_error)
    assert_mean(quietly(sde, paths=2048, dt=safe).ys[0] ** 2, 1)
    quietly(dsig.ThermostatSDE(spring, 1.0, 0, 1), dt=0.5)


@pytest.mark.parametrize(
    ("sde", "dt"),
    [
        (lambda: particle(0.01, 10), 0.5),
        (lambda: particle(0.001, 300, x0=0.0), 0.2),
        (lambda: particle(0.01, 100, x0=30.0), 0.2),
        (lambda: particle(0.0, 1000), 0.1),
        (lambda: particle(1.0, 1000), 1.0),
        (lambda: particle(0.01, 2000, kT=0.0), 0.5),
    ],
    ids=["short", "warming", "cooling", "Hamiltonian", "damped", "quenched"],
)
def test_right_runs_are_quiet(sde, dt):
    quietly(sde(), dt=dt)


def test_a_hamiltonian_run_that_loses_energy_is_reported():
    run, _ = warned(particle(0.0, 1000), dt=0.3)
    energy = run.ys[0] ** 2 + run.ys[1] ** 2
    np.testing.assert_allclose(1 - energy, run.checks.temperature_error, rtol=0.01)


def test_baoab_is_quiet_at_any_friction_but_not_past_its_stable_step():
    run = quietly(particle(100.0, 1000), dsig.BAOAB(), paths=2048, dt=1.0)
    assert_mean(run.ys[0] ** 2, 1)
    with pytest.warns(RuntimeWarning, match="stable"):
        dsig.simulate(particle(0.01, 21), dsig.BAOAB(), key=0, paths=64, dt=2.1)


@slow
@pytest.mark.parametrize("steps", [{"dt": 0.5}, LOOSE], ids=["fixed", "adaptive"])
def test_short_windows_add_up(steps):
    run = quietly(particle(0.01, 8), **steps)
    quietly(particle(0.01, 16), start=run.state, **steps)
    with warnings.catch_warnings(action="ignore"):
        run = dsig.simulate(particle(0.01, 800), start=run.state, **steps)
    warned(particle(0.01, 808), start=run.state, **steps)
    later = dsig.LangevinSDE(spring, 1.0, 800, 808, gamma=0.01)
    warned(later, start=run.state, **steps)


@slow
@pytest.mark.parametrize(
    ("sde", "long", "short"),
    [
        (lambda: particle(0.01, 1200, well), 0.3, 0.1),
        (lambda: particle(0.01, 1200, well), LOOSE, {"rtol": 3e-4, "atol": 3e-4}),
        (lambda: particle(0.01, 600, well, np.zeros(12)), 0.3, 0.1),
        (lambda: particle(0.01, 600, ring, np.zeros(64)), 0.3, 0.1),
        (lambda: particle(all_but_one(1, 0.002), 2000, x0=np.zeros(12)), 0.3, 0.15),
        (lambda: particle(0.02, 600, x0=np.zeros(12), u=all_but_one(1, 9)), 0.15, 0.07),
        (lambda: particle(all_but_one(0, 1), 2000, ring, np.zeros(12)), 0.7, 0.15),
        (
            lambda: particle({"a": 1, "b": 0.002}, 2000, x0={"a": [0, 0], "b": 0}),
            0.3,
            0.15,
        ),
        (lambda: plain([1, 0.01, 0.3], 1200), 0.2, 0.1),
        (lambda: plain(0.01, 1200), {"rtol": 0.03, "atol": 0.03}, {"atol": 3e-3}),
        (
            lambda: dsig.ThermostatSDE(well, [0, 1], 0, 50, sigma=3, mass=[1, 2]),
            0.2,
            0.04,
        ),
        (
            lambda: dsig.ThermostatSDE(spring, 1.0, 0, 400, sigma=0.3, nu=100),
            {"rtol": 0.3, "atol": 0.3},
            LOOSE,
        ),
    ],
    ids=[
        "well",
        "adaptive well",
        "wells",
        "ring",
        "one light friction",
        "one light mass",
        "one bath",
        "pytree",
        "plain frictions",
        "plain adaptive",
        "thermostat",
        "adaptive thermostat",
    ],
)
def test_long_steps_warn_and_short_ones_do_not(sde, long, short):
    steps = lambda x: x if isinstance(x, dict) else {"dt": x}
    warned(sde(), **steps(long))
    quietly(sde(), **steps(short))


@slow
def test_an_oscillation_behind_a_faster_decay_is_found():
    def drift(t, y, args):
        return jnp.array([y[1], y[2] - y[0] - 0.01 * y[1], -5 * y[2]])

    sde = dsig.SDE(drift, lambda t, y, _: jnp.array([0, 0, 1.0]), np.zeros(3), 0, 1200)
    run, _ = warned(sde, paths=2048, dt=0.2)
    matrix = jax.jacobian(drift, 1)(0, jnp.zeros(3), None)
    exact = linalg.solve_continuous_lyapunov(matrix, -np.diag([0, 0, 1.0]))[0, 0]
    assert_mean(run.ys[:, 0, 0] ** 2, exact * (1 + run.checks.temperature_error))


@slow
def test_paths_with_their_own_args_or_an_early_stop_are_judged_as_such():
    stiff = lambda x, k: k * x
    sde = particle(0.01, 800, stiff, args=1.0)
    for steps in ({"dt": 0.2}, {"atol": 1e3, "dtmax": 0.2}):
        warned(sde, per_path={"args": np.linspace(0.1, 4, 64)}, **steps)
        quietly(sde, per_path={"args": np.linspace(0.1, 1, 64)}, **steps)
    stop = FirstPassage(lambda t, y, _: y[0], stop=True)
    for steps in ({"dt": 0.5}, LOOSE):
        quietly(sde, observe=stop, **steps)


@slow
@pytest.mark.parametrize(("solver", "sign"), [(dsig.UBU(), -1), (diffrax.ALIGN(), 1)])
def test_a_solver_that_takes_no_energy_may_still_be_off(solver, sign):
    run, safe = warned(particle(0.1, 140), solver, paths=2**16, dt=0.7)
    assert_mean(run.ys[0] ** 2, 1 + sign * run.checks.temperature_error)
    quietly(particle(0.1, 140), solver, dt=safe)


@slow
def test_a_jump_in_the_force_that_many_steps_cross_is_reported():
    sde = particle(0.01, 1200, lambda x, args: jnp.sign(x), np.ones(4))
    run, _ = warned(sde, dt=0.5)
    assert np.mean(run.ys[1] ** 2) > 1.2
    quietly(sde, dt=0.05)


@slow
def test_expectation_is_checked():
    with pytest.warns(RuntimeWarning, match="temperature"):
        found = dsig.expectation(
            particle(0.01, 800), lambda y: y[1] ** 2, key=0, paths=64, dt=0.5
        )
    assert 0.1 < found.checks.temperature_error < 0.2


@slow
@pytest.mark.parametrize(
    ("make", "steps", "backend"),
    [
        (particle, {"dt": 0.5}, None),
        (particle, LOOSE, None),
        (plain, {"dt": 0.2}, "xla"),
    ],
    ids=["fixed", "adaptive", "plain"],
)
def test_the_checks_show_under_jit_vmap_and_grad(make, steps, backend):
    def run(gamma):
        found = dsig.simulate(
            make(gamma, 400), key=0, paths=8, backend=backend, **steps
        )
        return jnp.mean(jax.tree.leaves(found.ys)[0] ** 2), found.checks

    gammas = jnp.array([0.01, 0.5])
    checks = jax.jit(jax.vmap(run))(gammas)[1]
    assert list(checks.passed) == [False, True]
    with pytest.warns(RuntimeWarning, match="temperature"):
        eager = jax.jvp(run, (gammas[0],), (gammas[1],), has_aux=True)[2]
    np.testing.assert_allclose(
        checks.temperature_error[0], eager.temperature_error, 0.02
    )


@slow
def test_adaptive_steps_too_long_for_the_friction_are_reported():
    with pytest.warns(RuntimeWarning, match="friction"):
        run = dsig.simulate(particle(100.0, 5), key=0, paths=64, atol=10.0)
    assert run.checks.overdamped


@slow
@pytest.mark.float64
@pytest.mark.parametrize(
    "solver",
    [
        *(kind() for kind in HEATING if kind is not dsig.Thermostat),
        diffrax.HalfSolver(dsig.SORT()),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_each_solver_has_the_gain_of_its_row(solver):
    # Phase volume, unlike the energy, does not also swing within a period.
    heating, z = heating_of(solver), 0.1
    traits = traits_of(solver)
    sde = particle(0.0, z) if traits.langevin else plain(0.0, z)
    path = dsig.BrownianGrid(
        0.0, z, z / (1 + traits.inner_times), sde.noise_shape, 0, traits.levy_area
    )
    terms = sde.terms(path, solver)

    def step(y):
        y = tuple(y) if sde.is_particle else y
        state = solver.init(terms, 0.0, z, y, sde.args)
        return jnp.array(solver.step(terms, 0.0, z, y, sde.args, state, False)[0])

    options = {"xla_backend_optimization_level": 0}
    volume = np.linalg.det(
        jax.jit(jax.vmap(step), compiler_options=options)(jnp.eye(2))
    )
    gain = np.log(volume) / z**heating.power
    assert gain == pytest.approx(heating.gain, rel=0.1, abs=1e-8)
