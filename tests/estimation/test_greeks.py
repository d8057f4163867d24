"""Derivatives of `expectation` across kinks and jumps, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import diffrax_sig as dsig

from ..helpers import assert_mean

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
slow, observe = pytest.mark.slow, dsig.observe

RATE, DISCOUNT = 0.05, float(np.exp(-0.05))
# The spot, the volatility, the strike and the barrier.
POINT = np.float32([100, 0.2, 105, 85])


def drift(t, y, args):
    return RATE * y


def diffusion(t, y, args):
    return args["sigma"] * y


def stock(spot=100.0, sigma=0.2, **more):
    return dsig.SDE(drift, diffusion, spot, 0, 1, args={"sigma": sigma, **more})


def call(y, strike=100):
    return DISCOUNT * jnp.maximum(y - strike, 0)


def call_price(spot, sigma, strike=100, _=None):
    d = (jnp.log(spot / strike) + RATE) / sigma + sigma / 2
    return spot * norm.cdf(d) - strike * DISCOUNT * norm.cdf(d - sigma)


def digital_price(spot, sigma, strike=100, _=None):
    return DISCOUNT * norm.cdf((jnp.log(spot / strike) + RATE) / sigma - sigma / 2)


def no_touch_price(spot, sigma, _, barrier):
    rise, gap = RATE - sigma**2 / 2, jnp.log(spot / barrier)
    mirrored = jnp.exp(-2 * rise * gap / sigma**2) * norm.cdf((rise - gap) / sigma)
    return DISCOUNT * (norm.cdf((rise + gap) / sigma) - mirrored)


def knock_out_price(spot, sigma, strike, barrier):
    weight = (barrier / spot) ** (2 * RATE / sigma**2 - 1)
    mirrored = call_price(barrier**2 / spot, sigma, strike)
    return call_price(spot, sigma, strike) - weight * mirrored


def lookback_price(spot, sigma, strike, _):
    """Conze and Viswanathan's, for a strike above the spot."""
    d = (jnp.log(spot / strike) + RATE) / sigma + sigma / 2
    power = (spot / strike) ** (-2 * RATE / sigma**2)
    extra = norm.cdf(d) - DISCOUNT * power * norm.cdf(d - 2 * RATE / sigma)
    return call_price(spot, sigma, strike) + spot * sigma**2 / (2 * RATE) * extra


def geometric_asian_price(spot, sigma, strike, _):
    mean, spread = jnp.log(spot) + (RATE - sigma**2 / 2) / 2, sigma / 3**0.5
    d = (mean - jnp.log(strike)) / spread
    forward = jnp.exp(mean + spread**2 / 2)
    return DISCOUNT * (forward * norm.cdf(d + spread) - strike * norm.cdf(d))


def assert_greeks(result, exact, spot=100.0, sigma=0.2):
    """Those in the spot and the volatility are within 4.5 of their own errors."""
    pick = lambda tree: [tree["y0"], tree["args"]["sigma"]]
    first, second = result.sensitivities, result.second_sensitivities
    for found, take, derivative in [
        (first, pick, jax.grad),
        (second, lambda x: [*map(pick, pick(x))], jax.hessian),
    ]:
        wanted = jax.jit(derivative(lambda x: exact(*x)))(np.float32([spot, sigma]))
        estimate, error = (
            np.array(take(found.estimate)),
            np.array(take(found.std_error)),
        )
        assert np.all(abs(estimate - wanted) < 4.5 * error)


def test_the_gamma_vanna_and_volga_of_a_call_with_their_errors():
    options = {"key": 0, "paths": 2**16, "dt": 0.25, "sensitivities": 2}
    result = jax.jit(lambda: dsig.expectation(stock(), call, **options))()
    second = result.second_sensitivities.estimate
    found = second["y0"]["y0"], *jax.tree.leaves(second["args"]["sigma"])
    np.testing.assert_allclose(found, [0.0187620, 9.85006, -0.281430], rtol=0.02)
    assert_greeks(result, call_price)
    assert f"second_sensitivities['y0']['y0']  {found[0]:.7g} ±" in "  ".join(
        x for x in str(result).replace("\n", "  ").split("  ") if x
    )


@slow
@pytest.mark.parametrize(
    ("second", "backend"),
    [
        (jax.hessian, "native"),
        (jax.hessian, "xla"),
        (lambda f: jax.jit(jax.jacrev(jax.grad(jax.jit(f)))), None),
        (lambda f: jax.jacfwd(jax.jacfwd(f)), None),
    ],
)
def test_every_route_to_a_second_derivative(second, backend):
    def price(x):
        options = {"key": 0, "paths": 2**16, "dt": 0.25, "backend": backend}
        return dsig.expectation(stock(*x), call, **options).estimate

    exact = jax.jit(jax.hessian(lambda x: call_price(*x)))(POINT[:2])
    np.testing.assert_allclose(second(price)(POINT[:2]), exact, rtol=0.02)


def _barrier(level):
    return observe.FirstPassage(lambda t, y, args: y - level)


PRODUCTS = {
    "digital": (
        digital_price,
        lambda y, _, k: DISCOUNT * jnp.where(y > k, 1, 0.0),
        None,
    ),
    "asian": (
        geometric_asian_price,
        lambda y, seen, k: call(jnp.exp(seen), k),
        lambda _: observe.Integral(lambda t, y, args: jnp.log(y)),
    ),
    "lookback": (
        lookback_price,
        lambda y, seen, k: call(seen, k),
        lambda _: observe.Maximum(lambda t, y, args: y),
    ),
    "knock-out": (knock_out_price, lambda y, x, k: call(y, k) * x.survival, _barrier),
    "no touch": (no_touch_price, lambda y, x, k: DISCOUNT * x.survival, _barrier),
}


@slow
@pytest.mark.parametrize("name", PRODUCTS)
def test_second_derivatives_in_a_strike_and_a_barrier_that_are_closed_over(name):
    exact, payoff, watched = PRODUCTS[name]

    def price(x, key):
        options = {"key": key, "paths": 2**14, "dt": 0.25}
        options["observe"] = watched and watched(x[3])
        value = lambda y, seen=None: payoff(y, seen, x[2])
        return dsig.expectation(stock(x[0], x[1]), value, **options).estimate

    hessian = jax.jit(jax.hessian(price))
    samples = np.array([hessian(POINT, key) for key in range(16)])
    wanted = np.array(jax.jit(jax.hessian(lambda x: exact(*x)))(POINT))
    assert_mean(samples, wanted, sigmas=5.5)  # Student's tail, with 16 entries.
    # Some entries are near 0, but others are known well enough for the test to fail.
    assert np.sum(samples.std(axis=0) / 4 < 0.05 * abs(wanted)) >= 3


@slow
def test_slopes_through_the_time_of_a_passage_and_a_warning_of_their_own():
    def price(x):
        payoff = lambda y, seen: DISCOUNT * jnp.where(seen.time > 1, 1, 0.0)
        options = {"key": 0, "paths": 2**16, "dt": 0.25, "observe": _barrier(x[3])}
        return dsig.expectation(stock(x[0], x[1]), payoff, **options).estimate

    exact = jax.jit(jax.grad(lambda x: no_touch_price(*x)))(POINT)
    np.testing.assert_allclose(jax.jit(jax.grad(price))(POINT), exact, rtol=0.06)
    with pytest.warns(RuntimeWarning, match="mostly noise.*whether a passage happens"):
        jax.eval_shape(jax.hessian(price), POINT)


@slow
@pytest.mark.float64
def test_scenarios_times_and_array_inputs_keep_their_axes():
    """Two stocks, an option to exchange them (Margrabe), and their values."""
    noise = lambda t, y, args: args["sigma"] * y
    sde = dsig.SDE(drift, noise, [100.0, 95.0], 0, 1, args={"sigma": np.full(2, 0.2)})
    sigmas, ts = np.array([[0.2, 0.1], [0.3, 0.4]]), np.array([0.5, 1])
    payoff = lambda y: {"exchange": jnp.maximum(y[0] - y[1], 0), "y": y}
    options = {"ts": ts, "per_path": {"args": {"sigma": sigmas}}, "sensitivities": 2}
    result = dsig.expectation(sde, payoff, key=0, paths=2**16, dt=0.25, **options)

    def exact(inputs, t):
        y, sigma = inputs["y0"] * jnp.exp(RATE * t), inputs["args"]["sigma"]
        spread = jnp.sqrt(t * sigma @ sigma)
        d = jnp.log(y[0] / y[1]) / spread + spread / 2
        return y[0] * norm.cdf(d) - y[1] * norm.cdf(d - spread)

    def hessians(sigma):
        inputs = {"y0": sde.y0, "args": {"sigma": sigma}}
        return jax.vmap(jax.hessian(exact), (None, 0))(inputs, ts)

    def check(wanted, estimate, error):
        assert estimate["y"].shape == (2, 2, 2, 2, 2)
        assert np.all(abs(estimate["exchange"] - wanted) < 6 * error["exchange"])
        assert np.all(error["exchange"] < 0.1 * abs(wanted).max())

    second = result.second_sensitivities
    jax.tree.map(
        check, jax.jit(jax.vmap(hessians))(sigmas), second.estimate, second.std_error
    )
    slopes = result.sensitivities.estimate["y0"]["y"][0, 1]
    np.testing.assert_allclose(slopes, np.eye(2) / DISCOUNT, atol=1e-3)


@slow
def test_a_kink_in_the_drift_and_a_parameter_that_is_all_but_zero():
    """Euler's steps of dy = |y| dt + dW."""
    sde = lambda y0: dsig.SDE(
        lambda t, y, args: abs(y), lambda t, y, args: 1.0, y0, 0, 2
    )
    options = {"key": 0, "paths": 2**14, "dt": 1}
    mean = lambda y0: dsig.expectation(sde(y0), lambda y: y, diffrax.Euler(), **options)
    curvature = jax.jit(jax.grad(jax.grad(lambda y0: mean(y0).estimate)))
    # Below 0 the first step ends at W, so only a start above it has a curvature.
    np.testing.assert_allclose(curvature(0.5), 8 * norm.pdf(1.0), rtol=0.02)
    shifted = lambda shift: (
        dsig.expectation(
            sde(0.5),
            lambda y: abs(y - shift),
            diffrax.Euler(),
            key=0,
            paths=2**14,
            dt=2,
        ).estimate
    )
    density = norm.pdf(1.5 / 2**0.5) / 2**0.5
    np.testing.assert_allclose(
        jax.grad(jax.grad(shifted))(1e-9), 2 * density, rtol=0.02
    )


class _Latch(observe.AbstractObserver):
    def start(self, t, y, args):
        return 0.0

    def update(self, memory, step):
        return jnp.where(step.y1 > 0, 1.0, memory)


@pytest.mark.parametrize(
    ("watched", "payoff"),
    [
        (observe.At([1], lambda t, y, args: y > args), lambda y, x: x[0]),
        pytest.param(_Latch(), lambda y, x: x, marks=slow),
    ],
)
def test_the_slope_across_a_jump_inside_an_observer(watched, payoff):
    def chance(y0):
        sde = dsig.SDE(
            lambda t, y, args: 0.0, lambda t, y, args: 1.0, y0, 0, 1, args=0.0
        )
        options = {"key": 0, "paths": 2**12, "dt": 1, "observe": watched}
        return dsig.expectation(sde, payoff, diffrax.Euler(), **options).estimate

    np.testing.assert_allclose(jax.jit(jax.grad(chance))(0.5), norm.pdf(0.5), rtol=0.02)


@slow
def test_the_slope_of_a_survival_that_no_noise_drives():
    """The position x = x0 + ∫ v never turns back, so it passes 10 if it ends past 10."""
    noise = lambda t, y, args: jnp.array([[0.0], [1.0]])
    motion = lambda t, y, args: jnp.stack([y[1], 0 * y[1]])
    wall = observe.FirstPassage(lambda t, y, args: 10 - y[0])

    def chance(x0):
        sde = dsig.SDE(motion, noise, jnp.stack([x0, 10.0]), 0, 1)
        options = {"key": 0, "paths": 2**14, "dt": 0.5, "observe": wall}
        return dsig.expectation(sde, lambda y, x: x.survival, **options).estimate

    exact = -norm.pdf(0.0) * 3**0.5
    np.testing.assert_allclose(jax.jit(jax.grad(chance))(0.0), exact, rtol=0.03)


def test_what_cannot_be_right_warns():
    def price(spot, payoff, size=1):
        options = {"key": 0, "paths": 16, "dt": 1}
        sde = stock(jnp.sum(spot * jnp.ones(size)))
        return dsig.expectation(sde, payoff, diffrax.Euler(), **options).estimate

    third = jax.jacfwd(jax.jacfwd(jax.jacfwd(lambda x: price(x, lambda y: y > 100))))
    with pytest.warns(RuntimeWarning, match="of this order may be wrong"):
        jax.eval_shape(third, 100.0)
    ladder = lambda strikes: price(100.0, lambda y: jnp.sum(y > strikes))
    with pytest.warns(RuntimeWarning, match="jumps in a parameter of its own"):
        jax.eval_shape(jax.grad(ladder), jnp.ones(65))
    calls = lambda strikes: price(100.0, lambda y: call(y, strikes).sum())
    jax.eval_shape(jax.grad(calls), jnp.ones(65))
    with pytest.warns(RuntimeWarning, match="second derivatives .* may be wrong"):
        jax.eval_shape(jax.hessian(calls), jnp.ones(65))


@slow
def test_a_sensitivity_to_the_time_of_a_jump_warns():
    push = lambda t, y, args: jnp.where(t > args, 1.0, 0.0)
    sde = dsig.SDE(push, lambda t, y, args: 1.0, 0.0, 0, 1, args=0.5)
    with pytest.warns(RuntimeWarning, match="sets the time of a jump"):
        dsig.expectation(sde, lambda y: y, key=0, paths=64, dt=1, sensitivities=True)


@slow
def test_errors_cover_the_truth_and_raise_no_false_alarm():
    options = {"paths": 2**12, "dt": 0.25, "sensitivities": 2}
    run = jax.jit(lambda key: dsig.expectation(stock(), call, key=key, **options))
    found = [run(key).second_sensitivities for key in range(200)]
    field = lambda name: np.array([jax.tree.leaves(getattr(x, name)) for x in found])
    gaps = field("estimate") - [9.85006, -0.281430, -0.281430, 0.0187620]
    covered = np.mean(abs(gaps) < 2 * field("std_error"), axis=0)
    # 200 keys stray from 0.95 by 0.015.
    assert np.all((covered > 0.9) & (covered < 0.995))
    assert not field("heavy_tailed").any()


@slow
def test_heston_s_slope_where_the_variance_reaches_zero():
    model = lambda v0: dsig.models.heston(
        r=0.03, kappa=0.5, theta=0.04, sigma=1.0, rho=-0.9, s0=100.0, v0=v0
    )
    payoff = lambda y: float(np.exp(-0.03)) * jnp.maximum(y.price - 100, 0)
    price = lambda v0, key: (
        dsig.expectation(model(v0), payoff, key=key, paths=2**14, dt=1 / 32).estimate
    )
    slope = jax.jit(jax.grad(price))
    slopes = np.array([slope(0.04, key) for key in range(16)])
    up, down = (dsig.models.heston_call_price(model(x), 100) for x in (0.0401, 0.0399))
    assert_mean(slopes, (up - down) / 2e-4)
    assert slopes.std() < 5


@slow
def test_a_wide_lognormal_law_is_not_taken_for_a_heavy_tail():
    options = {"paths": 2**16, "dt": 0.25, "sensitivities": 2}
    run = jax.jit(
        lambda key: dsig.expectation(stock(sigma=0.6), call, key=key, **options)
    )
    flags = [run(key).second_sensitivities.heavy_tailed for key in range(30)]
    assert not any(jax.tree.leaves(flags))


@slow
def test_heavy_tails_are_flagged():
    """The slope of |y|^0.2 has a mean, but no variance."""
    sde = dsig.SDE(lambda t, y, args: 0.0, lambda t, y, args: 1.0, 0.3, 0, 1)
    payoff = lambda y: {"tame": jnp.sin(y), "wild": abs(y) ** 0.2}
    with pytest.warns(RuntimeWarning, match=r"\['y0'\]\['wild'\], so neither"):
        result = dsig.expectation(
            sde, payoff, key=0, paths=2**14, dt=1, sensitivities=True
        )
    assert result.sensitivities.heavy_tailed["y0"] == {"tame": False, "wild": True}
    assert str(result).count("not reliable") == 1
    with pytest.warns(RuntimeWarning, match=r"\['y0'\]\['wild'\], so neither"):
        result = dsig.mlmc(sde, payoff, key=0, rmse=1e-3, sensitivities=True)
    assert f"{result.sensitivities.estimate['y0']['tame']:.7g} ±" in str(result)
