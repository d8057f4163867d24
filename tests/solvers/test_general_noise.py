"""StrangLogODE and NoAreaMilstein, on a linear system whose noises do not commute."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import diffrax_sig as dsig
from diffrax_sig.baselines import NoAreaMilstein
from diffrax_sig.brownian._views import OneStep

from ..helpers import assert_close, fitted_order, terms_of

pytestmark = pytest.mark.float64

M = np.array([[-0.5, 0.3], [-0.2, 0.1]])
B = np.array([[[0.0, 0.7], [0.0, 0.2]], [[0.1, 0.0], [-0.6, 0.0]]])
Y0 = np.array([1.0, 0.5])


def linear(t0=0, t1=1):
    drift = lambda t, y, args: (M * y[None]).sum(-1)
    diffusion = lambda t, y, args: (B * y[None, None]).sum(-1).T
    return dsig.SDE(drift, diffusion, Y0, t0, t1, "stratonovich")


def exact_noise_flow(t, increment, y, args):
    gW, gH = (jnp.tensordot(w, B, 1) for w in (increment.W, increment.H))
    bracket = lambda U, V: V @ U - U @ V
    field = gW + increment.A[0, 1] * bracket(*B) + bracket(gH, bracket(gH, gW))
    return jax.scipy.linalg.expm(field) @ y


@pytest.mark.slow
def test_strong_orders_backwards_against_a_method_without_areas():
    """The reference reads no area, so a wrong sign of A could not cancel."""
    options = {"steps": [4, 8, 16], "reference": NoAreaMilstein(), "refinement": 512}
    solvers = [dsig.StrangLogODE(), NoAreaMilstein()]
    study = dsig.convergence(linear(1, 0), solvers, key=0, paths=256, **options)
    strang, milstein = study.values()
    assert strang.strong_order == pytest.approx(1, abs=0.15)
    assert milstein.strong_order == pytest.approx(0.55, abs=0.15)


@pytest.mark.slow
def test_strong_order_one_against_a_finer_solve_on_the_same_grid():
    sde = linear()

    @jax.jit
    @jax.vmap
    def solves(key):
        path = dsig.BrownianGrid(0, 1, 1 / 1024, (2,), key, dsig.SpaceSpaceLevyArea)
        terms = terms_of(sde.drift, sde.diffusion, path)
        solve = lambda dt: diffrax.diffeqsolve(
            terms, dsig.StrangLogODE(), 0, 1, dt, sde.y0
        ).ys[0]
        return jax.lax.map(solve, 1 / jnp.array([16.0, 64.0, 1024.0]))

    ys = solves(jax.random.split(jax.random.key(0), 1024))
    errors = np.sqrt(np.mean((ys[:, :2] - ys[:, 2:]) ** 2, axis=(0, 2)))
    assert fitted_order([16, 64], errors) == pytest.approx(1, abs=0.1)


def test_weak_order_two_in_the_second_moments():
    """By quadrature. A is H∧W plus noise, of which only the variance matters."""
    sde, solver = linear(), dsig.StrangLogODE()
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    grid = np.meshgrid(nodes, nodes, *[[-1.0, 1.0]] * 3, indexing="ij")
    w = np.repeat(np.outer(weights, weights).ravel(), 8) / (16 * np.pi)

    @jax.jit
    def matrices(h):
        def matrix(x1, x2, z1, z2, z):
            W, t0 = jnp.sqrt(h) * jnp.stack([x1, x2]), 0 * h
            H = jnp.sqrt(h / 12) * jnp.stack([z1, z2])
            area = H[0] * W[1] - W[0] * H[1] + z * h / 12**0.5
            A = area * jnp.array([[0, 1.0], [-1, 0]])
            x = dsig.SpaceSpaceLevyArea(h, W, H, 0 * W, A)
            terms = sde.terms(OneStep(t0, h, x), solver)
            step = lambda y: solver.step(terms, t0, h, y, None, None, False)[0]
            return jax.vmap(step, out_axes=1)(jnp.eye(2))

        return jax.vmap(matrix)(*map(np.ravel, grid))

    both = lambda X: np.kron(X, np.eye(2)) + np.kron(np.eye(2), X)
    exact = scipy.linalg.expm(both(M) + sum(both(X) @ both(X) for X in B) / 2)
    errors = []
    for steps in (16, 64):
        S = np.asarray(matrices(1 / steps))
        mean = np.einsum("q,qij,qkl->ikjl", w, S, S).reshape(4, 4)
        errors.append(abs(np.linalg.matrix_power(mean, steps) - exact).max())
    assert fitted_order([16, 64], errors) == pytest.approx(2, abs=0.1)


def test_an_exact_flow_agrees_and_one_with_the_wrong_sign_is_reported():
    sde, h = linear(), 1 / 1024
    path = dsig.BrownianGrid(0, 1, h, (2,), 0, dsig.SpaceSpaceLevyArea)
    terms = terms_of(sde.drift, sde.diffusion, path)

    def run(**flow):
        solver = dsig.StrangLogODE(**flow)
        return jax.block_until_ready(jax.jit(one_step, static_argnums=0)(solver))

    def one_step(solver):
        state = solver.init(terms, 0.0, h, sde.y0, None)
        return solver.step(terms, 0.0, h, sde.y0, None, state, False)[0]

    assert_close(run(noise_flow=exact_noise_flow), run(), h * h / 2)

    def transposed(t, x, y, args):
        return exact_noise_flow(t, type(x)(x.dt, x.W, x.H, x.K, x.A.T), y, args)

    with pytest.raises(Exception, match="check the sign"):
        run(noise_flow=transposed)


def test_a_path_without_the_area_is_reported():
    sde = linear()
    terms = terms_of(sde.drift, sde.diffusion, dsig.BrownianGrid(0, 1, 0.5, (2,), 0))
    with pytest.raises(ValueError, match=r"StrangLogODE.*SpaceSpaceLevyArea"):
        diffrax.diffeqsolve(terms, dsig.StrangLogODE(), 0, 1, 0.5, sde.y0)


def test_no_area_milstein_takes_the_step_of_its_formula():
    sde, solver, h, W = linear(), NoAreaMilstein(), 0.25, jnp.array([0.3, -0.8])
    path = OneStep(0.0, h, diffrax.BrownianIncrement(jnp.asarray(h), W))
    terms, G = terms_of(sde.drift, sde.diffusion, path), np.tensordot(W, B, 1)
    y = jax.jit(lambda y: solver.step(terms, 0.0, h, y, None, None, False)[0])(sde.y0)
    assert_close(y, (np.eye(2) + h * M + G + G @ G / 2) @ Y0, 1e-14)
