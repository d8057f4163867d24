"""The ways to call a filter, and what can be done with its result."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.filter import _plan

from ..catalogue import SOLVERS, additive, langevin
from ..helpers import assert_close, assert_mean
from .exact import linear, logpdf, numbers, over_keys

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow
THETA = np.array([0.8, 0.7, 0.5])
KINDS = ["quasi", pytest.param("plain", marks=slow), "kalman"]


def brownian(y0=0.0, t1=3):
    return dsig.SDE(lambda t, y, args: 0.0, lambda t, y, args: 1.0, y0, 0, t1)


def kalman(data, noise=0.5, ts=(1, 2, 3), measure=lambda t, y, args: y):
    options = {"key": 0, "members": 64, "dt": 1}
    return dsig.filter.ensemble_kalman(brownian(), ts, data, measure, noise, **options)


def particle(data, law=lambda t, y, datum, args: logpdf(datum, y), ts=(1, 2, 3)):
    return dsig.filter.particle(brownian(), ts, data, law, key=0, particles=64, dt=1)


@pytest.mark.float64
@pytest.mark.parametrize("kind", [*KINDS[:2], pytest.param("kalman", marks=slow)])
def test_both_back_ends_give_the_same_value_and_derivatives_in_both_modes(kind):
    def run(theta, backend):
        found = linear(2).run(kind, 0, theta, 64, backend=backend)
        assert found.backend == backend
        return jnp.stack([found.log_likelihood, found.mean[-1, 1]]), numbers(found)

    derive = lambda mode, name: jax.jit(mode(run, has_aux=True), static_argnums=1)(
        THETA, name
    )
    first = derive(jax.jacrev, "native")
    assert_close(derive(jax.jacrev, "xla"), first, 1e-4)
    assert_close(derive(jax.jacfwd, "native"), first, 1e-9)


@pytest.mark.float64
@pytest.mark.parametrize("kind", KINDS)
def test_vmap_takes_series_with_times_of_their_own(kind, backend):
    model = linear(1)
    ts, data = (
        np.stack([model.ts, model.ts**2 / 2]),
        np.stack([model.data, -model.data]),
    )

    def run(theta, ts, data):
        found = model._replace(ts=ts, data=data).run(
            kind, 0, theta, 64, t1=9, backend=backend
        )
        return found.log_likelihood, numbers(found)

    both = jax.grad(run, has_aux=True)
    found = jax.jit(jax.vmap(both, (None, 0, 0)))(THETA, ts, data)
    for k in range(2):
        assert_close(
            jax.tree.map(lambda x, k=k: x[k], found), both(THETA, ts[k], data[k]), 1e-5
        )


@slow
@pytest.mark.float64
def test_a_gradient_in_blocks_is_the_same(monkeypatch):
    run = lambda theta: linear(1, 23).run("plain", 0, theta, 256).log_likelihood
    expected = jax.value_and_grad(run)(THETA)
    monkeypatch.setattr(_plan, "_MOST_BYTES_KEPT", 0)
    jax.clear_caches()
    assert_close(jax.value_and_grad(run)(THETA), expected, 1e-10)


def test_memory_does_not_grow_with_the_steps(backend):
    def size(dt):
        run = lambda key: (
            linear(1).run("quasi", key, THETA, 256, dt=dt, backend=backend).mean
        )
        return jax.jit(run).lower(0).compile().memory_analysis().temp_size_in_bytes

    assert size(1e-5) < 1.5 * size(1e-2) + 2**16


OTHERS = {
    "Euler": (diffrax.Euler(), additive),
    "ReversibleHeun": (diffrax.ReversibleHeun(), additive),
    "HalfSolver": (diffrax.HalfSolver(diffrax.Heun()), additive),
    "QUICSORT": (diffrax.QUICSORT(), langevin),
}


@slow
@pytest.mark.parametrize("name", SOLVERS | OTHERS)
def test_any_solver_gives_the_likelihood_of_its_own_paths(name):
    (solver, problem), ts, data = (
        (SOLVERS | OTHERS)[name],
        [0.25, 1],
        np.array([0.4, 0.1]),
    )
    sde, first = problem(0.7), lambda y: jax.tree.leaves(y)[0][..., 1]
    law = lambda t, y, datum, args: logpdf(datum, first(y), 0.5)
    ys = dsig.simulate(sde, solver, key=0, paths=2**14, dt=1 / 32, ts=ts).ys
    weights = stats.norm.pdf(data, first(ys), 0.5).prod(1)
    options = {"key": 1, "particles": 2**16, "dt": 1 / 32}
    found = dsig.filter.particle(sde, ts, data, law, solver, **options)
    # The filter's own standard error is under half that of the paths.
    assert_mean(weights, np.exp(found.log_likelihood), sigmas=5)


@slow
def test_a_complex_pytree_runs_backwards_in_time_with_a_dict_of_data():
    y0 = {"z": 1 + 0j, "w": np.zeros(2, np.complex64)}
    drift = lambda t, y, args: {"z": 1j * y["z"], "w": 0 * y["w"]}
    sde = dsig.SDE(drift, lambda t, y, args: {"z": 0.0, "w": 1.0}, y0, 2, 0)
    data, ts = {"a": [1.0, None], "b": [[0.5, 0.5], [np.nan, np.nan]]}, [1.5, 0]
    measure = lambda t, y, args: {"a": y["z"].real, "b": y["w"].real}
    options = {"members": 4096, "dt": 0.01}

    def run(key):
        noise = {"a": 1, "b": [0.5, 1.0]}
        return numbers(
            dsig.filter.ensemble_kalman(
                sde, ts, data, measure, noise, key=key, **options
            )
        )

    found, variances = over_keys(run, 20), np.array([0.75, 1.5])
    exact = stats.norm.logpdf([1, 0.5, 0.5], [np.cos(0.5), 0, 0], [1, *variances**0.5])
    assert_mean(found.log_likelihood, exact.sum(), bias=1e-3)
    assert_close(found.mean["z"][0], np.exp(-1j * np.array([0.5, 2])), 1e-3)
    assert_mean(found.mean["w"][:, 1].real, 0.25 / variances)
    assert_mean(found.variance["w"][:, 1], 2 - 0.25 / variances)


@pytest.mark.parametrize("run", [particle, kalman])
def test_data_and_times_come_in_many_forms(run):
    whole, gappy = run(np.array([1.0, 0.0, 2.0])), run(np.array([1, np.nan, 2]))
    assert whole.increments[1] < 0 == gappy.increments[1]
    series = pd.Series([1, 0, 2], index=[1, 2, 3])
    for data in (
        [1, 0, 2],
        (1, 0, 2),
        series,
        series.astype("Int64"),
        jnp.array([1, 0, 2]),
    ):
        assert run(data, ts=series.index).log_likelihood == whole.log_likelihood
    masked = np.ma.masked_equal([1, 0, 2], 0)
    for data in ([1, None, 2], masked, pd.Series([1, pd.NA, 2], dtype="Int64")):
        assert run(data, ts=range(1, 4)).log_likelihood == gappy.log_likelihood


def test_whole_numbers_stay_whole_for_a_law_that_indexes_with_them():
    law = lambda t, y, label, args: jnp.log(jnp.array([0.2, 0.8]))[label]
    assert_close(particle([1, 0, 1], law).log_likelihood, np.log(0.128), 1e-5)


def test_noise_is_one_number_or_like_a_row_or_like_the_data():
    data, measure = (
        pd.DataFrame({"a": [1, 0, 2], "b": [1, 1, 1]}),
        lambda t, y, _: [y, y],
    )
    ways = 0.5, [0.5, 0.5], np.full((3, 2), 0.5), 0.25 * np.eye(2)
    found = [kalman(data, x, measure=measure).log_likelihood for x in ways]
    assert_close(found, found[:1] * 4, 1e-5)
    exact = kalman([1, 0, 2], [0, 1e6, 0])
    assert_close(exact.mean[::2], np.array([1, 2]), 1e-5)
    assert exact.variance[1] > 0.5 > 1e-9 > exact.variance[2]


@pytest.mark.parametrize("kind", ["plain", "kalman"])
def test_a_forecast_goes_on_from_the_last_time(kind):
    model = linear(1)
    found = pickle.loads(pickle.dumps(model.run(kind, 0, THETA, 2**15, t1=9)))
    assert found.state.t == pytest.approx(model.ts[-1], rel=1e-7)
    t1 = model.ts[-1] + 0.4
    sde = dsig.SDE(lambda t, y, _: -0.8 * y, lambda t, y, _: 0.7, [0.0], 0, t1)
    ys = dsig.simulate(sde, start=found.state, dt=0.05).ys[:, 0, 0]
    longer = model._replace(
        ts=np.append(model.ts, t1), data=np.r_[model.data, [[np.nan]]]
    )
    _, mean, variance = (np.ravel(x)[-1] for x in longer.kalman(THETA))
    # Resampled paths share their pasts, which about doubles the standard error.
    assert_mean(ys, mean, sigmas=9)
    assert_mean((ys - mean) ** 2, variance, sigmas=9)


def test_a_changed_global_is_seen_and_a_new_key_or_datum_traces_nothing(traces):
    shift = [0.0]
    law = lambda t, y, datum, args: logpdf(datum, y) + shift[0]
    first = particle([1, 0, 2], law)
    traces.clear()
    particle([3, 1, 2], lambda t, y, datum, args: logpdf(datum, y) + 0.0)
    assert not traces
    shift[0] = 1.0
    assert_close(particle([1, 0, 2], law).increments, first.increments + 1, 1e-5)


def test_a_result_prints_its_numbers_and_plots_its_band_against_the_data():
    found = particle([1, 0, 2])
    text = repr(found)
    assert f"{found.log_likelihood:.3f}" in text and f"{found.mean[-1]:.5g}" in text
    assert "64 particles" in text and f"least {found.ess.min():.0f}" in text
    (panel,) = found.plot().axes
    assert [x.get_ydata().tolist() for x in panel.lines] == [
        found.mean.tolist(),
        [1, 0, 2],
    ]
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((found.mean + 2 * found.variance**0.5).max())
    assert len(found.plot(data=[100, 101, 102]).axes) == 2
    plt.close("all")
    batch = jax.vmap(kalman)(jnp.ones((2, 3)))
    assert "64 members" in repr(batch) and batch.state.y.shape == (2, 64)
    with pytest.raises(TypeError, match="one series"):
        batch.plot()
