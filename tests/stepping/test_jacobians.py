"""Each way to store and factorise a Jacobian, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from diffrax_sig.stepping._jacobians import structure_for

from ..helpers import assert_close

pytestmark = pytest.mark.float64


def _band(n, *offsets):
    return sum(np.eye(n, k=k) for k in offsets) != 0


PATTERNS = {
    "_Diagonal": _band(20, 0),
    "_Small": np.ones((4, 4), bool),
    "_Dense": np.ones((10, 10), bool),
    "_Banded": _band(20, -1, 0, 1),
    "_Banded once renumbered": _band(20, -19, -1, 0, 1, 19),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_solves_products_and_growing_modes(name):
    pattern, rng = PATTERNS[name], np.random.default_rng(0)
    n = len(pattern)
    structure = structure_for(n, scipy.sparse.csr_array(pattern))
    assert type(structure).__name__ == name.split()[0]
    v = rng.normal(size=n)

    @jax.jit
    def results(matrix):
        J = structure.entries(lambda x: matrix @ x, jnp.zeros(n))
        solve, sound = structure.factor(J, 1.0, 0.25)
        return solve(v), structure.times(J, v), sound

    J = pattern * rng.normal(size=(n, n)) - 8 * np.eye(n)
    solved, product, sound = results(J)
    assert_close(
        [solved, product], [np.linalg.solve(np.eye(n) - J / 4, v), J @ v], 1e-12
    )
    assert sound
    # Two growing modes leave the determinant positive.
    for growing in ([1], [1, 3]):
        unstable = (J + J.T) / 2
        unstable[growing, growing] = 40
        assert not results(unstable)[2]


def test_small_systems_pivot_and_may_hold_a_coordinate_back():
    J = np.array([[4.0, -100], [100, -50]])  # Stable, with a first pivot of zero.
    solve, sound = structure_for(2, None).factor(jnp.asarray(J), 1.0, 0.25)
    assert sound
    assert_close(solve(jnp.ones(2)), np.linalg.solve(np.eye(2) - J / 4, [1, 1]), 1e-14)
