"""Derivatives of fields with a root that vanishes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_sig.stepping._brackets import derivative

from ..helpers import assert_close

plus = lambda v: jnp.maximum(v, 0)
ROOTS = {
    "sqrt": (lambda v: jnp.sqrt(plus(v)), 0.5),
    "power": (lambda v: plus(v) ** 0.75, 0.75),
    "cbrt": (lambda v: jnp.cbrt(plus(v)), 1 / 3),
    "jit": (jax.jit(lambda v: jnp.sqrt(plus(v))), 0.5),
    "cond": (lambda v: jax.lax.cond(v[0] < 9, jnp.sqrt, jnp.sin, plus(v)), 0.5),
}


@pytest.mark.parametrize(("root", "p"), ROOTS.values(), ids=ROOTS)
def test_a_vanishing_root_is_flat_and_other_terms_keep_their_slope(root, p, dtype):
    v = jnp.array([-1, 0, 2], dtype)

    @jax.jit
    def derivatives(v, scale):
        first = lambda v: derivative(lambda x: root(x) + scale * x, v, v * 0 + 1)[1]
        reverse = jax.grad(lambda v: first(v).sum())(v)
        return first(v), derivative(first, v, v * 0 + 1)[1], reverse

    slope, bend = np.array([0, 0, p * 2 ** (p - 1)]), p * (p - 1) * 2 ** (p - 2)
    expected = slope + 3, np.array([0, 0, bend]), np.array([0, 0, bend])
    assert_close(derivatives(v, 3.0), expected, 1e-6)


def test_values_and_whole_powers_are_untouched():
    x, one = jnp.array([-1.0, 0.0]), jnp.ones(2)
    value, slope = derivative(jnp.sqrt, x, one)
    assert np.isnan(value[0]) and np.isnan(slope[0])
    for power, values, slopes in ((1.0, [-1, 0], [1, 1]), (0.0, [1, 1], None)):
        value, slope = derivative(lambda x, p=power: x**p, x, one)
        np.testing.assert_array_equal(value, values)
        assert slopes is None or list(slope) == slopes
    assert derivative(lambda x: x**-0.5, x, one)[0][1] == np.inf
