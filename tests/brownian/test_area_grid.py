"""The Lévy area as part of a `BrownianGrid`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig import signature

from ..helpers import assert_close, assert_mean


def grid(shape, key=0, **options):
    return dsig.BrownianGrid(0, 2, 0.25, shape, key, dsig.SpaceSpaceLevyArea, **options)


def test_a_query_is_the_chen_product_of_its_parts(dtype):
    struct = lambda *shape: jax.ShapeDtypeStruct(shape, dtype)
    path = grid({"a": struct(), "b": struct(2)})
    query = lambda t0, t1: path.evaluate(t0, t1, use_levy=True)
    whole = query(0.25, 2.0)
    assert whole.A.shape == (3, 3)
    assert whole.A.dtype == dtype
    joined = signature.join(query(0.25, 1.0), query(1.0, 2.0))
    assert_close(joined, whole, 20 * np.finfo(dtype).eps)
    assert_close(whole.A, -whole.A.T, 4 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(query(2.0, 0.25).A, -whole.A)
    np.testing.assert_array_equal(query(1.0, 1.0).A, 0)


def test_the_area_over_many_cells_has_the_true_moments():
    query = lambda key: grid((2,), key).evaluate(0.5, 1.5, use_levy=True)
    whole = jax.jit(jax.vmap(query))(jax.random.split(jax.random.key(0), 2**16))
    A, W = whole.A[:, 0, 1], whole.W
    assert_mean(A**2, 1 / 4)
    assert_mean(A**4, 5 / 16)
    assert_mean(A * whole.H[:, 0] * W[:, 1], 1 / 12)
    assert_mean((A * W[:, 0]) ** 2, 5 / 12)


def test_the_sampler_changes_the_area_alone():
    plain = dsig.BrownianGrid(0, 2, 0.25, (2,), 0).evaluate(0.0, 0.25, use_levy=True)
    mean = grid((2,), area=signature.MeanArea()).evaluate(0.0, 0.25, use_levy=True)
    assert_close((mean.W, mean.H, mean.K), (plain.W, plain.H, plain.K), 1e-7)
    assert_close(mean.A, signature.levy_area_moments(plain).mean, 1e-7)


def test_one_coordinate_has_no_area():
    whole = grid(jax.ShapeDtypeStruct((), jnp.float16)).evaluate(0, 2, use_levy=True)
    assert whole.A.dtype == jnp.float16
    np.testing.assert_array_equal(whole.A, [[0]])


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="at most 512"):
        grid((10**6,))
    with pytest.raises(ValueError, match="needs 4 Brownian coordinates"):
        grid((3,), area=signature.FosterArea(correlated_signs=True))
    with pytest.raises(TypeError, match="must be a sampler"):
        grid((3,), area="davie")
    with pytest.raises(ValueError, match="holds none"):
        dsig.BrownianGrid(
            0, 1, 0.5, (2,), 0, diffrax.BrownianIncrement, area=signature.DavieArea()
        )
    with pytest.raises(ValueError, match="BrownianGrid"):
        dsig.BrownianTree(0, 1, 0.01, (2,), 0, dsig.SpaceSpaceLevyArea)
