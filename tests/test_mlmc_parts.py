"""The noise that couples levels, and the pooling of batches."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import diffrax_sig as dsig
from diffrax_sig import signature
from diffrax_sig.brownian._cell import CellNoise
from diffrax_sig.brownian._stream import Stream
from diffrax_sig.simulation._multilevel._batches import Batch, run_batches
from diffrax_sig.simulation._multilevel._couplings import Antithetic, FourWay, Plain
from diffrax_sig.simulation._multilevel._moments import Moments, summarise

from .helpers import assert_close, assert_independent_normals, assert_mean


def coupled(kind, levy_area, count):
    """Two steps of 1/2, and the Chen product of each fine path's pair."""
    coupling = kind(CellNoise(jax.ShapeDtypeStruct((2,), np.float32), levy_area))

    def one(i):
        noise = coupling.couple(Stream.from_key(0), 2 * i, 2 * i + 1, jnp.float32(0.5))
        return noise, list(map(signature.join, noise.first, noise.second))

    return jax.device_get(jax.jit(jax.vmap(one))(jnp.arange(count)))


def test_four_way_steps_have_one_law_and_its_pairs_one_mean_area():
    """X∧W is a Laplace variable, with variance h²/4 and kurtosis 6."""
    noise, joined = coupled(FourWay, dsig.SpaceSpaceLevyArea, 2**17)
    for h, increments in [(0.5, noise.first + noise.second), (1, noise.coarse)]:
        for increment in increments:
            W, A = increment.W / h**0.5, increment.A[:, 0, 1] / h
            X = 8**0.5 * A / np.linalg.norm(W, axis=1)
            assert_independent_normals(np.column_stack([W, X]))
            assert_mean(A**4, 6 / 16)
    assert_close(sum(x.A for x in joined), sum(x.A for x in noise.coarse), 1e-5)


def test_an_antithetic_twin_is_a_path_with_the_opposite_areas():
    noise, joined = coupled(Antithetic, dsig.SpaceSpaceLevyArea, 16)
    assert_close(joined, noise.coarse, 1e-6)
    path, twin = joined
    assert_close(
        (twin.W, twin.H, twin.K, twin.A), (path.W, -path.H, path.K, -path.A), 1e-6
    )


def test_a_coarse_swing_is_that_of_each_path_s_own_halves():
    noise, _ = coupled(Antithetic, dsig.SwingLevyArea, 16)
    for first, second, coarse in zip(*noise, strict=True):
        np.testing.assert_array_equal(coarse.swing, np.sign(first.H - second.H))


def test_steps_lanes_batches_and_levels_are_independent():
    """Each batch's mean of W(1), times √lanes, is then an independent normal."""
    sde = dsig.SDE(lambda t, y, args: 0, lambda t, y, args: 1, 0, 0, 1)
    noise = CellNoise(sde.noise_shape, diffrax.BrownianIncrement)
    batch = Batch(sde, diffrax.Euler(), Plain(noise), lambda y: y, 16, False)

    def means(steps, is_coupled, first):
        counts, stream = np.array([steps, first, 4096], np.int32), Stream.from_key(0)
        return run_batches(batch, stream, counts, is_coupled, (4096, 1), None)[
            :, 1, 0, 0
        ]

    levels = [(1, False), (2, False), (2, True), (4, True), (64, False), (64, True)]
    columns = [means(*level, first) for level in levels for first in (0, 4096)]
    columns.append(np.roll(columns[-1], 1))
    assert_independent_normals(4 * np.column_stack(columns))
    np.testing.assert_array_equal(means(4, True, 5)[:-5], means(4, True, 0)[5:])


@pytest.mark.parametrize(("centre", "scale"), [(1e6, 1), (0, 1e15), (0, 1e-15)])
def test_float32_batches_pool_without_cancellation_or_overflow(centre, scale):
    draws = np.random.default_rng(0).exponential(size=(30, 1, 256))
    samples = (centre + scale * draws).astype(np.float32)
    moments = Moments.empty(1)
    for part in np.split(np.asarray(jax.vmap(summarise)(samples)), [1, 12]):
        moments = moments.extended(part, 256)
    flat = samples.ravel().astype(np.float64)
    assert moments.count == flat.size
    assert abs(moments.mean - flat.mean()) < 1e-5 * scale
    np.testing.assert_allclose(moments.variance, flat.var(ddof=1), rtol=1e-5)
    kurtosis = scipy.stats.kurtosis(flat, fisher=False)
    np.testing.assert_allclose(moments.kurtosis, kurtosis, rtol=1e-5)
