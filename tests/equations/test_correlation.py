"""Correlated Brownian motions, against exact laws and diffusions mixed by hand."""

import functools
import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.stats

import diffrax_sig as dsig

from ..helpers import assert_close, assert_mean

C = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
VOLATILITY = np.array([0.2, 0.3, 0.4])


def still(t, y, args):
    return 0.0


def basket(correlation, m=3, dtype=np.float32):
    args, y0 = VOLATILITY[:m].astype(dtype), np.ones(m, dtype)
    diffusion = lambda t, y, args: args * y
    return dsig.SDE(still, diffusion, y0, 0, 1, args=args, correlation=correlation)


def ends(sde, solver=None, paths=16, **options):
    run = dsig.simulate(sde, solver, key=0, paths=paths, dt=0.25, **options)
    return jax.tree.map(lambda x: x[:, -1], run.ys)


def exchange(y):
    return jnp.maximum(y[0] - y[1], 0)


def margrabe(rho, a=0.2, b=0.3):
    """The value of `exchange`, and its derivatives in rho and in a."""
    s = np.sqrt(a * a + b * b - 2 * rho * a * b)
    vega = scipy.stats.norm.pdf(s / 2)
    return (
        2 * scipy.stats.norm.cdf(s / 2) - 1,
        -vega * a * b / s,
        vega * (a - rho * b) / s,
    )


def test_a_basket_commutes_and_has_its_exact_law(dtype, backend):
    sde = basket(C, dtype=dtype)
    assert sde.noise == "commutative" and not sde.reading.is_declared
    y = ends(sde, paths=2**15, backend=backend)
    assert y.dtype == dtype
    W = (np.log(np.asarray(y)) + VOLATILITY**2 / 2) / VOLATILITY
    assert_mean(W, 0)
    assert_mean(W[:, :, None] * W[:, None, :], C)


G = np.arange(6, dtype=np.float32).reshape(2, 3)
TREE = {"b": np.float32([2, 3]), "a": np.float32(5)}


@pytest.mark.parametrize(
    ("y0", "value", "matrix"),
    [
        (np.ones(3), 2.0, 2 * np.eye(3)),
        (np.ones((3, 1)), G[1, :, None], np.diag(G[1])),
        (TREE, TREE, np.diag([5, 2, 3])),
        (np.ones(2), G, G),
        (1.0, G[1], G[1:]),
        (np.ones(2, complex), 1j * G, 1j * G),
        (np.ones(2), lambda: lx.MatrixLinearOperator(jnp.asarray(G)), G),
        (TREE, lambda: lx.DiagonalLinearOperator(TREE), np.diag([5, 2, 3])),
    ],
)
def test_every_form_is_mixed_in_the_order_of_the_flat_noise(y0, value, matrix):
    diffusion = lambda t, y, args: value() if callable(value) else value
    sde = dsig.SDE(still, diffusion, y0, 0, 1, correlation=C)
    assert sde.noise == "additive"
    rows = [x.reshape(-1, 3) for x in jax.tree.leaves(sde.diffusion(0, sde.y0, None))]
    assert_close(np.concatenate(rows), matrix @ np.linalg.cholesky(C), 1e-5)


@pytest.mark.parametrize(
    ("diffusion", "noise"),
    [
        (lambda t, y, args: jnp.cos(y), "commutative"),
        (lambda t, y, args: jnp.sqrt(jnp.maximum(y, 0)), "commutative"),
        (lambda t, y, args: jnp.outer(y, G[1]), "commutative"),
        (lambda t, y, args: y[::-1], "general"),
    ],
)
def test_the_structure_is_still_read(diffusion, noise):
    assert dsig.SDE(still, diffusion, np.ones(3), 0, 1, correlation=C).noise == noise


def test_the_identity_changes_no_path():
    diffusion = lambda t, y, args: jax.tree.map(jnp.cos, y)
    plain, mixed = (
        ends(dsig.SDE(still, diffusion, TREE, 0, 1, correlation=x), diffrax.Heun())
        for x in (None, np.eye(3, dtype=int))
    )
    assert_close(mixed, plain, 1e-5)


@pytest.mark.parametrize("trace", [lambda f: f, jax.jit], ids=["known", "traced"])
def test_singular_matrices_are_factored(trace, dtype):
    def factor(matrix):
        y0 = np.zeros(len(matrix), dtype)
        sde = dsig.SDE(still, lambda t, y, args: 1.0, y0, 0, 1, correlation=matrix)
        return sde.diffusion(0, sde.y0, None)

    factor = trace(factor)
    twins = np.array([[1, -1, 0.6], [-1, 1, -0.6], [0.6, -0.6, 1]], dtype)
    expected = np.array([[1, 0, 0], [-1, 0, 0], [0.6, 0, 0.8]])
    assert_close(factor(twins), expected, 1e-6)
    # Six assets, estimated from as few as two returns.
    for seed in range(40):
        returns = np.random.default_rng(seed).normal(size=(6, 2 + seed % 5))
        matrix = np.corrcoef(returns).astype(dtype)
        L = np.asarray(factor(matrix), float)
        assert_close(L @ L.T, matrix, 50 * np.finfo(dtype).eps)


def test_the_derivative_in_a_correlation_is_margrabes(backend):
    def value(rho):
        y = ends(basket(rho, 2), paths=2**13, backend=backend)
        return jax.vmap(exchange)(y)

    rhos = jnp.array([-0.5, 0.7])
    slopes = jax.jit(jax.vmap(jax.jacfwd(value)))(rhos)
    assert_mean(slopes.T, margrabe(np.asarray(rhos))[1])
    listed = lambda rho: value([[1, rho], [rho, 1]]).mean()
    assert_close(jax.jit(jax.grad(listed))(0.7), slopes[1].mean(), 1e-5)


@pytest.mark.parametrize(
    "estimate",
    [
        functools.partial(dsig.expectation, paths=2**12, dt=0.25, bias=True),
        pytest.param(functools.partial(dsig.mlmc, rmse=1e-3), marks=pytest.mark.slow),
    ],
    ids=["expectation", "mlmc"],
)
def test_sensitivities(estimate):
    found = estimate(basket(0.4, 2), exchange, key=0, sensitivities=True)
    (value, _, vega), slopes = margrabe(0.4), found.sensitivities
    assert abs(found.estimate - value) < 4 * found.std_error + abs(found.bias)
    error = 4 * slopes.std_error["args"][0] + abs(slopes.bias["args"][0])
    assert abs(slopes.estimate["args"][0] - vega) < error


def test_a_new_correlation_compiles_nothing(traces):
    ends(basket(C))
    before = len(traces)
    for other in (np.eye(3), np.ones((3, 3), int), jnp.asarray(C), C.tolist()):
        ends(basket(other))
    assert len(traces) == before


def geometric(t, y, args):
    return args * y


def test_copies_keep_the_correlation():
    sde = dsig.SDE(still, geometric, np.ones(3), 0, 1, args=1.0, correlation=C)
    copies = (
        pickle.loads(pickle.dumps(sde)),
        sde.without_breaks().with_args(1),
        eqx.tree_at(lambda x: x.drift, sde, lambda t, y, args: -y),
    )
    for copy in map(dsig.SDE.up_to_date, copies):
        assert copy.noise == "commutative"
        assert_close(copy.diffusion(0, copy.y0, copy.args), np.linalg.cholesky(C), 1e-6)


BAD = [
    (np.where(C == 0.2, np.nan, C), "be finite", r"nan at \[1, 2\]"),
    (np.tril(C), "be symmetric", r"0 at \[0, 1\] and 0.6 at \[1, 0\]"),
    (0.04 * C, "have ones on its diagonal", r"0.04 at \[0, 0\]"),
    (1.6 * np.eye(3) - 0.6, "be positive semi-definite", "eigenvalue is -0.2;"),
]


def test_bad_input_is_refused():
    for value, expected, got in [
        *BAD,
        (np.eye(2), "be a 3 by 3 matrix", "one for 2"),
        (0.5, "be a 3 by 3 matrix", "one for 2"),
        (np.ones(3), "be a square matrix", r"shape \(3,\)"),
        (1.5, r"lie in \[-1, 1\]", "1.5"),
    ]:
        with pytest.raises(ValueError, match=f"correlation must {expected}.*{got}"):
            basket(value)
    for value in ("high", True, 1j * C, [[1, 0], [1]], still):
        with pytest.raises(TypeError, match="correlation must be a matrix of real"):
            basket(value)


def test_a_bad_traced_matrix_is_refused():
    run = eqx.filter_jit(lambda matrix: ends(basket(matrix)))
    for matrix, expected, _ in BAD:
        with pytest.raises(Exception, match=f"correlation must {expected}"):
            jax.block_until_ready(run(jnp.asarray(matrix)))
