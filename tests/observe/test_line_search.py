"""Extremes and passages of functions that turn or level out, and of any scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffrax_sig as dsig
from diffrax_sig.observe import FirstPassage, Maximum, Minimum
from diffrax_sig.observe._line_search import line_minimum

from ..helpers import assert_close, assert_mean

still = lambda t, y, args: jnp.zeros_like(y)
unit = lambda t, y, args: 1.0
STEPS = [{"dt": 1 / 8}, {"atol": 0.02}]


def brownian(centre=0.5):
    return dsig.SDE(still, unit, 0.0, 0, 1, args=centre)


def shortfall(c):
    """E max(c − max W, 0) over [0, 1]."""
    return 2 * (c * (stats.norm.cdf(c) - 0.5) + stats.norm.pdf(c) - stats.norm.pdf(0))


def on_line(function, y0, y1):
    ends = ((jnp.zeros(()), jnp.asarray(y, jnp.float32)) for y in (y0, y1))
    return line_minimum(lambda t, y: function(y), *ends)


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: jnp.maximum(x, -3 * x),
        lambda x: x * x,
        lambda x: jnp.maximum(-x, 0),
    ],
    ids=["kink", "parabola", "floor"],
)
def test_a_minimum_and_its_derivative_are_exact(shape):
    def bottom(y0, y1, height):
        return on_line(lambda y: shape(y - 0.3) + height, y0, y1)

    assert bottom(0.0, 1.0, 2.0).found
    value, slopes = jax.jit(jax.value_and_grad(lambda x: bottom(*x).bottom))(
        (0.0, 1.0, 2.0)
    )
    assert_close(np.array([value, *slopes]), np.array([2.0, 0, 0, 1]), 1e-5)


@pytest.mark.parametrize("function", [jnp.log, jnp.sqrt, lambda y: -1 / y, jnp.exp])
def test_a_slope_a_pole_and_the_end_of_a_domain_are_no_minima(function):
    assert not on_line(function, 1.0, -0.5).found
    slope = jax.grad(lambda y: on_line(function, y, -0.5).bottom)(1.0)
    assert np.isfinite(slope)


def test_a_pole_behind_a_barrier_does_not_pass_for_a_floor():
    for function in (lambda y: 11 - 1 / y**2, lambda y: jnp.log(jnp.abs(y) / 0.01)):
        assert not on_line(function, 0.6, -2.0).clears


@pytest.mark.parametrize(
    ("function", "found"),
    [(lambda y: jnp.abs(y[0] + 1e-6 * y[1]), True), (jnp.max, False)],
    ids=["ridge", "corner"],
)
def test_a_minimum_counts_only_if_a_path_cannot_go_round(function, found):
    assert on_line(function, [1.0, 0.5], [-1.0, 0.5]).found == found


@pytest.mark.slow
def test_survival_at_a_corner_has_the_derivative_of_its_mean():
    best = FirstPassage(lambda t, y, b: jnp.max(y) - b)

    @jax.jit
    def run(b):
        sde = dsig.SDE(still, unit, jnp.full(2, 0.5), 0, 1, args=b)
        seen = dsig.simulate(sde, key=0, paths=50_000, dt=1 / 16, observe=best)
        return seen.observed.survival

    difference = (run(0.02) - run(-0.02)) / 0.04
    assert_mean(jax.jvp(run, (0.0,), (1.0,))[1] - difference, 0)


@pytest.mark.slow
@pytest.mark.parametrize("steps", STEPS)
def test_kinks_caps_and_thin_targets_have_their_exact_laws(steps):
    observe = {
        "closest": Minimum(lambda t, y, c: jnp.abs(y - c)),
        "capped": Maximum(lambda t, y, c: jnp.minimum(y, c)),
        "squashed": Maximum(lambda t, y, c: jax.nn.sigmoid(10 * (y - c))),
        "cosh": Minimum(lambda t, y, c: jnp.cosh(10 * (y - c))),
        "point": FirstPassage(lambda t, y, c: jnp.abs(y - c)),
        "thin": FirstPassage(lambda t, y, c: (y - c) ** 2 - 1e-4),
        "never": FirstPassage(lambda t, y, c: jnp.abs(y - c) + 0.01),
    }
    seen = dsig.simulate(
        brownian(), key=0, paths=50_000, observe=observe, **steps
    ).observed
    assert seen["closest"].min() == 0 and seen["capped"].max() == 0.5
    assert seen["cosh"].min() >= 1 - 1e-6
    assert seen["squashed"].max() <= 1
    assert_mean(seen["closest"], shortfall(0.5))
    assert_mean(seen["capped"], 0.5 - shortfall(0.5))
    for name, height in (("point", 0.5), ("thin", 0.49)):
        assert_mean(1 - seen[name].survival, 2 * stats.norm.sf(height))
        assert_mean(seen[name].time < 0.3, 2 * stats.norm.sf(height / 0.3**0.5))
    assert np.all(seen["never"].survival == 1)


@pytest.mark.slow
def test_the_closest_approach_has_its_exact_derivative():
    closest = Minimum(lambda t, y, c: jnp.abs(y - c))
    run = lambda c: (
        dsig.simulate(
            brownian(c), key=0, paths=20_000, dt=1 / 8, observe=closest
        ).observed
    )
    assert_mean(jax.jvp(run, (0.5,), (1.0,))[1], 2 * stats.norm.cdf(0.5) - 1)


@pytest.mark.slow
def test_a_path_stops_on_the_near_side_of_a_thin_target():
    target = FirstPassage(lambda t, y, c: jnp.abs(y - c) - 0.02, stop=True)
    run = dsig.simulate(brownian(), key=0, paths=4096, dt=1 / 8, observe=target)
    stopped = np.asarray(run.ys)[np.isfinite(run.observed.time), -1]
    assert len(stopped) > 2000
    assert_close(stopped, np.full_like(stopped, 0.48), 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The derivative of a FirstPassage")
def test_float32_results_do_not_depend_on_the_units():
    observe = (
        FirstPassage(lambda t, y, scale: 1.5 * scale - y[0]),
        Maximum(lambda t, y, scale: y[0]),
    )

    @jax.jit
    def run(scale):
        def means(sigma):
            noise = lambda t, y, args: sigma * y
            sde = dsig.SDE(still, noise, scale * jnp.ones(2), 0, 1, args=scale)
            passage, high = dsig.simulate(
                sde, key=0, paths=256, dt=1 / 8, observe=observe
            ).observed
            found = passage.survival, jnp.minimum(passage.time, 1), high / scale
            return jnp.stack(found).mean(axis=1)

        return jnp.stack(jax.jvp(means, (0.5,), (1.0,)))

    for scale in (2.0**-80, 2.0**-64, 2.0**70):
        assert_close(run(scale), run(1.0), 1e-4)
