"""The smooth time of a passage and its derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import diffrax_sig as dsig
from diffrax_sig.observe import Between, FirstPassage, MeanPassageTime, Stretch

from ..helpers import assert_close, assert_mean
from .test_barriers import passed_by, still, unit

pytestmark = pytest.mark.filterwarnings("error")
below_one = lambda t, y, args: 1 - y
drifting = lambda mu, t1=16: dsig.SDE(lambda t, y, mu: mu, unit, 0.0, 0, t1, args=mu)


def mean_time(height, drift, t1):
    return integrate.quad(lambda t: 1 - passed_by(t, height, drift), 0, t1)[0]


def slope_of(function, x):
    return (function(x + 1e-4) - function(x - 1e-4)) / 2e-4


@pytest.mark.float64
def test_a_step_has_the_mean_time_of_its_bridge():
    """By quadrature of the density of that time, on a backward step of length 2."""
    sde = dsig.SDE(still, lambda t, y, _: 1.5, 0.0, 3, 1)
    run = dsig.simulate(sde, key=0, paths=32, dt=2, observe=MeanPassageTime(below_one))
    normal = lambda x, t: np.exp(-x * x / (4.5 * t)) / np.sqrt(4.5 * np.pi * t)

    def exact(end):
        density = lambda t: normal(1, t) / t * normal(1 - end, 2 - t) / normal(end, 2)
        return 1 + integrate.quad(lambda t: (2 - t) * density(t), 0, 2)[0]

    ends = np.asarray(run.ys[:, 0])
    assert ends.min() < -1 and ends.max() > 2
    assert_close(run.observed, np.array([exact(x) for x in ends]), 1e-6)


@pytest.mark.float64
def test_a_step_that_is_split_for_mlmc_has_the_time_of_its_halves():
    sde, observer = drifting(0.0), MeanPassageTime(below_one)

    def time(ts, ys, halves=None):
        def step(k):
            between = Between(jnp.zeros(1, np.float32), halves)
            return Stretch(
                *ts[k : k + 2], *ys[k : k + 2], ys[0], None, None, sde, between
            )

        memory = observer.init(step(0))[0]
        for k in range(len(ts) - 1):
            memory = observer.apply(memory, step(k))[0]
        return memory.time

    def gap(ys):
        halves = ys[1:2] - ys[::2].mean(), jnp.zeros(1, np.float32)
        ts = jnp.arange(3.0)
        return time(ts[::2], ys[::2], halves) - time(ts, ys)

    ys = np.random.RandomState(0).normal(size=(64, 3))
    assert_close(jax.jit(jax.vmap(gap))(ys), np.zeros(64), 1e-12)


@pytest.mark.parametrize(
    "steps",
    [
        {"dt": 0.1},
        pytest.param({"atol": 0.01, "dtmax": 0.25}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_mean_time_and_its_slope_are_right(steps):
    options = {"key": 0, "paths": 2**14} | steps
    observe = MeanPassageTime(below_one)
    time = lambda mu: dsig.simulate(drifting(mu), observe=observe, **options).observed
    times, slopes = jax.jvp(time, (1.5,), (1.0,))
    assert_mean(times, 1 / 1.5)
    assert_mean(slopes, -1 / 1.5**2)
    assert slopes.std() < 0.01 * 2**7  # So the bias of .time, 0.28, would show.


@pytest.mark.slow
def test_reverse_mode_is_finite_wherever_the_barrier_is(backend):
    heights = np.array([-1, 0.5, np.inf], np.float32)
    observe = MeanPassageTime(lambda t, y, args: args[0] - y)

    def time(args):
        sde = dsig.SDE(lambda t, y, a: a[1], unit, 0.0, 0, 1, args=args)
        options = {"key": 0, "paths": 2**14, "dt": 0.25, "backend": backend}
        return dsig.simulate(sde, observe=observe, **options).observed.mean()

    args = np.column_stack([heights, *[np.ones_like(heights)] * 4])
    times, slopes = jax.jit(jax.vmap(jax.value_and_grad(time)))(args)
    assert_close(times[::2], np.array([0, 1]), 0)
    assert_close(slopes[::2], np.zeros((2, 5)), 0)
    exact = [
        slope_of(lambda x: mean_time(x, 1, 1), 0.5),
        slope_of(lambda x: mean_time(0.5, x, 1), 1),
    ]
    # The slopes of one path have standard deviations under 1.
    assert_close(slopes[1, :2], np.array(exact), 4.5 / 2**7)


@pytest.mark.slow
def test_a_stock_has_the_right_slopes_in_its_spot_and_volatility():
    def time(x):
        fields = lambda t, y, _: 0.05 * y, lambda t, y, sigma: sigma * y
        sde = dsig.SDE(*fields, x[0], 0, 1, args=x[1])
        observe = MeanPassageTime(lambda t, y, _: y - 90)
        return dsig.simulate(
            sde, key=0, paths=2**16, dt=1 / 8, observe=observe
        ).observed

    exact = lambda s, sigma: mean_time(
        np.log(s / 90) / sigma, sigma / 2 - 0.05 / sigma, 1
    )
    x = jnp.array([100, 0.2])
    assert_mean(time(x), exact(100, 0.2))
    slopes = (
        slope_of(lambda s: exact(s, 0.2), 100),
        slope_of(lambda v: exact(100, v), 0.2),
    )
    assert_mean(jax.jit(jax.jacfwd(time))(x), slopes)


@pytest.mark.slow
def test_adaptive_steps_shorten_in_a_corridor():
    """The mean time to leave (−a, a) is a², and the default steps are longer than that."""
    observe = MeanPassageTime(lambda t, y, a: jnp.minimum(a - y, a + y))

    def time(a):
        sde = dsig.SDE(still, unit, 0.0, 0, 4, args=a)
        return dsig.simulate(sde, key=0, paths=2**14, atol=1, observe=observe).observed

    times, slopes = jax.jvp(time, (0.5,), (1.0,))
    assert_mean(times, 0.25)
    assert_mean(slopes, 1)


@pytest.mark.slow
def test_a_thin_target_and_a_barrier_that_ends_have_the_mean_of_the_sampled_time():
    fns = (
        lambda t, y, _: jnp.abs(y - 0.5) - 0.01,
        lambda t, y, _: jnp.where(t < 0.3, 0.5 - y, 1.0),
    )
    observe = list(map(MeanPassageTime, fns))
    run = dsig.simulate(
        drifting(0.0, 1), key=0, paths=2**16, dt=1 / 16, observe=observe
    )
    assert_mean(run.observed[0], mean_time(0.49, 0, 1))
    escapes = 2 * special.ndtr(0.5 / 0.3**0.5) - 1
    assert_mean(run.observed[1], mean_time(0.5, 0, 0.3) + 0.7 * escapes)


@pytest.mark.slow
def test_a_position_has_the_sampled_time_to_second_order():
    sde = dsig.LangevinSDE(lambda x, _: x, 0.0, 0, 4, gamma=1.0)
    fn = lambda t, y, _: 0.5 - y[0]
    observe = MeanPassageTime(fn), FirstPassage(fn)
    mean, passage = dsig.simulate(
        sde, key=0, paths=999, dt=0.02, observe=observe
    ).observed
    assert np.abs(mean - np.minimum(passage.time, 4)).mean() < 0.02**2


@pytest.mark.slow
def test_a_run_in_two_parts_has_the_time_and_the_slope_of_the_whole():
    options = {"dt": 0.125, "observe": MeanPassageTime(below_one)}
    first = lambda mu, t1: dsig.simulate(drifting(mu, t1), key=0, paths=64, **options)
    parts = lambda mu: dsig.simulate(
        drifting(mu, 2), start=first(mu, 1).state, **options
    )
    found, whole = (
        jax.jvp(lambda mu, run=run: run(mu).observed, (0.5,), (1.0,))
        for run in (parts, lambda mu: first(mu, 2))
    )
    assert_close(found, whole, 1e-5)


@pytest.mark.slow
def test_expectation_and_mlmc_have_the_right_slope():
    options = {"key": 0, "observe": MeanPassageTime(below_one)}
    payoff, exact = lambda y, time: time, lambda mu: mean_time(1, mu, 2)

    def estimate(mu):
        sde = drifting(mu, 2)
        return dsig.expectation(sde, payoff, paths=2**14, dt=0.25, **options).estimate

    # Within four standard errors of plain Monte Carlo, which Sobol points beat.
    both = exact(1.5), slope_of(exact, 1.5)
    assert_close(jax.value_and_grad(estimate)(1.5), both, 4 * 0.5 / 2**7)
    found = dsig.mlmc(
        drifting(1.5, 2), payoff, rmse=2e-3, sensitivities=True, **options
    )
    assert abs(found.estimate - both[0]) < 4 * 2e-3
    slopes = found.sensitivities
    assert abs(slopes.estimate["args"] - both[1]) < 4.5 * slopes.std_error["args"]


def test_paths_that_stop_are_refused():
    observe = MeanPassageTime(below_one), FirstPassage(below_one, stop=True)
    with pytest.raises(
        ValueError, match="MeanPassageTime needs every path to run to t1"
    ):
        dsig.simulate(drifting(1.0), key=0, paths=4, dt=1, observe=observe)
