"""The kernel's counting sort and XLA's comparisons give NumPy's stable order."""

import jax
import numpy as np
import pytest

from diffrax_sig.backend import stable_order


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize(("count", "bits"), [(1, 0), (3, 2), (70, 7), (5000, 3)])
def test_the_order_is_stable_alone_and_under_vmap(count, bits, backend):
    codes = np.random.default_rng(0).integers(0, 2**bits, (5, count), np.int32)
    order = lambda x: stable_order(x, bits, backend)
    expected = np.argsort(codes, stable=True)
    np.testing.assert_array_equal(jax.jit(order)(codes[0]), expected[0])
    np.testing.assert_array_equal(jax.jit(jax.vmap(order))(codes), expected)
