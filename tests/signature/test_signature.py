import diffrax
import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import diffrax_sig as dsig
from diffrax_sig import signature
from diffrax_sig.signature._increments import Piece
from diffrax_sig.signature._space_space_time import matched_slope
from diffrax_sig.signature._split import halve, swing_of

from ..helpers import (
    assert_close,
    assert_independent_normals,
    assert_mean,
    polygon_increment,
    standardised,
)

seeds = st.integers(0, 2**31 - 1)
KINDS = [
    diffrax.BrownianIncrement,
    diffrax.SpaceTimeLevyArea,
    diffrax.SpaceTimeTimeLevyArea,
]


def with_area(steps, h):
    increment = polygon_increment(steps, h)
    before = np.cumsum(steps, axis=0) - steps
    A = (before.T @ steps - steps.T @ before) / 2
    return dsig.SpaceSpaceLevyArea(**vars(increment), A=A)


def random_increment(kind, size, h, dtype):
    z = np.random.default_rng(0).normal(size=(3, size)) * np.sqrt(h)
    fields = (z[0], z[1] / 12**0.5, z[2] / 720**0.5)[: KINDS.index(kind) + 1]
    return kind(dtype(h), *(x.astype(dtype) for x in fields))


@pytest.mark.float64
@given(seeds, st.integers(1, 19))
def test_join_gives_the_increment_of_the_whole_polygon(seed, cut):
    steps = np.random.default_rng(seed).normal(size=(20, 3))
    first, second = with_area(steps[:cut], cut), with_area(steps[cut:], 20 - cut)
    assert_close(signature.join(first, second), with_area(steps, 20), 1e-12)


@pytest.mark.float64
@given(seeds)
def test_reverse_gives_the_increment_of_the_retraced_polygon(seed):
    steps = np.random.default_rng(seed).normal(size=(9, 2))
    retraced = with_area(-steps[::-1], 2)
    assert_close(signature.reverse(with_area(steps, 2)), retraced, 1e-12)


@pytest.mark.float64
def test_gaussian_integrals_match_nested_sums():
    steps, h = np.random.default_rng(1).normal(size=8), 0.7
    dW = np.repeat(steps / 4000, 4000)
    differentials = {"W": dW, "t": np.full_like(dW, h / dW.size)}
    integrals = signature.gaussian_integrals(polygon_increment(steps, h))
    for word, value in integrals._asdict().items():
        integral = np.ones(dW.size + 1)
        for letter in word:
            midpoints = (integral[1:] + integral[:-1]) / 2
            integral = np.append(0, np.cumsum(midpoints * differentials[letter]))
        assert value == pytest.approx(integral[-1], abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lengths", [(1, 1), (0.3, 0.7), (1e-7, 1), (1, 1e-7)])
def test_split_parts_are_independent_and_rejoin(kind, lengths, dtype):
    whole = random_increment(kind, 50_000, 0.4, dtype)
    parts = signature.split(whole, *lengths, key=jax.random.key(0))
    assert_independent_normals(np.hstack([standardised(part) for part in parts]))
    assert parts[0].dt == pytest.approx(0.4 * lengths[0] / sum(lengths), rel=1e-6)
    assert_close(signature.join(*parts), whole, 20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kind", KINDS)
def test_halves_are_independent_and_rejoin(kind):
    whole = random_increment(kind, 50_000, 0.4, np.float32)
    piece = Piece(*jax.tree.leaves(whole))
    normals = list(jax.random.normal(jax.random.key(0), (3, 50_000)))
    halves = [kind(*jax.tree.leaves(half)) for half in halve(piece, normals)]
    assert_independent_normals(np.hstack([standardised(half) for half in halves]))
    assert_close(signature.join(*halves), whole, 2e-6)
    if kind is not diffrax.BrownianIncrement:
        swing = np.sign(halves[0].H - halves[1].H)
        np.testing.assert_array_equal(swing_of(piece, normals[1]), swing)


@pytest.fixture(scope="module")
def fine_paths():
    """Increments with the swing, and the true L, of two-dimensional polygons."""
    h, count = 0.6, 128
    steps = np.random.default_rng(2).normal(size=(count, 40_000, 2)) * np.sqrt(
        h / count
    )
    whole = polygon_increment(steps, h)
    first, second = (polygon_increment(part, h / 2) for part in np.split(steps, 2))
    middle = np.cumsum(steps, axis=0) - steps / 2
    products = lambda x, y: np.einsum("kpi,kpj->pij", x, y)
    # The last term is the mean that the bridges between the vertices add.
    squares = h / count * (products(middle, middle) + products(steps, steps) / 12)
    squares = squares + h**2 / count / 6 * np.eye(2)
    W, H = whole.W[None], whole.H[None]
    L = squares / 2 - h * (products(W, W) / 6 + (products(W, H) + products(H, W)) / 4)
    swing = np.sign(first.H - second.H)
    return dsig.SwingLevyArea(np.full(len(L), h), whole.W, whole.H, whole.K, swing), L


@pytest.mark.float64
@pytest.mark.parametrize("given", ["WH", "WHn", "WHK"])
def test_moments_of_L_match_fine_paths(given, fine_paths):
    increment, L = fine_paths
    mean = jax.vmap(lambda x: signature.space_space_time_mean(x, given))(increment)
    variance = jax.vmap(lambda x: signature.space_space_time_variance(x, given))(
        increment
    )
    residual = L - np.asarray(mean)
    extra = {"WH": increment.H, "WHn": increment.swing, "WHK": increment.K}[given]
    known = np.hstack([np.ones((len(L), 1)), increment.W, increment.H, extra])
    # A conditional moment leaves nothing that a function of the conditions explains.
    for i, j in zip(*np.triu_indices(known.shape[1]), strict=True):
        weight = (known[:, i] * known[:, j])[:, None, None]
        assert_mean(weight * residual, 0, sigmas=5)
        assert_mean(weight * (residual**2 - np.asarray(variance)), 0, sigmas=5)


@pytest.mark.float64
@pytest.mark.parametrize("given", ["WH", "WHn", "WHK"])
def test_diagonal_of_L_and_the_slope_that_reproduces_it(given, fine_paths):
    x = jax.tree.map(lambda field: field[0], fine_paths[0])
    for moment in (
        signature.space_space_time_variance,
        signature.space_space_time_mean,
    ):
        diagonal = moment(x, given, diagonal=True)
        assert_close(diagonal, np.diag(moment(x, given)), 1e-15)
    C = matched_slope(x, given)
    assert_close(x.dt * (x.H**2 / 2 + (C**2 - x.W**2) / 24), diagonal, 1e-15)


def test_bad_input_is_explained():
    only_W = random_increment(diffrax.BrownianIncrement, 2, 1, np.float32)
    with_H = random_increment(diffrax.SpaceTimeLevyArea, 2, 1, np.float32)
    with pytest.raises(ValueError, match=r"levy_area=diffrax\.SpaceTimeLevyArea"):
        signature.space_space_time_mean(only_W)
    with pytest.raises(ValueError, match="SwingLevyArea"):
        signature.space_space_time_mean(with_H, "WHn")
    with pytest.raises(TypeError, match="use_levy=True"):
        signature.reverse(only_W.W)
    with pytest.raises(TypeError, match="one type"):
        signature.join(only_W, with_H)
    with pytest.raises(ValueError, match="non-negative"):
        signature.split(with_H, -1, 2, key=0)
