"""A function that runs as scalars gives the values and derivatives of its arrays."""

import gc
import weakref

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_sig.backend import from_cells, unroll
from diffrax_sig.backend._xla._elementary import FASTER, IN_FLOAT32

pytestmark = pytest.mark.float64

RANDOM = np.random.default_rng(0)
SPARSE = np.array([[1.0, 0, 2, 0], [0, 0, 0, 0], [0, 1, 0, 0], [3, 0, 0, -1]])
TABLE = RANDOM.normal(size=1000)


@jax.custom_jvp
def steep(x):
    return jnp.sin(x)


steep.defjvps(lambda change, _, x: 7 * change)


@jax.custom_vjp
def clipped(x):
    return x * x


clipped.defvjp(lambda x: (x * x, None), lambda _, g: (jnp.clip(g, -0.1, 0.1),))

# Each maps four numbers to four.
OPERATIONS = {
    "roll": lambda y: jnp.roll(y, 1) * jnp.flip(y),
    "set": lambda y: y.at[1].set(y[0] * y[3]).at[np.array([0, 0, 2])].add(y[1:]),
    "einsum": lambda y: jnp.einsum("i,ij,j->i", y, SPARSE, y) / 4,
    "pairs": lambda y: (
        jnp.sin(y[:, None] - y[None]) + jnp.cos(y[None] - y[:, None])
    ).mean(1),
    "cumsum": lambda y: jnp.cumsum(y) + jax.lax.cummax(y, reverse=True) / 2,
    "where": lambda y: jnp.where(y > 0, jnp.log1p(y * y), jnp.abs(y) ** 1.5),
    "pad": lambda y: jnp.diff(jnp.pad(y, 1), 2),
    "softmax": lambda y: jax.nn.softmax(y) + jax.nn.softplus(y),
    "sort": lambda y: jnp.sort(y) + y[jnp.argmax(y)],
    "solve": lambda y: jnp.linalg.solve(9 * np.eye(4) + jnp.outer(y, jnp.tanh(y)), y),
    "fft": lambda y: jnp.fft.irfft(jnp.fft.rfft(y) ** 2) / 4,
    "table": lambda y: jnp.interp(y, np.linspace(-9, 9, 1000), TABLE) / 9,
    "cond": lambda y: jax.lax.cond(y[0] > y[1], jnp.cos, jnp.tanh, y),
    "scan": lambda y: jax.lax.scan(lambda a, x: (a / 2 + x, a * x), y[0], y)[1],
    "stop": lambda y: y * jax.lax.stop_gradient(y),
    "rules": lambda y: steep(y) + clipped(y),
}


def both_ways(function, ys):
    """Its values and the gradient of their sines' sum, as scalars and as arrays."""
    unrolled = lambda y: from_cells(unroll(function, y)(y))

    def run(f):
        values, back = jax.vjp(jax.vmap(f), ys)
        return values, back(jnp.cos(values))

    return jax.jit(lambda: (run(unrolled), run(function)))()


def assert_agree(function, size=4, fits=True):
    ys = RANDOM.normal(size=(33, size))
    assert unroll(function, ys[0]).fits == fits
    for pair in zip(*map(jax.tree.leaves, both_ways(function, ys)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-10, equal_nan=False)


@pytest.mark.parametrize("half", [0, 1])
def test_every_kind_of_operation(half):
    operations = list(OPERATIONS.values())[half::2]
    assert_agree(lambda y: jnp.stack([f(y) for f in operations]))


@pytest.mark.slow
@hypothesis.settings(max_examples=12)
@hypothesis.given(st.lists(st.sampled_from(sorted(OPERATIONS)), min_size=2, max_size=3))
def test_compositions(names):
    def function(y):
        for name in names:
            y = OPERATIONS[name](y) + y / 3
        return y

    assert_agree(function)


@pytest.mark.parametrize("unit", [1e20, 1e-22])
def test_regrouping_keeps_a_float32_product_in_range(unit):
    rate = lambda y: y[0] * y[1] * y[2] - y[0] * y[3] * y[4]
    ys = np.float32([[1 / unit, 3 * unit, 2 * unit, unit, unit]] * 2)
    values = jax.jit(jax.vmap(lambda y: unroll(rate, y)(y)))(ys)
    np.testing.assert_allclose(values, 5 * unit, rtol=1e-6)


def test_a_program_is_let_go_with_the_trace_that_holds_it():
    """Or a loop over fresh lambdas gains a megabyte a turn."""
    traced = jax.make_jaxpr(unroll(lambda x: x * x, 1.0))(1.0)
    program = weakref.ref(traced.eqns[-1].params["kernel"])
    del traced
    gc.collect()
    assert program() is None


def test_wide_rows_stay_arrays():
    def function(y):
        for _ in range(4):
            y = jnp.tanh(y + jnp.roll(y, 1) * jnp.diff(jnp.pad(y, (0, 1))))
        return y

    assert_agree(function, size=64, fits=False)


def test_second_derivatives_in_a_shared_parameter():
    ys = RANDOM.normal(size=(5, 4))

    def total(a, unrolled):
        field = lambda y: jnp.sin(a * y) * (SPARSE @ y)
        each = (lambda y: from_cells(unroll(field, y)(y))) if unrolled else field
        return jnp.sum(jax.vmap(each)(ys) ** 2)

    second = jax.jit(jax.vmap(jax.hessian(total), (0, None)), static_argnums=1)
    shared = jnp.array([0.3, 0.7])
    np.testing.assert_allclose(second(shared, True), second(shared, False), rtol=1e-10)


@pytest.mark.parametrize(
    "function",
    [
        lambda y: SPARSE[1] @ jnp.sqrt(y),
        lambda y: jnp.exp(-(0 * jnp.log(y[2]) + y[0])),
        lambda y: y[0] + (1 / (y[2] + 1) - 1 / (y[2] + 1)),
        lambda y: jnp.where(0 * jnp.sqrt(y[2]) < 1, y[0], jnp.inf),
    ],
)
def test_a_dropped_zero_hides_no_nan(function):
    ys = np.array([[1.0, 2, 3, 4], [1, 2, -1, 4]])
    values = jax.jit(jax.vmap(lambda y: unroll(function, y)(y)))(ys)
    assert np.isfinite(values).tolist() == [True, False]


SPECIAL = [0.0, 1, -1, 0.5, 2, -2, 3, np.inf, -np.inf, np.nan, 1.7e308, 3e-308]


@pytest.mark.parametrize("name", FASTER)
@pytest.mark.parametrize("largest", [2**19, np.inf])
def test_the_faster_functions_are_right_for_every_argument(name, largest):
    sizes = 10.0 ** np.append(
        RANDOM.uniform(-300, 300, 2000), RANDOM.uniform(-3, 7, 6000)
    )
    x = np.concatenate([sizes, -sizes[::9], np.pi / 2 * np.arange(1000), SPECIAL])
    x = x[abs(x) < largest] if np.isfinite(largest) else x
    exact = (lambda x: 1 / np.sqrt(x)) if name == "rsqrt" else getattr(np, name)
    with np.errstate(all="ignore"):
        expected = exact(x)
        # XLA flushes subnormal numbers to zero.
        allowed = 3e-308 + 2e-15 * abs(expected)
        found = np.asarray(FASTER[name][0](x))
        same = (found == expected) | (np.isnan(found) & np.isnan(expected))
        assert np.all(
            same | (np.isfinite(expected) & (abs(found - expected) <= allowed))
        )


@pytest.mark.parametrize("name", sorted(IN_FLOAT32))
@pytest.mark.parametrize("largest", [4095, 1e30])
def test_the_faster_functions_in_float32(name, largest):
    sizes = np.append(np.geomspace(1e-30, largest, 4000), np.pi / 2 * np.arange(2600))
    x = np.concatenate([sizes, -sizes, RANDOM.uniform(-9, 9, 4000)], dtype=np.float32)
    found = FASTER[name][0](x)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, getattr(np, name)(x.astype(float)), rtol=6e-7)
