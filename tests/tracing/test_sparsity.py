"""The traced pattern of a Jacobian, against the Jacobian itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_sig.tracing import sparsity

N = 12
X = np.random.default_rng(0).uniform(1, 2, N).astype(np.float32)
BAND = (np.eye(N, k=1) - 2 * np.eye(N) + np.eye(N, k=-2)).astype(np.float32)
KERNEL = np.float32([1, -2, 3])
EDGES = np.array([0, 0, 3, 5, 5, 9], np.int32)


def _grid(u):
    u = u.reshape(3, 4)
    return (jnp.roll(u, 1, 0) * u + jnp.roll(u, -1, 1)).ravel()


FIELDS = {
    "pointwise": lambda u: u - u**3,
    "constant": lambda u: jnp.ones_like(u),
    "periodic": lambda u: jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u,
    "padded": lambda u: jnp.diff(jnp.pad(u, 1), 2),
    "interior": lambda u: jnp.zeros(N).at[1:-1].set(u[2:] * u[:-2]),
    "edges": lambda u: u.at[EDGES].add(u[EDGES + 2] ** 2),
    "slices added": lambda u: u.at[1:].add(u[:-1]),
    "matrix": lambda u: BAND @ jnp.sin(u),
    "matrix on the right": lambda u: u @ BAND,
    "stencil": lambda u: jnp.convolve(u, KERNEL, "same"),
    "grid": _grid,
    "row sums": lambda u: jnp.repeat(u.reshape(4, 3).sum(axis=1), 3),
    "masked": lambda u: u[::-1] * np.float32(np.arange(N) < 3),
}


@pytest.mark.parametrize("name", FIELDS)
def test_the_pattern_is_that_of_the_jacobian(name):
    jacobian = jax.jit(jax.jacfwd(FIELDS[name]))(X)
    np.testing.assert_array_equal(sparsity(FIELDS[name], X).toarray(), jacobian != 0)


@pytest.mark.parametrize("field", [jnp.sort, lambda u: u * u[jnp.argmax(u)]])
def test_what_is_not_understood_counts_as_full(field):
    pattern = sparsity(field, X)
    assert pattern is None or pattern.toarray().all()
