"""Sobol points against SciPy's, and the paths that they make."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from scipy.stats import qmc

import diffrax_sig as dsig
from diffrax_sig.brownian import CellNoise, Points, SobolNoise, Stream
from diffrax_sig.brownian._batch import _last_node
from diffrax_sig.brownian._sobol import (
    SOBOL_COORDINATES,
    direction_numbers,
    reverse_bits,
    sobol_word,
    sobol_words,
)

from ..helpers import assert_close, assert_independent_normals, assert_mean

STREAM = Stream(np.uint32(1), np.uint32(2))


def points(count, scrambles=1, first=0):
    return Points.of(STREAM, first + jnp.arange(count), scrambles)


@pytest.mark.parametrize(
    ("first", "coordinates"),
    [(0, SOBOL_COORDINATES), (2**18 - 9, SOBOL_COORDINATES), (2**25 - 9, 8)],
)
def test_unscrambled_points_are_scipy_s(first, coordinates):
    engine = qmc.Sobol(coordinates, scramble=False, bits=32)
    engine.random()
    engine.fast_forward(first)
    order = np.arange(first + 1, first + 65, dtype=np.uint32)
    gray = order ^ (order >> 1)
    words = sobol_words(jnp.asarray(gray), jnp.arange(coordinates), gray.max())
    ours = reverse_bits(np.asarray(words)).T * 2.0**-32
    np.testing.assert_array_equal(ours, engine.random(64))


def test_the_direction_numbers_need_no_private_file(monkeypatch):
    def missing(file):
        raise FileNotFoundError(file)

    known = direction_numbers()
    monkeypatch.setattr(np, "load", missing)
    np.testing.assert_array_equal(direction_numbers.__wrapped__(), known)


def test_a_word_that_is_looked_up_is_the_same():
    indices = np.random.default_rng(0).integers(2**32, size=32, dtype=np.uint32)
    indices, rows = indices >> np.arange(32, dtype=np.uint32), np.uint32([0, 5, 1023])
    found = jax.jit(jnp.vectorize(sobol_word))(indices[None], rows[:, None])
    np.testing.assert_array_equal(found, sobol_words(indices, rows, indices.max()))


def test_the_last_node_is_the_highest_that_splits_steps():
    def highest(steps, number=1):
        if steps == 1:
            return 0
        first = (steps + (unit := steps & -steps) * (unit < steps)) // 2
        parts = highest(first, 2 * number), highest(steps - first, 2 * number + 1)
        return max(number, *parts)

    steps = np.arange(1, 600, dtype=np.int32)
    np.testing.assert_array_equal(
        jax.vmap(_last_node)(steps), list(map(highest, steps))
    )


def test_a_scramble_keeps_the_net_and_makes_each_point_normal():
    normals = np.asarray(points(64, 2048).sobol(0, jnp.arange(3)), np.float64)
    x, y, _ = scipy.special.ndtr(normals[:, :20])
    for k in range(7):
        boxes = np.floor(x * 2**k) * 2 ** (6 - k) + np.floor(y * 2 ** (6 - k))
        assert (np.sort(boxes) == np.arange(64)).all()
    assert_independent_normals(normals[:, :, 5].T)


def test_the_variance_of_a_smooth_integral_falls_as_the_cube():
    """That takes a nested scramble: a digital shift gives the square."""
    uniforms = scipy.special.ndtr(np.float64(points(1024, 256).sobol(0, jnp.arange(2))))
    spreads = [np.exp(uniforms[1, :, :n]).mean(axis=1).std() for n in (16, 1024)]
    assert abs(np.log(spreads[0] / spreads[1]) / np.log(64) - 1.5) < 0.1


def walk(times, noises, levy_area, batch):
    cell = CellNoise(jax.ShapeDtypeStruct((noises,), np.float32), levy_area)
    times, steps = jnp.asarray(times, np.float32), len(times) - 1
    noise = SobolNoise(cell, batch, steps, lambda k: times[k], steps)
    step = lambda state, k: noise.draw(state, k, times[k], times[k + 1])[::-1]
    return jax.device_get(jax.lax.scan(step, noise.start(), jnp.arange(steps))[1])


@pytest.mark.parametrize(
    ("levy_area", "noises"),
    [
        (diffrax.BrownianIncrement, 1),
        (dsig.SwingLevyArea, 2),
        (dsig.SwingLevyArea, 300),
    ],
)
def test_uneven_and_empty_steps_have_independent_increments(levy_area, noises):
    """With 300 noises, the table ends within the root."""
    times = np.array([0, 0.1, 0.1001, 0.7, 0.7, 0.7, 1.5, 2])
    drawn = walk(times, noises, levy_area, points(1, 2**14 if noises < 9 else 2**11))
    moves, columns = np.diff(times) > 0, []
    for name, variance in [("W", 1), ("H", 1 / 12), ("K", 1 / 720)]:
        if hasattr(drawn, name):
            field = getattr(drawn, name)[:, [0, -1][:noises]]
            assert not field[~moves].any()
            columns.append(
                field[moves] / np.sqrt(variance * drawn.dt[moves, None, None])
            )
    assert_independent_normals(np.concatenate(columns).reshape(-1, drawn.W.shape[-1]).T)
    if levy_area is dsig.SwingLevyArea:
        # The swing is the sign of a normal whose correlation with K is √15/4.
        assert_mean(drawn.swing[0, 0] * columns[2][0, 0], (15 / 8 / np.pi) ** 0.5)


def test_the_span_s_w_and_h_are_the_first_coordinates_whatever_the_steps():
    times = np.sqrt(np.linspace(0, 1, 1001))
    drawn = walk(times, 2, diffrax.SpaceTimeLevyArea, points(8, first=40))
    W, h = np.float64(drawn.W), np.diff(times)[:, None, None]
    H = np.sum(h * (np.cumsum(W, 0) - W / 2 + drawn.H), 0) - W.sum(0) / 2
    first = points(8, first=40).sobol(~np.int32(0), jnp.arange(4))[:, 0]
    assert_close(np.concatenate([W.sum(0), 12**0.5 * H]), first, 1e-4)
