import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import assert_close, assert_mean

ZERO = lambda t, y, args: jax.tree.map(jnp.zeros_like, y)


@pytest.mark.parametrize(
    ("diffusion", "noise"),
    [
        (lambda t, y, args: 2, "additive"),
        (jax.jit(lambda t, y, args: t * jnp.ones_like(y)), "additive"),
        (lambda t, y, args: lx.MatrixLinearOperator(jnp.ones((2, 3))), "additive"),
        (lambda t, y, args: y[::-1, None], "scalar"),
        (lambda t, y, args: jnp.where(y > 0, jax.nn.softplus(y), t), "diagonal"),
        (lambda t, y, args: jnp.array([2 * y[0], jnp.sin(y[1])]), "diagonal"),
        (lambda t, y, args: lx.DiagonalLinearOperator(y**2), "diagonal"),
        (lambda t, y, args: y[::-1], "general"),
        (lambda t, y, args: y * y[0], "general"),
        (lambda t, y, args: y - y.mean(), "general"),
        (lambda t, y, args: y[0], "general"),
        (lambda t, y, args: jnp.outer(y, y), "commutative"),
    ],
)
def test_the_structure_of_the_noise_is_proved_not_assumed(diffusion, noise):
    assert dsig.SDE(ZERO, diffusion, [1, 2], 0, 1).noise == noise


@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, y, args: jnp.sin(y),
        lambda t, y, args: y * jnp.roll(y, 1),
        lambda t, y, args: jnp.outer(jnp.cos(y), y[::-1]),
    ],
    ids=["diagonal", "coupled", "matrix"],
)
def test_drift_conversion_matches_the_full_jacobian(diffusion, size):
    y = np.linspace(0.3, 1, size, dtype=np.float32)
    matrix = lambda y: (lambda g: jnp.diag(g) if g.ndim == 1 else g)(
        diffusion(0, y, None)
    )
    correction = (
        np.einsum("ijk,kj->i", jax.jit(jax.jacfwd(matrix))(y), jax.jit(matrix)(y)) / 2
    )
    sde = dsig.SDE(ZERO, diffusion, y, 0, 1)
    drift = sde.terms(dsig.BrownianGrid(0, 1, 1, (size,), 0), diffrax.Heun()).terms[0]
    assert_close(jax.jit(lambda y: drift.vf(0.0, y, None))(y), -correction, 1e-5)


@pytest.mark.parametrize(
    ("calculus", "solver", "ends", "mean"),
    [
        ("ito", diffrax.Heun(), (0, 1), 1),
        ("ito", diffrax.StratonovichMilstein(), (1, 0), 1),
        ("stratonovich", diffrax.Euler(), (0, 1), np.exp(0.5)),
        ("stratonovich", diffrax.ItoMilstein(), (1, 0), np.exp(0.5)),
    ],
)
def test_the_declared_calculus_holds_under_every_solver(calculus, solver, ends, mean):
    sde = dsig.SDE(ZERO, lambda t, y, args: y, [1, 1], *ends, calculus)
    assert_mean(dsig.simulate(sde, solver, key=0, paths=8192, dt=0.01).ys, mean)


def test_a_square_root_clipped_at_zero_has_a_mean_and_a_gradient():
    diffusion = lambda t, y, args: jnp.sqrt(jnp.maximum(y, 0)) / 2

    def final(level):
        sde = dsig.SDE(lambda t, y, level: level - y, diffusion, -0.1, 0, 1, args=level)
        ys = dsig.simulate(sde, dsig.SPaRK(), key=0, paths=2048, dt=0.002).ys
        return ys.mean(), ys

    gradient, ys = jax.jit(jax.grad(final, has_aux=True))(1.0)
    assert_mean(ys, 1 - 1.1 * np.exp(-1))
    assert_close(gradient, 1 - np.exp(-1), 0.03)


def test_a_diffusion_given_as_a_linear_function():
    def diffusion(t, y, args):
        return lx.FunctionLinearOperator(
            lambda w: y * w, jax.ShapeDtypeStruct((), y.dtype)
        )

    run = lambda g: (
        dsig.simulate(dsig.SDE(ZERO, g, [1, 2], 0, 1), key=0, paths=4, dt=1).ys
    )
    assert_close(run(diffusion), run(lambda t, y, args: y[:, None]), 1e-5)


def test_a_pytree_state_with_shared_or_separate_noise():
    y0 = {"a": 0, "b": np.zeros(2)}
    separate = lambda t, y, args: {"a": 1, "b": jnp.ones(2)}
    shared = lambda t, y, args: {"a": jnp.ones(1), "b": jnp.ones((2, 1))}
    for diffusion, covariance in ((separate, np.eye(3)), (shared, np.ones((3, 3)))):
        ys = dsig.simulate(
            dsig.SDE(ZERO, diffusion, y0, 0, 1), key=0, paths=4096, dt=1
        ).ys
        x = np.column_stack([ys["a"][:, 0], ys["b"][:, 0]])
        assert_mean(x[:, :, None] * x[:, None, :], covariance)


def test_bad_input_is_explained():
    one = lambda t, y, args: 1.0
    with pytest.raises(ValueError, match=r"shape \(2,\).*returned \(3,\)"):
        dsig.SDE(ZERO, lambda t, y, args: jnp.ones(3), [0, 0], 0, 1)
    with pytest.raises(ValueError, match=r"drift must return.*\(2, 2\)"):
        dsig.SDE(lambda t, y, args: jnp.eye(2), one, [0, 0], 0, 1)
    with pytest.raises(KeyError, match="rate"):
        dsig.SDE(lambda t, y, args: args["rate"], one, 0, 0, 1, args={})
    with pytest.raises(TypeError, match="function of"):
        dsig.SDE(ZERO, 1.0, 0, 0, 1)
    with pytest.raises(ValueError, match="distinct"):
        dsig.SDE(ZERO, one, 0, 1, 1)
    with pytest.raises(ValueError, match="y0 must be finite"):
        dsig.SDE(ZERO, one, np.nan, 0, 1)
    with pytest.raises(TypeError, match="must return real numbers"):
        dsig.SDE(lambda t, y, args: jax.lax.complex(y, y), one, 0, 0, 1)
    with pytest.raises(ValueError, match="it is empty"):
        dsig.SDE(ZERO, one, [], 0, 1)
    with pytest.raises(ValueError, match='"ito" or "stratonovich"'):
        dsig.SDE(ZERO, one, 0, 0, 1, "Itô")


def test_a_global_that_has_changed_is_not_taken_from_compiled_code():
    settings = {}
    drift, still = lambda t, y, args: settings["rate"], lambda t, y, args: 0
    for settings["rate"] in (1.0, 2.0, np.array([3, 3.0]), np.array([4, 4.0])):
        run = dsig.simulate(dsig.SDE(drift, still, [0, 0], 0, 1), key=0, paths=1, dt=1)
        assert_close(run.ys[0, 0], settings["rate"], 1e-6)


def test_terms_are_in_true_time_and_a_list_may_hold_arrays():
    sde = dsig.SDE(lambda t, y, args: t - y, ZERO, [jnp.ones(()), 2], 1, 0)
    drift = sde.terms(dsig.BrownianGrid(0, 1, 1, (2,), 0), diffrax.Heun()).terms[0]
    assert_close(drift.vf(0.5, sde.y0, None), np.array([-0.5, -1.5]), 1e-6)
