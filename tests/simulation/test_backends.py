"""`simulate` and `convergence` give the same numbers on the kernel and on XLA."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import diffrax_sig as dsig
from diffrax_sig import baselines, models, observe
from diffrax_sig.engine import _schedule

from ..catalogue import SOLVERS, additive, diagonal, general, langevin
from ..helpers import assert_close

FIRST = lambda t, y, args: y[0]
KNOTS = np.linspace(-3, 3, 800)
newton = optimistix.Newton(1e-9, 1e-9)

OTHER_SOLVERS = {
    "Euler": (diffrax.Euler(), general),
    "Heun": (diffrax.Heun(), general),
    "EulerHeun": (diffrax.EulerHeun(), general),
    "Midpoint": (diffrax.Midpoint(), general),
    "ReversibleHeun": (diffrax.ReversibleHeun(), diagonal),
    "ItoMilstein": (diffrax.ItoMilstein(), diagonal),
    "StratonovichMilstein": (diffrax.StratonovichMilstein(), diagonal),
    "SEA": (diffrax.SEA(), additive),
    "SRA1": (diffrax.SRA1(), additive),
    "ShARK": (diffrax.ShARK(), additive),
    "GeneralShARK": (diffrax.GeneralShARK(), general),
    "SlowRK": (diffrax.SlowRK(), diagonal),
    "diffrax.SPaRK": (diffrax.SPaRK(), general),
    "Tsit5": (diffrax.Tsit5(), additive),
    "ImplicitEuler": (diffrax.ImplicitEuler(root_finder=newton), additive),
    "Kvaerno3": (diffrax.Kvaerno3(root_finder=newton), additive),
    "HalfSolver": (diffrax.HalfSolver(diffrax.Heun()), general),
    "LeapfrogMidpoint": (diffrax.LeapfrogMidpoint(), additive),
    "ALIGN": (diffrax.ALIGN(), langevin),
    "ShOULD": (diffrax.ShOULD(), langevin),
    "QUICSORT": (diffrax.QUICSORT(), langevin),
    "swing": (dsig.ShiftedRalston("WHn"), additive),
    "OBABO": (baselines.OBABO(), langevin),
    "RandomizedMidpoint": (baselines.RandomizedMidpoint(), langevin),
    "IGBMSplitting": (baselines.IGBMSplitting("S1"), lambda _: models.igbm()),
    "heston": (None, lambda _: models.heston()),
}


def both(sde, solver=None, tolerance=1e-9, **options):
    options = {"key": 3, "paths": 37, "dt": 0.05} | options
    native, xla = (
        dsig.simulate(sde, solver, backend=x, **options) for x in ("native", "xla")
    )
    assert (native.backend, xla.backend) == ("native", "xla")
    numbers = lambda x: (
        x.ys,
        x.observed,
        x.failed,
        x.accepted_steps,
        x.rejected_steps,
        x.checks and x.checks.passed,
    )
    assert_close(numbers(native), numbers(xla), tolerance)
    return native


def cases(named, quick):
    return [pytest.param(x, marks=[pytest.mark.slow] * (x not in quick)) for x in named]


@pytest.mark.float64
@pytest.mark.parametrize(
    "name", cases(SOLVERS | OTHER_SOLVERS, ["SORT", "ShiftedDIRK"])
)
def test_every_solver_runs_on_the_kernel(name):
    solver, problem = (SOLVERS | OTHER_SOLVERS)[name]
    both(problem(0.7), solver)


def in_table(t, y, args):
    # JAX would give a later test in another precision this test's copy of a constant.
    return jnp.interp(y, KNOTS.copy(), args) - jnp.where(t > 0.42, y, 0)


FEATURES = {
    "saves": lambda: (general(0.7), {"ts": [0, 0.33, 0.5, 0.5, 0.9]}),
    "many saves": lambda: (general(0.7), {"ts": np.linspace(0, 1, 701)}),
    "per_path": lambda: (
        general(0.7),
        {
            "per_path": {
                "y0": np.linspace(0, 1, 74).reshape(37, 2),
                "args": np.arange(37) / 37,
            }
        },
    ),
    "table and break": lambda: (
        dsig.SDE(in_table, lambda t, y, a: 0.5, [0.1, 0.2], 0, 1, args=np.sin(KNOTS)),
        {},
    ),
    "backwards pytree": lambda: (
        dsig.SDE(
            lambda t, y, a: {"p": y["q"][0] * t, "q": y["q"]},
            lambda t, y, a: 1.0,
            {"p": 0.0, "q": np.ones(2)},
            1,
            0,
        ),
        {"ts": [0.62, 0]},
    ),
    "Sobol": lambda: (additive(0.7), {"quasi": True, "ts": [0.33, 1]}),
    "Sobol halves": lambda: (
        langevin(0.7),
        {"quasi": True, "solver": baselines.OBABO()},
    ),
    "Sobol extremes": lambda: (
        additive(0.7),
        {"quasi": True, "observe": observe.Maximum(FIRST)},
    ),
    "observers": lambda: (
        diagonal(0.7),
        {
            "ts": [0.5, 1],
            "observe": [
                observe.Minimum(lambda t, y, args: y),
                observe.Integral(FIRST),
                observe.Noise(),
                observe.At(np.linspace(0, 1, 30), FIRST),
            ],
        },
    ),
    "stopping": lambda: (
        additive(0.7),
        {
            "ts": np.linspace(0, 1, 21),
            "observe": observe.FirstPassage(FIRST, stop=True),
        },
    ),
}


@pytest.mark.parametrize("name", cases(FEATURES, ["many saves", "table and break"]))
def test_every_feature_runs_on_the_kernel(name, dtype):
    sde, options = FEATURES[name]()
    # Sobol's bridges and a passage's time are computed in float32.
    is_rough = dtype == np.float32 or name.startswith(("Sobol", "stopping"))
    both(sde, tolerance=5e-5 if is_rough else 1e-9, **options)


ADAPTIVE = {
    "saves": {},
    "per_path": {},
    "table and break": {},
    "backwards pytree": {},
    "observers": {},
    "stopping": {},
    "stiff": {"solver": dsig.ShiftedDIRK()},
    "Itô": {"solver": diffrax.HalfSolver(diffrax.Euler()), "atol": 3e-3},
    "previsible": {
        "controller": dsig.PrevisibleController(lambda t, y, a: 0.1 / (1 + y @ y)),
        "atol": None,
        "ts": [0.5, 1],
    },
}


@pytest.mark.float64
@pytest.mark.parametrize("name", cases(ADAPTIVE, ["per_path"]))
def test_adaptive_steps_are_the_same_on_the_kernel(name):
    sde, options = FEATURES.get(name, lambda: (additive(0.7), {}))()
    options = {"dt": None, "atol": 2e-5} | options | ADAPTIVE[name]
    found = both(sde, tolerance=5e-5, **options)
    assert len(np.unique(found.accepted_steps)) > 1


@pytest.mark.slow
@pytest.mark.float64
def test_the_same_paths_fail_at_the_same_times():
    options = {"atol": 1e-3, "max_steps": 250, "throw": False, "ts": [0.1, 0.8, 1]}
    sde = dsig.SDE(lambda t, y, a: -(y**3), lambda t, y, a: 1.0, 1.0, 0, 1)
    native, xla = (
        dsig.simulate(sde, key=0, paths=99, backend=x, **options)
        for x in ("native", "xla")
    )
    assert 0 < native.failed.sum() < 99
    np.testing.assert_array_equal(native.failed, xla.failed)
    np.testing.assert_allclose(native.ys, xla.ys, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_run_whose_paths_cannot_end_gives_up_on_the_rest(wrap):
    # All of these paths would take hours.
    sde = dsig.SDE(lambda t, y, a: jnp.sin(y), lambda t, y, a: 1.0, 1.0, 0, 1e4)
    options = {"paths": 2**22, "atol": 1e-3, "dtmin": 1e-6, "backend": "native"}
    with pytest.raises(Exception, match="more than max_steps"):
        jax.block_until_ready(wrap(lambda: dsig.simulate(sde, key=0, **options).ys)())


@pytest.mark.float64
@pytest.mark.parametrize("span", [(0, 1), (1, 0)])
@pytest.mark.parametrize(
    "backend", ["native", pytest.param("xla", marks=pytest.mark.slow)]
)
def test_a_long_run_takes_the_steps_that_a_list_would(span, backend, monkeypatch):
    sde = dsig.SDE(
        lambda t, y, a: jnp.cos(9 * t) * y,
        lambda t, y, a: 1.0,
        1.0,
        *span,
        breaks=[0.7003],
    )
    ts = np.array([0, 0.0004, 0.25, 0.251, 0.2515, 0.9999])[:: span[1] - span[0]]
    options = {"paths": 5, "dt": 0.001, "ts": ts, "backend": backend}
    listed = dsig.simulate(sde, key=0, **options)
    monkeypatch.setattr(_schedule, "_MOST_LISTED", 10)
    assert len(_schedule.make_schedule(sde, 1000, ts, listed=False).starts) < 20
    found = dsig.simulate(sde, key=0, throw=False, **options)
    assert_close(
        (found.ys, found.accepted_steps), (listed.ys, listed.accepted_steps), 1e-11
    )


def run(theta, key=0, ts=None, backend=None, closed_over=False, **options):
    drift = lambda t, y, a: -(theta if closed_over else a) * y**3
    sde = dsig.SDE(
        drift, lambda t, y, a: 0.5, 1.0, 0, 1, args=1.0 if closed_over else theta
    )
    return dsig.simulate(
        sde, key=key, paths=5, dt=0.1, ts=ts, backend=backend, **options
    )


def test_jit_and_vmap_stay_on_the_kernel():
    thetas, keys = jnp.array([0.5, 1, 2]), jax.random.split(jax.random.key(0))
    expected = np.array([[run(x, key).ys for key in keys] for x in thetas])
    mapped = jax.vmap(jax.vmap(run, (None, 0)), (0, None))
    for function in (mapped, jax.jit(mapped)):
        found = function(thetas, keys)
        assert found.backend == "native"
        assert_close(found.ys, expected, 1e-6)
    assert "diffrax_sig_" in jax.jit(mapped).lower(thetas, keys).as_text()


@pytest.mark.slow
def test_save_times_may_differ_under_vmap():
    tss = jnp.array([[0.25, 1], [0.5, 0.77]])
    found = jax.jit(jax.vmap(lambda ts: run(1.0, ts=ts, backend="native").ys))(tss)
    assert_close(found, np.array([run(1.0, ts=ts).ys for ts in tss]), 1e-6)


@pytest.mark.float64
@pytest.mark.parametrize(
    "closed_over", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_a_jitted_kernel_still_has_derivatives(closed_over):
    loss = jax.jit(lambda theta: run(theta, closed_over=closed_over).ys.sum())
    assert "diffrax_sig_" in loss.lower(1.0).as_text()
    slope = (loss(1 + 1e-6) - loss(1 - 1e-6)) / 2e-6
    assert_close(jax.grad(loss)(1.0), slope, 1e-7)


@pytest.mark.slow
def test_an_export_holds_no_kernel():
    exported = jax.export.export(jax.jit(lambda x: run(x, throw=False).ys))(
        np.float32(1)
    )
    assert "diffrax_sig_" not in exported.mlir_module()
    assert_close(exported.call(np.float32(1)), run(1.0).ys, 1e-6)


def test_the_kernel_refuses_by_name():
    sorting = dsig.SDE(lambda t, y, a: jnp.sort(y), lambda t, y, a: 1.0, [0, 1], 0, 1)
    for options in ({"dt": 0.5}, {"atol": 0.1}):
        with pytest.raises(ValueError, match='"native" cannot run the operation sort'):
            dsig.simulate(sorting, key=0, paths=4, backend="native", **options)
    with pytest.raises(ValueError, match=r"backend must be .* but got 'llvm'"):
        run(1.0, backend="llvm")


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize(
    "solver", [dsig.SPaRK(), dsig.StrangLogODE(), diffrax.HalfSolver(diffrax.Heun())]
)
def test_a_study_has_the_same_errors(solver):
    options = {
        "key": 0,
        "paths": 21,
        "steps": [4, 8],
        "refinement": 4,
        "reference": dsig.SPaRK(),
    }
    native, xla = (
        next(
            iter(dsig.convergence(general(0.7), solver, backend=x, **options).values())
        )
        for x in ("native", "xla")
    )
    assert_close(native.strong_error, xla.strong_error, 1e-8)


def test_a_repeated_call_sees_a_new_key_and_arrays_that_were_changed_in_place():
    rate = np.array([1.0], np.float32)
    sde = dsig.SDE(
        lambda t, y, a: -a[0] * y, lambda t, y, a: 1e-3, 1.0, 0, 1, args=rate
    )
    call = lambda key: dsig.simulate(sde, key=key, paths=3, dt=0.01).ys
    first, other = call(0), [call(k) for k in range(1, 40)]
    assert len(np.unique([first, *other])) > 110 and isinstance(other[-1], jax.Array)
    np.testing.assert_array_equal(call(0), first)
    rate[0] = 2
    assert_close(call(0), np.full((3, 1), np.exp(-2)), 5e-3)
