"""`simulate` with fixed steps."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.backend import _progress
from diffrax_sig.backend._xla import _map

from ..helpers import assert_close, assert_independent_normals, assert_mean

DECAY = lambda t, y, args: -args * y
ONE = lambda t, y, args: 1.0


def linear(rate=1.0, y0=1, t0=0, t1=1):
    return dsig.SDE(DECAY, ONE, y0, t0, t1, args=rate)


def test_mean_and_variance_of_ornstein_uhlenbeck(dtype):
    ts = np.array([0, 0.33, 0.5, 1])
    run = dsig.simulate(linear(), key=0, paths=20_000, dt=0.05, ts=ts)
    assert (run.ys.shape, run.ys.dtype, run.solver) == (
        (20_000, 4),
        dtype,
        "ShiftedRalston",
    )
    assert_close(run.ts, ts, 1e-7)
    assert_mean(run.ys, np.exp(-ts))
    assert_mean((np.asarray(run.ys) - np.exp(-ts)) ** 2, (1 - np.exp(-2 * ts)) / 2)
    assert set(run.accepted_steps.tolist()) == {21}


def test_save_times_inside_one_step_are_stepped_on():
    ts = [0.2, 0.5, 0.5, 0.9]
    ys = np.asarray(dsig.simulate(linear(0.0, 0), key=0, paths=20_000, dt=1, ts=ts).ys)
    np.testing.assert_array_equal(ys[:, 1], ys[:, 2])
    assert_independent_normals(
        np.diff(ys[:, [0, 1, 3]], prepend=0) / np.sqrt([0.2, 0.3, 0.4])
    )


def test_save_times_close_to_zero_are_not_moved():
    ts = np.array([1e-6, 1e-4, 1000])
    ys = dsig.simulate(linear(0.0, 0, t1=1000), key=0, paths=4096, dt=500, ts=ts).ys
    assert_mean(np.asarray(ys) ** 2, ts)


def test_a_path_depends_on_the_key_and_its_index_alone(monkeypatch, capsys):
    run = lambda **options: dsig.simulate(linear(), key=5, dt=0.1, **options).ys
    many = run(paths=3000)
    assert len(np.unique(many)) > 2990
    assert_close(run(paths=1), many[:1], 1e-6)
    assert_close(run(paths=100, ts=[0.3, 1])[:, 1:], many[:100], 1e-6)
    monkeypatch.setattr(_map, "_WORK_PER_ROUND", 2000)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    assert_close(run(paths=1001, batch_size=70, backend="xla"), many[:1001], 1e-6)
    assert capsys.readouterr().err == ""  # It is not a terminal.
    monkeypatch.setattr(_progress, "_is_watched", lambda: True)
    run(paths=1001, batch_size=70, backend="xla")
    assert "0/1,001 paths" in capsys.readouterr().err


def test_jit_with_traced_save_times_gives_the_eager_result():
    ts = jnp.array([1, 0.7, 0.55, 0.55, 0])
    run = lambda key, ts: dsig.simulate(
        linear(t0=1, t1=0), key=key, paths=70, dt=0.1, ts=ts
    )
    assert_close(jax.jit(run)(3, ts), run(3, ts), 2e-6)


@pytest.mark.parametrize(
    "solver",
    [None, pytest.param(diffrax.SRA1(), marks=pytest.mark.slow)],
    ids=["ours", "Diffrax's"],
)
def test_a_backward_simulation_undoes_a_forward_one(solver):
    options = {"key": 0, "paths": 1, "dt": 0.01}
    end = dsig.simulate(linear(y0=np.ones(50)), solver, **options).ys[0, 0]
    start = dsig.simulate(linear(y0=end, t0=1, t1=0), solver, **options).ys[0, 0]
    assert np.std(end) > 0.4
    assert_close(start, np.ones(50), 2e-4)


def test_new_parameters_keys_and_path_counts_of_one_shape_do_not_retrace(traces):
    drift, traced = lambda t, y, args: -args["rate"] * y, []
    for i, control in enumerate([{"dt": 0.1}] * 2 + [{"atol": 0.1}, {"atol": 0.2}]):
        sde = dsig.SDE(drift, ONE, float(i), 0, 1, args={"rate": 1.0 + i})
        traces.clear()
        dsig.simulate(sde, key=i, paths=100 + i % 2, **control)
        traced.append(bool(traces))
    assert traced == [True, False, True, False]


def test_failed_paths_are_reported():
    sde = dsig.SDE(lambda t, y, args: y**3, ONE, 0, 0, 2)
    options = {"paths": 200, "dt": 0.05}
    run = dsig.simulate(sde, key=0, throw=False, **options)
    np.testing.assert_array_equal(run.failed, ~np.isfinite(run.ys[:, 0]))
    assert 0 < run.failed.sum() < 200
    with pytest.raises(
        RuntimeError, match=f"{run.failed.sum()} of 200 paths.*infinite or NaN"
    ):
        dsig.simulate(sde, key=0, **options)
    with pytest.raises(eqx.EquinoxRuntimeError, match="infinite or NaN"):
        eqx.filter_jit(lambda key: dsig.simulate(sde, key=key, **options).ys)(
            jnp.int32(0)
        )


def test_an_implicit_solver_of_diffrax_is_stable_on_a_stiff_equation():
    solver = diffrax.ImplicitEuler(root_finder=diffrax.VeryChord(1e-4, 1e-4))
    ys = dsig.simulate(linear(990.0, 0), solver, key=0, paths=4096, dt=0.1).ys
    assert_mean(ys**2, 0.1 / (100**2 - 1))


def test_a_solver_that_samples_inside_its_step_gets_consistent_noise():
    solver = diffrax.HalfSolver(dsig.ShiftedEuler())
    ys = dsig.simulate(linear(0.0, 0), solver, key=0, paths=4096, dt=0.5).ys
    assert_independent_normals(np.asarray(ys))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"dt": -0.1}, "dt must be positive"),
        ({"dt": np.nan}, "dt must be finite"),
        ({"dt": 1e-12}, "At most"),
        ({"dt": None}, "needs dt"),
        ({"ts": [0.5, 0.2]}, "sorted"),
        ({"ts": [0.5, 1.1]}, "between"),
        ({"ts": [np.nan]}, "between"),
        ({"ts": []}, "non-empty"),
        ({"paths": 0}, "paths must be"),
        ({"paths": 2.5}, "paths must be"),
        ({"paths": 1e9}, "max_bytes"),
        ({"solver": dsig.SPaRK}, r"write SPaRK\(\)"),
        ({"solver": "euler"}, "Diffrax solver"),
        ({"solver": diffrax.ALIGN()}, "LangevinSDE"),
        ({"solver": diffrax.ImplicitEuler()}, "root_finder="),
        ({"key": 0.5}, "one JAX key"),
        ({"key": 2**70}, "A seed must be"),
        ({"mesh": 2}, "device_mesh"),
        ({"dtmin": 0.1}, "adaptive"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dsig.simulate(linear(), **{"key": 0, "paths": 4, "dt": 0.1} | options)
