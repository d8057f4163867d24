"""Bad input, data that cannot be explained, and particles that fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import diffrax_sig as dsig

from ..helpers import assert_close, assert_mean
from .exact import logpdf, over_keys

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow


def equation(drift=lambda t, y, args: 0.0, args=None, t0=0, t1=3):
    return dsig.SDE(drift, lambda t, y, args: 1.0, 0.0, t0, t1, args=args)


def particle(sde=None, ts=(1, 2, 3), data=(1, 0, 2), law=None, **options):
    law = law or (lambda t, y, datum, args: logpdf(datum, y))
    options = {"key": 0, "particles": 256, "dt": 1} | options
    return dsig.filter.particle(sde or equation(), ts, data, law, **options)


def kalman(sde=None, ts=(1, 2, 3), data=(1, 0, 2), measure=None, noise=1, **options):
    given = ts, data, measure or (lambda t, y, args: y), noise
    options = {"key": 0, "members": 64, "dt": 1} | options
    return dsig.filter.ensemble_kalman(sde or equation(), *given, **options)


@pytest.mark.parametrize("run", [particle, kalman])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ts": [1, 3, 2]}, r"ts must be sorted from t0 to t1, but got ts=\[1 3 2\]"),
        ({"ts": [1, 2, 4]}, "ts must lie between t0=0.0 and t1=3.0"),
        ({"ts": [1, np.nan, 3]}, "ts must lie between"),
        ({"ts": []}, "non-empty"),
        ({"ts": pd.date_range("2020", periods=3)}, "ts must be numbers.*for dates"),
        ({"data": [1, 2]}, r"data must have a row for each of the 3 times.*\(2,\)"),
        (
            {"data": {"a": [1, 2, 3], "b": np.ones((2, 3))}},
            r"data\['b'\] must have a row",
        ),
        ({"data": ["a", "b", "c"]}, "data must be numbers"),
        ({"data": [[1], [2, 3], [4]]}, "rows of one shape"),
        ({"data": None}, "data must hold some numbers"),
        ({"dt": 0}, "dt must be positive"),
        ({"initial": 0.0}, r"initial must be a function of \(key, args\)"),
        ({"initial": lambda key, args: jnp.ones(2)}, "initial must return.*y's shape"),
        ({"backend": "gpu"}, "backend must be"),
        ({"sde": 3}, "sde must be a diffrax_sig.SDE"),
    ],
)
def test_bad_input_to_either_filter(run, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**given)


@pytest.mark.parametrize(
    ("run", "given", "message"),
    [
        (particle, {"particles": 0}, "particles must be an integer from 1"),
        (particle, {"discount": 1.5}, "discount must be from 0 to 1"),
        (particle, {"law": lambda y, datum: 0}, "function of .t, y, datum, args."),
        (particle, {"law": lambda t, y, d, a: jnp.ones(2)}, r"one real number.*\.sum"),
        (particle, {"law": lambda t, y, d, a: np.log(y)}, "use jax.numpy"),
        (kalman, {"members": 1}, "members must be an integer from 2"),
        (kalman, {"measure": lambda t, y, a: [y, y]}, "shape of a row of data"),
        (kalman, {"noise": -1}, "not negative, but got noise=-1"),
        (kalman, {"noise": [1, np.nan, 1]}, "finite"),
        (
            kalman,
            {"noise": [1, 2]},
            r"standard deviation.*covariance of the shape \(1, 1\)",
        ),
        (kalman, {"noise": [[-1.0]]}, "positive definite"),
        (kalman, {"data": [1j, 0, 0]}, "must be real"),
    ],
)
def test_bad_input_to_one(run, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**given)


def test_times_that_float32_blurs_are_refused():
    with pytest.raises(ValueError, match=r"too close for float32.*towards zero"):
        particle(equation(t0=1e6, t1=1e6 + 3), ts=1e6 + np.array([0.1, 0.2, 0.3]))


def test_traced_times_are_checked_as_they_run_and_give_no_state():
    run = jax.jit(lambda ts: kalman(ts=ts))
    assert run(jnp.array([1, 2, 2.1])).state.t == 2.1
    with pytest.raises(Exception, match="ts must be sorted"):
        jax.block_until_ready(run(jnp.array([1, 3, 2.0])))
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda ts: kalman(ts=ts).state, jnp.ones(3))


def test_a_nan_likelihood_raises_with_its_time_unless_it_is_allowed():
    law = lambda t, y, datum, args: jnp.where(t == 2, jnp.log(y), 0)
    with pytest.raises(ValueError, match=r"log_likelihood must be.*NaN.* at t = 2;"):
        particle(law=law)
    with pytest.raises(Exception, match="log_likelihood must be a number"):
        jax.block_until_ready(jax.jit(lambda key: particle(law=law, key=key).mean)(0))
    with pytest.warns(
        RuntimeWarning, match=r"By t = 2, 1\d\d of 256 particles gave NaN"
    ):
        assert np.isfinite(particle(law=law, throw=False).log_likelihood)
    with pytest.raises(ValueError, match=r"measure must be a number.* at t = 1"):
        kalman(measure=lambda t, y, args: jnp.log(y))


def within_one(t, y, datum, args):
    return jnp.where(abs(datum - y) < 2, -np.log(4.0), -np.inf).astype(y.dtype)


@pytest.mark.parametrize(
    ("run", "given", "far"),
    [
        (particle, {"law": within_one}, 50),
        pytest.param(particle, {"law": within_one, "quasi": False}, 50, marks=slow),
        (kalman, {}, np.inf),
    ],
)
def test_a_datum_that_nothing_explains_gives_minus_infinity_and_no_nan(run, given, far):
    with pytest.warns(
        RuntimeWarning, match="can explain the datum at t = 2,"
    ) as caught:
        found = run(data=[1, far, 2], **given)
    assert len(caught) == 1 and "first -inf at t = 2" in repr(found)
    assert found.log_likelihood == found.increments[1] == -np.inf
    assert not any(np.isnan(x).any() for x in jax.tree.leaves((found, found.state)))
    assert_close(found.mean[:2], run(data=[1, np.nan, 2], **given).mean[:2], 1e-5)


def test_a_collapse_warns_with_its_time():
    with pytest.warns(RuntimeWarning, match="collapsed at t = 3, down to 1.* of 256"):
        particle(data=[1, 0, 20])


def test_unstable_steps_warn():
    with pytest.warns(RuntimeWarning, match="too long to be stable"):
        assert not kalman(equation(lambda t, y, args: -3 * y)).checks.passed


def test_a_failed_member_makes_the_likelihood_minus_infinity():
    sde = equation(lambda t, y, args: jnp.where(t > 1, jnp.sqrt(y + 1), 0))
    with pytest.warns(
        RuntimeWarning, match="By t = 2, .* members became infinite or NaN"
    ):
        found = kalman(sde, data=[-1, 0, 2])
    assert found.log_likelihood == -np.inf and found.failed[0] == 0 < found.failed[1]


def test_the_failure_of_all_particles_is_no_hidden_nan():
    with pytest.warns(RuntimeWarning, match="256 of 256 particles became infinite"):
        found = particle(equation(lambda t, y, args: jnp.log(1.5 - t)))
    assert found.log_likelihood == -np.inf and found.state.failed.all()


@pytest.mark.parametrize("cause", ["law", "path"])
def test_particles_of_weight_zero_leave_the_gradient_right(cause, backend):
    """Those under 0 are lost. The others have a likelihood of (x y)²."""

    def run(x, key):
        law = lambda t, y, datum, x: 2 * jnp.log(x[0] * jnp.maximum(y, 0))
        drift = lambda t, y, x: 0 * jnp.sqrt(x[0] * y) if cause == "path" else 0.0
        initial = lambda key, x: x[1] * jax.random.normal(key)
        sde = dsig.SDE(drift, lambda t, y, x: 0.0, 0.0, 0, 2, args=x)
        options = {"key": key, "initial": initial, "backend": backend}
        found = particle(sde, [1], [0], law, **options)
        return found.log_likelihood + found.mean[0], found.failed

    x = jnp.array([2.0, 0.5])
    score, failed = over_keys(lambda key: jax.grad(run, has_aux=True)(x, key), 20)
    assert (failed > 0).all() == (cause == "path")
    assert_mean(score, [1, 4 + 2 * np.sqrt(2 / np.pi)], bias=1e-4)


@slow
def test_derivatives_that_miss_an_edge_or_the_resampling_warn():
    sde = lambda x: equation(lambda t, y, args: args, x)
    with pytest.warns(RuntimeWarning, match="log_likelihood may jump with the state"):
        jax.grad(lambda x: particle(sde(x), law=within_one).log_likelihood)(1.0)
    with pytest.warns(RuntimeWarning, match="chosen by weights"):
        jax.grad(lambda x: particle(sde(x)).state.y.mean())(1.0)


def test_a_nan_likelihood_raises_where_only_its_gradient_is_kept():
    law = lambda t, y, datum, args: args * jnp.log(y)
    gradient = jax.grad(lambda x: particle(equation(args=x), law=law).log_likelihood)
    with pytest.raises(Exception, match="log_likelihood must be a number"):
        jax.block_until_ready(jax.jit(gradient)(1.0))


def test_a_law_that_cannot_read_a_gap_is_told_so():
    counts = lambda t, y, d, args: jax.scipy.stats.poisson.logpmf(d, jnp.exp(y)).sum()
    with pytest.raises(ValueError, match="partly NaN at t = 2;"):
        particle(data=[[1, 2], [None, 1], [1, 1]], law=counts)
    with pytest.raises(TypeError, match=r"datum.astype\(int\)"):
        particle(data=[0, pd.NA, 1], law=lambda t, y, d, args: jnp.stack([y, -y])[d])


@slow
def test_a_measure_need_not_be_defined_where_there_is_no_datum():
    def run(x, ts, data):
        sde, root = (
            equation(lambda t, y, x: x * (1 - t), x),
            lambda t, y, x: jnp.sqrt(y),
        )
        return kalman(sde, ts, data, root).log_likelihood

    padded = jax.grad(run)(20.0, [1, 3], [3, np.nan])
    assert_close(padded, jax.grad(run)(20.0, [1], [3]), 1e-6)


def test_two_precise_gauges_of_a_vague_start_keep_float32_s_digits():
    data, twice = np.array([[0.5, 0.7]]), lambda t, y, args: [y, y]
    options = {"members": 4096, "initial": lambda key, _: 1e3 * jax.random.normal(key)}
    found = kalman(None, [0], data, twice, [[0.01, 1e-18], [-1e-18, 0.01]], **options)
    exact = stats.norm.logpdf([0.6, 0.2], 0, [1e3, 0.02**0.5]).sum()
    assert abs(found.log_likelihood - exact) < 4.5 / np.sqrt(2 * 4096)
    assert_close((found.mean[0], found.variance[0]), (0.6, 0.005), 2e-4)


def test_noise_that_may_be_either_error_bars_or_a_covariance_warns():
    with pytest.warns(RuntimeWarning, match="read as a covariance"):
        kalman(None, [1, 2], np.ones((2, 2)), lambda t, y, args: [y, y], np.eye(2))
