"""The functions of a linear part, against SciPy and quadrature."""

import diffrax
import jax
import numpy as np
import pytest
import scipy.linalg

from diffrax_sig.stepping._convolution import hidden_normals
from diffrax_sig.stepping._linear_flow import (
    diagonal_flow,
    diagonal_residual,
    flow_with_covariance,
    flow_with_terms,
)

from ..helpers import assert_close, assert_independent_normals, assert_mean

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
MATRICES = {
    "symmetric": ROTATION @ np.diag([-0.3, -10, -300]) @ ROTATION.T,
    "defective": np.array([[-5.0, 1, 0], [0, -5, 1], [0, 0, -5]]),
    "singular": np.array([[0.0, 1, 0], [0, 0, 1], [0, 0, -40]]),
    "oscillatory": np.array([[0.0, 1, 0], [-3600, -0.1, 0], [1, 0, -2]]),
    "growing": np.array([[2.0, 1, 0], [-1, 1, 0], [0, 3, -1]]),
    "zero": np.zeros((3, 3)),
}
G = np.array([[0.0, 0], [1, 0.5], [-0.3, 2]])


def true_covariance(Z, g):
    """∫ e^(Zs) g gᵀ e^(Zᵀs) ds over [0, 1], as one linear equation."""
    n = len(Z)
    joint = np.zeros((n * n + 1,) * 2)
    joint[:-1, :-1] = np.kron(Z, np.eye(n)) + np.kron(np.eye(n), Z)
    joint[:-1, -1] = (g @ g.T).ravel()
    return scipy.linalg.expm(joint)[:-1, -1].reshape(n, n)


def known_weights(flow):
    p1, p2, p3 = (np.float64(x) for x in flow.phi[1:4])
    return [p1, 3**0.5 * (p1 - 2 * p2), 5**0.5 * (p1 - 6 * p2 + 12 * p3)]


def assert_same_covariance(factors, expected, tolerance):
    spread = np.sqrt(np.diag(expected))
    scale = np.outer(*[np.where(spread > 0, spread, 1)] * 2)
    assert_close(sum(x @ x.T for x in factors) / scale, expected / scale, tolerance)


def test_a_diagonal_has_its_exact_variance(dtype):
    z = np.concatenate([-np.logspace(-4, 7, 45), np.logspace(-4, 1, 11)])
    flow = jax.jit(diagonal_flow)(z.astype(dtype))
    r = np.float64(jax.jit(diagonal_residual)(flow))
    variance = sum(x * x for x in known_weights(flow)) + r * r
    tolerance = 100 * np.finfo(dtype).eps
    assert_close(variance * 2 * z / np.expm1(2 * z), np.ones_like(z), tolerance)
    # The residual of a slow mode is not rounding, which would spoil the order.
    slow = abs(z) < 0.01
    assert_close((r / z**3)[slow] ** 2 * 100800, np.exp(z[slow]), 1e-4)


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_has_its_exact_covariance(name, dtype):
    Z, tolerance = MATRICES[name], 1e-11 if dtype == np.float64 else 2e-4
    flow, L = jax.jit(flow_with_covariance)(Z.astype(dtype), G.astype(dtype))
    factors = [x @ G for x in known_weights(flow)] + [np.float64(L)]
    assert_same_covariance(factors, true_covariance(Z, G), tolerance)
    decayed = [
        np.eye(3) + flow.phi[0],
        np.eye(3) + 2 / 3 * Z @ np.float64(flow.partial),
    ]
    expected = [scipy.linalg.expm(c * Z) for c in (1, 2 / 3)]
    assert_close(decayed, expected, 60 * tolerance)


@pytest.mark.slow
@pytest.mark.float64
def test_terms_give_the_covariance_for_any_diffusion():
    n = 40
    laplacian = 2500 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    for Z in MATRICES.values():
        flow, terms = jax.jit(flow_with_terms)(Z)
        factors = [x @ G for x in (*known_weights(flow), *terms)]
        assert_same_covariance(factors, true_covariance(Z, G), 1e-9)
    g = np.random.default_rng(0).normal(size=(n, 2))
    decay = scipy.linalg.expm(laplacian)
    stationary = scipy.linalg.solve_continuous_lyapunov(laplacian, -g @ g.T)
    flow, terms = jax.jit(flow_with_terms)(laplacian)
    factors = [x @ g for x in (*known_weights(flow), *terms)]
    assert_same_covariance(factors, stationary - decay @ stationary @ decay.T, 1e-6)


@pytest.mark.float64
def test_the_rise_of_a_matrix_is_near_that_of_its_modes():
    z = np.diag(ROTATION.T @ MATRICES["symmetric"] @ ROTATION)
    flow, _ = jax.jit(flow_with_covariance)(MATRICES["symmetric"], G)
    ratio = np.diag(ROTATION.T @ flow.rise @ ROTATION) / jax.jit(diagonal_flow)(z).rise
    assert_close(ratio, np.ones(3), 0.007)


def test_hidden_normals_are_independent_normals_that_survive_rounding():
    normals = np.random.default_rng(0).normal(size=(3, 100_000)).astype(np.float32)

    @jax.jit
    def hidden(h):
        W, H, K = (
            z * (h / k) ** 0.5 for z, k in zip(normals, (1, 12, 720), strict=True)
        )
        increment = diffrax.SpaceTimeTimeLevyArea(dt=h, W=W, H=H, K=K)
        return hidden_normals(increment, h, 4)

    xi = np.float64(hidden(np.float32(0.3)))
    columns = np.concatenate([normals, xi]).T
    assert_independent_normals(columns)
    assert_mean((columns[:, :3, None] * columns[:, None, 3:]) ** 2, 1)
    assert_mean((columns.sum(axis=1) / 7**0.5) ** 4, 3)
    assert np.mean(abs(xi - hidden(np.float32(0.007)))) < 2e-4
