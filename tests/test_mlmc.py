"""`mlmc`, on equations whose expectations are known."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import diffrax_sig as dsig

from .helpers import fitted_order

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


def test_the_error_is_as_requested_and_as_reported():
    runs = [by_euler(gbm(r=0.5), key=key, rmse=2e-3) for key in range(60)]
    errors = np.array([run.estimate for run in runs]) - black_scholes(r=0.5)
    assert all(run.converged for run in runs)
    assert 1e-3 < np.sqrt(np.mean(errors**2)) < 2.4e-3
    assert 0.75 < errors.std() / np.mean([run.std_error for run in runs]) < 1.25
    assert 0.5 < -errors.mean() / np.mean([run.bias for run in runs]) < 1.5


def test_a_key_fixes_the_result():
    first, again, other = (by_euler(gbm(), key=k) for k in (1, jax.random.key(1), 2))
    assert first.estimate == again.estimate != other.estimate


@pytest.mark.float64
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
    assert 0 <= result.estimate < 0.01


def test_a_seasonal_drift_is_not_aliased_and_a_changed_global_is_seen():
    sde = dsig.SDE(lambda t, y, a: jnp.cos(2 * jnp.pi * t), lambda t, y, a: 1, 0, 0, 12)
    settings = {}
    payoff = lambda y: y + settings["shift"]
    for settings["shift"] in (0, 5):
        result = dsig.mlmc(sde, payoff, key=0, rmse=0.05)
        assert result.estimate == pytest.approx(settings["shift"], abs=0.2)


def test_doubts_are_reported():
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
