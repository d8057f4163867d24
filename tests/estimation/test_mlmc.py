"""`mlmc`, on equations whose expectations are known."""

import dataclasses
import pickle
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import diffrax_sig as dsig

from ..helpers import fitted_order

EULER = diffrax.Euler()


def drift(t, y, args):
    return args["r"] * y


def diffusion(t, y, args):
    return args["sigma"] * y


def gbm(r=0.05, sigma=0.2, y0=1.0, t1=1.0):
    return dsig.SDE(drift, diffusion, y0, 0, t1, args={"r": r, "sigma": sigma})


def call(y):
    return jnp.maximum(y - 1, 0)


def black_scholes(r=0.05, sigma=0.2, y0=1.0):
    """E max(y − 1, 0), undiscounted."""
    d = (np.log(y0) + r) / sigma + sigma / 2
    return y0 * np.exp(r) * scipy.stats.norm.cdf(d) - scipy.stats.norm.cdf(d - sigma)


def by_euler(sde, payoff=call, **options):
    return dsig.mlmc(
        sde, payoff, **{"key": 0, "rmse": 0.01, "solver": EULER, **options}
    )


@pytest.mark.parametrize(
    ("quasi", "rmse"), [(None, 5e-4), pytest.param(False, 2e-3, marks=pytest.mark.slow)]
)
def test_the_error_is_as_requested_and_as_reported(quasi, rmse):
    runs = [by_euler(gbm(r=0.5), key=key, rmse=rmse, quasi=quasi) for key in range(40)]
    errors = np.array([run.estimate for run in runs]) - black_scholes(r=0.5)
    assert all(run.converged and run.quasi == (quasi is None) for run in runs)
    assert 0.5 * rmse < np.sqrt(np.mean(errors**2)) < 1.2 * rmse
    assert 0.7 < errors.std() / np.mean([run.std_error for run in runs]) < 1.35
    assert 0.5 < -errors.mean() / np.mean([run.bias for run in runs]) < 1.5


def test_a_result_pickled_by_an_earlier_release_opens_whole():
    stored = Path(__file__).parents[1] / "release" / "5fdcf71" / "estimate.pickle"
    result = pickle.loads(stored.read_bytes())
    assert isinstance(result, dsig.MultilevelEstimate)
    fields = dataclasses.asdict(result)
    assert not fields["quasi"]
    assert [x["steps"] for x in fields["levels"]] == [1, 2, 4]
    assert sum(x.mean for x in result.levels) == pytest.approx(result.estimate)
    assert repr(result).startswith("0.3738853 ± 0.0086, bias 0.0092")


def test_a_key_fixes_the_result():
    first, again, other = (by_euler(gbm(), key=k) for k in (1, jax.random.key(1), 2))
    assert first.estimate == again.estimate != other.estimate


@pytest.mark.float64
@pytest.mark.slow
def test_sensitivities_of_a_pytree_payoff_are_those_of_black_and_scholes():
    payoff = lambda y: {"call": call(y), "powers": jnp.stack([y, y * y])}
    result = dsig.mlmc(gbm(), payoff, key=0, rmse=1e-3, sensitivities=True)
    at = {"r": 0.05, "sigma": 0.2, "y0": 1.0}

    def exact(r, sigma, y0):
        powers = [y0 * np.exp(r), y0**2 * np.exp(2 * r + sigma**2)]
        return np.array([black_scholes(r, sigma, y0), *powers])

    flat = lambda x: np.append(x["call"], x["powers"])
    assert np.all(abs(flat(result.estimate) - exact(**at)) < 4 * flat(result.std_error))
    for name, x in at.items():
        slope = (exact(**at | {name: x + 1e-6}) - exact(**at | {name: x - 1e-6})) / 2e-6
        got, error = (
            flat(tree["y0"] if name == "y0" else tree["args"][name])
            for tree in (result.sensitivities.estimate, result.sensitivities.std_error)
        )
        assert np.all(abs(got - slope) < 4 * error)
        assert np.all(error < 0.01)
    assert "the least accurate of 3" in repr(result)
    variances = result.plot().axes[0].lines[0].get_ydata()
    assert list(variances) == [level.variance["call"] for level in result.levels]


@pytest.mark.parametrize(
    ("solver", "coupling", "base_steps", "weak_order"),
    [(dsig.StrangLogODE(), "four-way", 2, 2), (None, "antithetic", 8, 1)],
)
def test_noise_that_does_not_commute_has_levels_of_variance_h_squared(
    solver, coupling, base_steps, weak_order
):
    F = np.array([[-0.5, 1], [-0.3, 0.2]], np.float32)
    G = np.array([[[0, 0.6], [-0.6, 0]], [[0.4, 0], [0, -0.4]]], np.float32)
    field = lambda t, y, args: jnp.einsum("kij,j->ik", G, y)
    sde = dsig.SDE(lambda t, y, args: F @ y, field, [1, 0.5], 0, 1, "stratonovich")
    sizes = {"base_steps": base_steps, "min_levels": 4, "min_samples": 2**17}
    result = dsig.mlmc(sde, jnp.square, key=0, rmse=0.01, solver=solver, **sizes)
    assert result.coupling == coupling

    lifted = lambda M: np.kron(M, np.eye(2)) + np.kron(np.eye(2), M)
    generator = lifted(F) + sum(lifted(M) @ lifted(M) for M in G) / 2
    exact = (scipy.linalg.expm(generator) @ np.kron(sde.y0, sde.y0))[::3]
    assert np.all(
        abs(result.estimate - exact) < 4 * result.std_error + 1.5 * result.bias
    )
    steps = [level.steps for level in result.levels[1:]]
    variances = [level.variance[0] for level in result.levels[1:]]
    means = [np.linalg.norm(level.mean) for level in result.levels[1:]]
    assert abs(fitted_order(steps, variances) - 2) < 0.2
    assert abs(fitted_order(steps, means) - weak_order) < 0.4


@pytest.mark.slow
def test_the_bias_of_a_barrier_read_at_the_steps_is_not_understated():
    """Noise that stops at 0 has weak order 1/2 at best. E|y| is 1/2 for true paths."""
    diffusion = lambda t, y, args: jnp.where(y > 0, 1.0, 0.0)
    sde = dsig.SDE(lambda t, y, args: 0.0, diffusion, 0.5, 0, 1)
    runs = [
        dsig.mlmc(sde, jnp.abs, key=key, rmse=0.04, solver=EULER) for key in range(30)
    ]
    errors = np.array([run.estimate for run in runs]) - 0.5
    assert np.sqrt(np.mean(errors**2)) < 0.04
    assert 0.7 < errors.mean() / np.mean([run.bias for run in runs]) < 1.3


def test_sensitivities_of_a_digital_are_right():
    result = by_euler(gbm(), lambda y: y > 1, rmse=3e-4, sensitivities=True)
    density = scipy.stats.norm.pdf(0.15)
    got, error = result.sensitivities.estimate, result.sensitivities.std_error
    assert abs(got["y0"] - density / 0.2) < 4 * error["y0"] + 0.01 < 0.15
    assert (
        abs(got["args"]["sigma"] + density * 1.75) < 4 * error["args"]["sigma"] + 0.01
    )


@pytest.mark.slow
def test_sensitivities_of_a_passage_time_are_flagged():
    barrier = dsig.observe.FirstPassage(lambda t, y, args: y - 0.9)
    with pytest.warns(RuntimeWarning, match="whether a passage happens jumps"):
        by_euler(
            gbm(),
            lambda y, x: x.time < 1,
            rmse=0.1,
            observe=barrier,
            sensitivities=True,
        )


def test_every_level_lands_on_a_brief_pulse_and_on_fixings_backwards():
    drift = lambda t, y, args: jnp.where((t >= 5) & (t < 5.1), -10.0, 0.0)
    sde = dsig.SDE(drift, lambda t, y, args: 0.01, 0.0, 10, 0)
    at = dsig.observe.At([9, 5.05, 3], lambda t, y, args: y)
    result = dsig.mlmc(sde, lambda y, seen: [y, *seen], key=0, rmse=1e-3, observe=at)
    np.testing.assert_allclose(result.estimate, [1, 0, 0.5, 1], atol=3e-3)
    assert result.levels[-1].steps <= 64


@pytest.mark.slow
def test_an_exponential_solver_s_levels_are_coupled_in_a_stiff_mode():
    sde = dsig.SDE(
        lambda t, y, a: jnp.sin(y) - 1000 * y, lambda t, y, a: 1.0, 0.0, 0, 1
    )
    solver = dsig.ExponentialRalston(-1000.0)
    result = dsig.mlmc(sde, jnp.square, key=0, rmse=1e-5, solver=solver, base_steps=2)
    assert abs(result.estimate - 1 / 1998) < 3e-5
    assert result.levels[1].variance < 0.01 * result.levels[0].variance


@pytest.mark.slow
def test_extremes_are_coupled_between_levels():
    low = dsig.observe.Minimum(lambda t, y, args: y)
    sizes = {"base_steps": 2, "min_levels": 5, "min_samples": 2**14}
    result = dsig.mlmc(
        gbm(), lambda y, m: y - m, key=0, rmse=0.01, observe=low, **sizes
    )
    steps, variances = zip(
        *((x.steps, x.variance) for x in result.levels[1:]), strict=True
    )
    assert fitted_order(steps, variances) > 1.6
    assert (
        abs(result.estimate - 0.172168022 * np.exp(0.05)) < 4 * result.std_error + 1e-4
    )


def test_new_values_do_not_compile_again():
    traces = []

    class Counted(diffrax.Euler):
        def step(self, *arguments):
            traces.append(None)
            return super().step(*arguments)

    def run(strike, sde, **options):
        payoff = jax.tree_util.Partial(jnp.maximum, jnp.float32(strike))
        return by_euler(sde, payoff, solver=Counted(), **options)

    first = run(1, gbm())
    count = len(traces)
    second = run(2, gbm(r=1.0, sigma=0.3, y0=2), key=1, rmse=0.005, min_samples=9000)
    assert len(second.levels) > len(first.levels)
    assert len(traces) == count > 0


def test_the_coarsest_level_avoids_unstable_steps():
    result = by_euler(gbm(r=-100.0), jnp.abs)
    assert result.levels[0].steps >= 32
    assert abs(result.estimate) < 0.01


@pytest.mark.slow
def test_a_seasonal_drift_is_not_aliased_and_a_changed_global_is_seen():
    sde = dsig.SDE(lambda t, y, a: jnp.cos(2 * jnp.pi * t), lambda t, y, a: 1, 0, 0, 12)
    settings = {}
    payoff = lambda y: y + settings["shift"]
    for settings["shift"] in (0, 5):
        result = dsig.mlmc(sde, payoff, key=0, rmse=0.05)
        assert result.estimate == pytest.approx(settings["shift"], abs=0.2)


def test_an_unreliable_estimate_warns():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = by_euler(gbm(r=2.0), base_steps=1, max_levels=3)
    assert not result.converged
    assert result.bias > 0.5
    assert "NOT CONVERGED" in repr(result)
    with pytest.warns(RuntimeWarning, match="same on all"):
        by_euler(gbm(y0=0.1))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rmse": 0}, ValueError, "rmse must be positive"),
        ({"rmse": np.nan}, ValueError, "rmse must be finite"),
        ({"rmse": "0.1"}, TypeError, "rmse must be one real number"),
        ({"rmse": 1e-7}, ValueError, "needs at least .* solver steps"),
        ({"rmse": 1e-300}, ValueError, "needs at least inf solver steps"),
        ({"max_total_steps": 1e4}, ValueError, "max_total_steps is 1e"),
        (
            {"rmse": 1e-6, "quasi": False, "max_total_steps": 1e20},
            ValueError,
            "samples on one level",
        ),
        ({"base_steps": 2**23}, ValueError, "[aA]t most"),
        ({"min_levels": 5, "max_levels": 4}, ValueError, "max_levels must be"),
        ({"coupling": "anti"}, ValueError, "coupling must be"),
        ({"coupling": "four-way"}, ValueError, "needs StrangLogODE"),
        (
            {
                "solver": None,
                "coupling": "four-way",
                "area": dsig.signature.DavieArea(),
            },
            ValueError,
            "makes its own areas",
        ),
        ({"area": dsig.signature.DavieArea()}, ValueError, "does not read"),
        ({"solver": diffrax.Euler}, TypeError, r"write Euler\(\)"),
        ({"solver": diffrax.HalfSolver(dsig.SPaRK())}, ValueError, "other intervals"),
        ({"mesh": 2}, TypeError, "mesh must be"),
        ({"key": 0.5}, TypeError, "key must be"),
        ({"payoff": lambda y, seen: y}, TypeError, "y alone, without observe"),
        ({"observe": call}, TypeError, "observe must be an observer"),
        ({"payoff": 1.0}, TypeError, "payoff must be a function"),
        ({"payoff": lambda y: None}, TypeError, "payoff must return"),
        ({"payoff": lambda y: jnp.full(10**9, y)}, ValueError, "numbers at once"),
        ({"payoff": lambda y: jnp.sqrt(y - 1)}, ValueError, "payoff returned NaN"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        by_euler(gbm(), **options)


def test_what_cannot_be_estimated_is_refused():
    with pytest.raises(RuntimeError, match="the solution explodes"):
        by_euler(gbm(r=1e30))
    with pytest.raises(ValueError, match="below the rounding error of a float32"):
        by_euler(gbm(r=0.0, sigma=1e-9, y0=1e6))
    with pytest.raises(TypeError, match="cannot run under"):
        jax.grad(lambda r: by_euler(gbm(r=r)).estimate)(0.1)
    with pytest.raises(TypeError, match="cannot run under"):
        jax.jit(lambda: by_euler(gbm()).estimate)()


@pytest.mark.slow
def test_a_coupling_of_areas_keeps_heston_s_flows_where_they_are_not_the_default():
    model = dsig.models.heston(r=0, v0=0.04, kappa=0.5, theta=0.04, sigma=1, rho=-0.9)
    payoff = lambda y: jnp.maximum(y.price - 20, 0)
    result = dsig.mlmc(model, payoff, key=0, rmse=0.01, coupling="four-way")
    assert result.levels[-1].steps <= 64
    assert abs(result.estimate - dsig.models.heston_call_price(model, 20)) < 0.03


BROWNIAN = dsig.SDE(
    lambda t, y, args: args, lambda t, y, args: 1.0, 0.0, 0, 1, args=0.0
)
ABOVE = dsig.observe.FirstPassage(lambda t, y, args: 1 - y)
BELOW = dsig.observe.FirstPassage(lambda t, y, args: 1 + y)
# The chance that Brownian motion stays within ±1 until time 1.
INSIDE = 4 / np.pi * (np.exp(-(np.pi**2) / 8) - np.exp(-9 * np.pi**2 / 8) / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observe", "payoff", "exact"),
    [
        ((ABOVE, BELOW), lambda y, x: x[0].survival * x[1].survival, INSIDE),
        (
            dsig.observe.Maximum(lambda t, y, args: jnp.stack([y, -y])),
            lambda y, x: x.sum() ** 2 / 4,
            np.log(2),
        ),
        (
            (dataclasses.replace(ABOVE, stop=True), BELOW),
            lambda y, x: jnp.isinf(x[0].time) & jnp.isinf(x[1].time),
            INSIDE,
        ),
        (ABOVE, lambda y, x: x.survival**2, 2 * scipy.stats.norm.cdf(1) - 1),
    ],
    ids=["two barriers", "range", "stopped", "square of a survival"],
)
def test_levels_telescope_where_a_joint_law_matters(observe, payoff, exact):
    options = {"key": 0, "rmse": 3e-3, "base_steps": 1}
    result = dsig.mlmc(BROWNIAN, payoff, observe=observe, **options)
    assert abs(result.estimate - exact) < 4 * result.std_error + 2 * result.bias < 0.015


@pytest.mark.slow
def test_levels_telescope_for_an_extreme_with_an_integral():
    state = lambda t, y, args: y
    observe = dsig.observe.Maximum(state), dsig.observe.Integral(state)
    options = {"key": 0, "rmse": 1e-3, "base_steps": 1}
    result = dsig.mlmc(BROWNIAN, lambda y, x: x[0] * x[1], observe=observe, **options)
    # By Malliavin's duality it is E[τ − τ²/2], for the arcsine time τ of the maximum.
    assert (
        abs(result.estimate - 5 / 16) < 4 * result.std_error + 2 * result.bias < 0.005
    )
