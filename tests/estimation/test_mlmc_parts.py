"""The noise that couples levels, and the pooling of batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import diffrax_sig as dsig
from diffrax_sig import signature
from diffrax_sig.brownian import CellNoise, IndependentNoise, Points, Stream
from diffrax_sig.estimation._bias import Rates, extrapolate
from diffrax_sig.estimation._couplings import Cells, CoupledSource, Coupling
from diffrax_sig.estimation._grid import Grid
from diffrax_sig.estimation._moments import SUMMARY_ROWS, Moments, summarised

from ..helpers import assert_close, assert_independent_normals, assert_mean


def coupled(name, levy_area, count, area=None):
    """Each fine path's two steps of 1/2, their Chen product, and the coarse steps."""
    shape = jax.ShapeDtypeStruct((2,), np.float32)
    coupling = Coupling(name, CellNoise(shape, levy_area, area))
    grid = Grid(jnp.array([0.0, 1.0]), jnp.array([0, 2]))
    points = Points.of(Stream.from_key(0), jnp.arange(count))

    @jax.jit
    def steps(role):
        source = IndependentNoise(coupling.cells, points)
        feed = CoupledSource(grid, source, Cells.empty(source), role, coupling)

        def step(state, k):
            drawn, state = feed.draw(state, feed.interval(k))
            return state, jax.vmap(
                lambda x: feed.path(x, *feed.interval(k)[1:3]).increment, -1
            )(drawn)

        both = jax.lax.scan(step, feed.start(), jnp.arange(2))[1]
        first, second = (jax.tree.map(lambda x, k=k: x[k], both) for k in (0, 1))
        return first, second, jax.vmap(signature.join)(first, second)

    paths = jax.device_get([steps(role) for role in range(4)])
    return *zip(*paths[::2], strict=True), tuple(x[0] for x in paths[1::2])


def test_four_way_steps_have_one_law_and_its_pairs_one_mean_area():
    """X∧W is a Laplace variable, with variance h²/4 and kurtosis 6."""
    first, second, joined, coarse = coupled("four-way", dsig.SpaceSpaceLevyArea, 2**17)
    for h, increments in [(0.5, first + second), (1, coarse)]:
        for increment in increments:
            W, A = increment.W / h**0.5, increment.A[:, 0, 1] / h
            X = 8**0.5 * A / np.linalg.norm(W, axis=1)
            assert_independent_normals(np.column_stack([W, X]))
            assert_mean(A**4, 6 / 16)
    assert_close(sum(x.A for x in joined), sum(x.A for x in coarse), 1e-5)


def test_an_antithetic_twin_is_a_path_with_the_opposite_areas():
    area = signature.PolynomialArea()
    *_, joined, coarse = coupled("antithetic", dsig.SpaceSpaceLevyArea, 16, area)
    assert_close(joined, coarse, 1e-6)
    path, twin = joined
    assert_close(
        (twin.W, twin.H, twin.K, twin.A), (path.W, -path.H, path.K, -path.A), 1e-6
    )


def test_a_coarse_swing_is_that_of_each_path_s_own_halves():
    for first, second, _, coarse in zip(
        *coupled("antithetic", dsig.SwingLevyArea, 256), strict=True
    ):
        np.testing.assert_array_equal(coarse.swing, np.sign(first.H - second.H))


@pytest.mark.parametrize(("rate", "expected"), [(0.5, 2), (0.5, 0.5), (1, 2), (2, 0.5)])
@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_the_bias_is_extrapolated_at_the_rate_of_the_corrections(rate, expected, noise):
    """The last correction is 1. A slow fall must not pass for the solver's own."""
    means = 2 ** (rate * np.arange(6))[:, None]
    draws = means + noise * np.random.default_rng(0).normal(size=(6, 400))
    sizes = extrapolate(draws, np.full(draws.shape, noise), Rates(expected, 2)).size
    assert 0.9 < sizes.mean() * (2**rate - 1) < 1.35


@pytest.mark.parametrize(("centre", "scale"), [(1e6, 1), (0, 1e15), (0, 1e-15)])
def test_float32_batches_pool_without_cancellation_or_overflow(centre, scale):
    draws = np.random.default_rng(0).exponential(size=(30, 1, 256))
    samples = (centre + scale * draws).astype(np.float32)
    summaries = jnp.zeros((SUMMARY_ROWS, 30, 16, 1), np.float32)
    for turn, some in enumerate(samples.reshape(4, 4, 30, 16, 1)):
        summaries = summarised(summaries, some, jnp.asarray(turn == 0))
    moments = Moments.empty(1)
    for part in np.split(np.moveaxis(np.asarray(summaries), 0, 2), [1, 12]):
        moments = moments.extended(part, np.full(len(part), 16))
    flat = samples.ravel().astype(np.float64)
    assert moments.count == flat.size
    assert abs(moments.mean - flat.mean()) < 1e-5 * scale
    np.testing.assert_allclose(moments.variance, flat.var(ddof=1), rtol=1e-5)
    kurtosis = scipy.stats.kurtosis(flat, fisher=False)
    np.testing.assert_allclose(moments.kurtosis, kurtosis, rtol=1e-5)
