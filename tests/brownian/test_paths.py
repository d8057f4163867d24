"""What the grid and the tree both promise."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import (
    assert_close,
    assert_independent_normals,
    assert_mean,
    standardised,
)

pytestmark = pytest.mark.parametrize("Path", [dsig.BrownianGrid, dsig.BrownianTree])


def query(path, *times):
    return path.evaluate(*times, use_levy=True)


def test_pytree_shapes_and_dtypes(Path):
    struct = jax.ShapeDtypeStruct
    shape = {
        "real": (struct((20_000,), jnp.float32), struct((20_000,), jnp.float16)),
        "complex": struct((20_000,), jnp.complex64),
        "empty": struct((0, 2), jnp.float32),
    }
    path = Path(0, 1, 0.25, shape, 0, diffrax.SpaceTimeLevyArea)
    x = query(path, 0.25, 0.75)
    assert type(x) is diffrax.SpaceTimeLevyArea
    for field in (x.W, x.H):
        assert jax.tree.map(lambda a: struct(a.shape, a.dtype), field) == shape
    assert jax.tree.map(float, x.dt) == jax.tree.map(lambda _: 0.5, shape)
    z = np.asarray(x.W["complex"]) * 2**0.5
    columns = np.column_stack([*map(np.asarray, x.W["real"]), z.real, z.imag])
    assert_independent_normals(columns.astype(np.float64) / 0.5**0.5)


def test_keys_and_shapes_as_people_type_them(Path):
    W = lambda key, shape=(3,): Path(0, 1, 0.25, shape, key).evaluate(0.5)
    expected = W(jax.random.key(7))
    for same in (W(7), W(jax.random.PRNGKey(7)), W(7, [3]), W(7, (jnp.int32(3),))):
        np.testing.assert_array_equal(same, expected)
    assert np.all(W(jax.random.key(7, impl="rbg")) != W(8))
    assert_close(Path(0, 1, 0.25, (3,), 7).evaluate(0, 0.5), expected, 0)


@pytest.mark.float64
def test_one_path_in_every_precision_and_compilation(Path):
    path = Path(0, 1, 0.125, (50,), 0)
    double = query(path, 0.25, 0.875)
    assert_close(jax.jit(lambda: query(path, 0.25, 0.875))(), double, 1e-14)
    with jax.enable_x64(False):
        single = query(Path(0, 1, 0.125, (50,), 0), 0.25, 0.875)
    assert_close(single, double, 2e-6)


def test_swing_reversed_and_empty_queries(Path):
    path = Path(0, 1, 0.125, (20_000,), 0, dsig.SwingLevyArea)
    whole = query(path, 0.25, 1)
    first, second = query(path, 0.25, 0.625), query(path, 0.625, 1)
    clear = np.abs(first.H - second.H) > 1e-5
    np.testing.assert_array_equal(
        whole.swing[clear], np.sign(first.H - second.H)[clear]
    )
    # One cell, and an odd number of them: the swing agrees with K as often as it should.
    for x in (query(path, 0.5, 0.625), first):
        agreement = 1 / 2 + np.arctan(15**0.5) / np.pi
        assert_mean(x.swing == np.sign(x.K), agreement)
        assert_mean(x.swing * x.H, 0)
    flipped = jax.tree.map(jnp.negative, whole)
    assert_close(query(path, 1, 0.25), eqx.tree_at(lambda x: x.H, flipped, whole.H), 0)
    for t in (0, 0.5, 1):
        assert_close(query(path, t, t), jax.tree.map(jnp.zeros_like, whole), 0)


@pytest.mark.parametrize(("t0", "start", "h"), [(0, 0.75, 2**-10), (899, 900, 2**-7)])
def test_float32_variances_far_from_the_start(Path, t0, start, h):
    path = Path(t0, start + 0.25, h, (20_000,), 1)
    assert_independent_normals(standardised(query(path, start, start + h)))


@pytest.mark.float64
def test_rounding_at_the_end_is_forgiven(Path):
    path = Path(0, 0.3, 0.1, (50,), 0)
    assert_close(query(path, 0.2, 0.1 + 0.2), query(path, 0.2, 0.3), 1e-14)
    sliver = query(path, 0.3 - 2e-15, 0.3)
    if Path is dsig.BrownianGrid:
        assert_close(sliver, jax.tree.map(jnp.zeros_like, sliver), 1e-12)
    else:  # The tree has the exact law beside an end, however close.
        assert_mean(sliver.W**2 / sliver.dt, 1)


def test_bad_input_is_explained(Path):
    for step in (0, -0.1, np.nan, np.inf):
        with pytest.raises(ValueError, match="must be positive and finite"):
            Path(0, 1, step, (), 0)
    with pytest.raises(ValueError, match="distinct"):
        Path(1, 1, 0.1, (), 0)
    with pytest.raises(ValueError, match="at most"):
        Path(0, 1, 1e-12, (), 0)
    with pytest.raises(ValueError, match="levy_area must be"):
        Path(0, 1, 0.1, (), 0, "space-time")
    with pytest.raises(ValueError, match="floating-point"):
        Path(0, 1, 0.1, jax.ShapeDtypeStruct((), jnp.int32), 0)
    with pytest.raises(ValueError, match="coordinates"):
        Path(0, 1, 0.1, (2**29,), 0)
    with pytest.raises(TypeError, match="one JAX key"):
        Path(0, 1, 0.1, (), jax.random.split(jax.random.key(0)))
    path = Path(0, 1, 0.25, (3,), 0)
    for t in (1.25, -0.25, np.nan):
        is_named = np.isnan(t) and Path is dsig.BrownianTree
        message = "time that is NaN" if is_named else "own t0"
        with pytest.raises(eqx.EquinoxRuntimeError, match=message):
            path.evaluate(0.5, t)
    with pytest.raises(ValueError, match="no derivative in time"):
        jax.grad(lambda t: path.evaluate(0.0, t)[0])(0.5)
