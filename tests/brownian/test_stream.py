import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from hypothesis import given, strategies as st

from diffrax_sig.brownian._stream import Stream, threefry, to_normal

from ..helpers import assert_independent_normals

words = st.integers(0, 2**32 - 1).map(np.uint32)


@given(words, words, words, words)
def test_threefry_equals_jax_bit_for_bit(key0, key1, a, b):
    expected = jax.extend.random.threefry_2x32(
        jnp.array([key0, key1]), jnp.array([a, b])
    )
    np.testing.assert_array_equal(threefry(key0, key1, a, b), expected)


def test_normals_invert_the_cdf_into_the_far_tail():
    magnitudes = np.append(0, np.geomspace(1, 2**31 - 1, 5000)).astype(np.int32)
    expected = -scipy.special.ndtri((magnitudes + 0.5) / 2**32)
    assert expected.max() > 6.3
    for bits, sign in ((magnitudes, 1), (~magnitudes, -1)):
        normals = to_normal(bits.view(np.uint32))
        np.testing.assert_allclose(normals, sign * expected, rtol=6e-7, atol=2e-7)


def test_indices_slots_coordinates_and_children_are_independent():
    stream = Stream.from_key(0)

    def draw(index):
        columns = stream.normals(2 * index, 3, (2,), np.float32)
        columns += stream.normals(2 * index + 1, 1, (2,), np.float32)
        columns += stream.child(index).normals(0, 1, (2,), np.float32)
        return jnp.concatenate(columns)

    normals = np.asarray(jax.jit(jax.vmap(draw))(jnp.arange(100_000)), np.float64)
    assert_independent_normals(normals)
    assert scipy.stats.kstest(normals.ravel(), "norm").pvalue > 1e-3


def test_a_stream_starts_from_the_bits_that_jax_draws_from_its_key():
    for key in (jax.random.key(3), jax.random.key(3, impl="rbg")):
        expected = jax.random.bits(key, (2,), np.uint32)
        np.testing.assert_array_equal(Stream.from_key(key), expected)


def test_every_bit_of_a_seed_counts_without_64_bit_types():
    for seed in (7, 2**40 + 7, -7):
        with jax.enable_x64(True):
            key = jax.random.key(seed)
        np.testing.assert_array_equal(Stream.from_key(seed), Stream.from_key(key))


@pytest.mark.parametrize("default", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_legacy_key_of_any_kind_is_its_typed_key(kind, default):
    expected = Stream.from_key(jax.random.key(3, impl=kind))
    with jax.default_prng_impl(default):
        legacy = jax.random.PRNGKey(3, impl=kind)
        for stream in (Stream.from_key(legacy), jax.jit(Stream.from_key)(legacy)):
            np.testing.assert_array_equal(stream, expected)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_a_key_has_the_same_stream_under_vmap(kind):
    keys = jax.random.split(jax.random.key(3, impl=kind), 3)
    batched = np.transpose(jax.vmap(Stream.from_key)(keys))
    np.testing.assert_array_equal(batched, [Stream.from_key(key) for key in keys])
