"""The depth-3 signature, against signax on finely sampled paths."""

import itertools

import diffrax
import jax
import numpy as np
import pytest
import signax
from hypothesis import given, strategies as st

import diffrax_sig as dsig
from diffrax_sig import signature
from diffrax_sig.signature import lie_bracket, shuffle

from ..helpers import assert_close, assert_mean, polygon_increment

pytestmark = pytest.mark.float64
LENGTH = 0.7


@jax.jit
def true_levels(steps):
    """The signature of the polygon (t, W) whose steps are the rows."""
    times = np.full((len(steps), 1), LENGTH / len(steps))
    path = jax.numpy.pad(jax.numpy.hstack([times, steps]).cumsum(0), ((1, 0), (0, 0)))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return signax.signature(path, 3, flatten=False)


def with_area(steps):
    second = true_levels(steps)[1][1:, 1:]
    fields = vars(polygon_increment(steps, LENGTH))
    return dsig.SpaceSpaceLevyArea(**fields, A=(second - second.T) / 2)


def brownian_steps(*shape):
    return np.random.default_rng(0).normal(size=shape) * np.sqrt(LENGTH / shape[0])


@pytest.fixture
def levels():
    return signature.signature(with_area(brownian_steps(256, 3)))


def test_levels_one_and_two_and_words_with_one_noise_are_exact(levels):
    first, second, third = true_levels(brownian_steps(256, 3))
    assert_close([levels.first, levels.second], [first, second], 1e-12)
    for word in itertools.product(range(4), repeat=3):
        exact = np.count_nonzero(word) <= 1 or len(set(word)) == 1
        assert (abs(levels.at(word) - third[word]) < 1e-12) == exact


@pytest.mark.slow
def test_every_other_entry_is_the_conditional_mean():
    """Paths that share W, H and K, by projecting those directions out of the noise."""
    count = 512
    weights = np.array([*vars(polygon_increment(np.eye(count), LENGTH)).values()][1:])
    basis = np.linalg.qr(weights.T)[0]
    noise = brownian_steps(count, 2000, 3).swapaxes(0, 1)
    shared = 1.5 * basis @ (basis.T @ noise[0])
    residual = noise - basis @ (basis.T @ noise)
    # Twins cancel the terms that are odd in the residual.
    twins = [jax.vmap(true_levels)(shared + s * residual) for s in (1, -1)]
    got = signature.signature(polygon_increment(shared, LENGTH))
    for level, a, b in zip(got, *twins, strict=True):
        samples = np.asarray(a + b).reshape(len(a), -1) / 2
        random = samples.std(axis=0) > 1e-10
        assert_close(level.ravel()[~random], samples[0, ~random], 1e-5)
        assert_mean(samples[:, random], level.ravel()[random])


def test_the_signature_satisfies_the_shuffle_and_bracket_identities(levels):
    log = signature.log_signature(with_area(brownian_steps(256, 3)))
    levels, log = jax.device_get((levels, log))
    for i, j, k in [(1, 2, 3), (1, 2, 0), (0, 3, 0), (2, 2, 1), (3, 0, 3)]:
        assert_close(
            levels.at(i) * levels.at((j, k)), levels.at(shuffle(i, (j, k))), 1e-13
        )
        assert_close(log.at(shuffle(i, (j, k))), 0, 1e-13)
        assert_close(log.at((i, j)), levels.at(lie_bracket(i, j)) / 2, 1e-13)
        left, right = (
            lie_bracket(lie_bracket(i, j), k),
            lie_bracket(i, lie_bracket(j, k)),
        )
        assert_close(log.at((i, j, k)), (levels.at(left) + levels.at(right)) / 6, 1e-13)


def test_the_brackets_that_define_L_give_its_mean(levels):
    L = signature.space_space_time_mean(with_area(brownian_steps(256, 3)))
    nested = lambda i, j: levels.at(lie_bracket(i, lie_bracket(j, 0)))
    for i, j in [(1, 1), (1, 3)]:
        assert_close((nested(i, j) + nested(j, i)) / 12, L[i - 1, j - 1], 1e-13)


def test_a_backward_query_gives_the_inverse():
    path = dsig.BrownianGrid(0, 1, 0.5, (2,), 0)
    log = lambda *ends: signature.log_signature(path.evaluate(*ends, use_levy=True))
    assert_close(log(1, 0), jax.tree.map(np.negative, log(0, 1)), 1e-15)


words = st.lists(st.integers(0, 2), max_size=3).map(tuple)


@given(words, words, words)
def test_the_products_obey_their_laws(u, v, w):
    assert shuffle(u, v) == shuffle(v, u)
    assert shuffle(shuffle(u, v), w) == shuffle(u, shuffle(v, w))
    jacobi = [
        lie_bracket(a, lie_bracket(b, c))
        for a, b, c in ((u, v, w), (v, w, u), (w, u, v))
    ]
    assert all(sum(x.get(word, 0) for x in jacobi) == 0 for y in jacobi for word in y)


def test_bad_input_is_refused(levels):
    assert shuffle([1, 2], 1) == {(1, 2, 1): 1, (1, 1, 2): 2}
    with pytest.raises(TypeError, match="Expected a word"):
        shuffle("12", 1)
    for word in [(4,), (1, 1, 1, 1), (-1, 0)]:
        with pytest.raises(ValueError, match="one to three letters from 0 to 3"):
            levels.at(word)
    with pytest.raises(ValueError, match="needs K"):
        signature.signature(diffrax.BrownianIncrement(1.0, np.ones(2)))
    with pytest.raises(ValueError, match=r"sizes are \[2, 1, 2\]"):
        signature.signature(
            diffrax.SpaceTimeTimeLevyArea(1.0, *map(np.ones, (2, 1, 2)))
        )
    with pytest.raises(ValueError, match="A must have the shape"):
        signature.signature(dsig.SpaceSpaceLevyArea(1.0, *np.ones((4, 2))))
    with pytest.raises(ValueError, match="at most 255"):
        signature.signature(diffrax.SpaceTimeTimeLevyArea(1.0, *np.ones((3, 300))))
