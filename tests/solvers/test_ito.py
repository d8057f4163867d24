"""SRIW1, Platen and SplitEuler, and every solver's record of its stability."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.brownian import OneStep
from diffrax_sig.stepping import name_of, traits_of

from ..helpers import fitted_order, terms_of

pytestmark = pytest.mark.float64

SCALAR = (
    lambda t, y, args: jnp.array([jnp.sin(y[1]) + t, -y[0] * y[1] / 2]),
    lambda t, y, args: jnp.array([[jnp.cos(y[1] + t)], [y[0]]]) / 2,
)
DIAGONAL = (SCALAR[0], lambda t, y, args: (1 + t) * jnp.cos(y) / 2)
GENERAL = (SCALAR[0], lambda t, y, args: jnp.array([[1, jnp.sin(y[1])], [t, y[0]]]) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "ends", "orders"),
    [
        (DIAGONAL, (0, 1), {"SRIW1": 1.5, "Platen": 1, "SplitEuler": 0.5}),
        (SCALAR, (1, 0), {"SRIW1": 1.5, "Platen": 1}),
        (GENERAL, (0, 1), {"Platen": 0.5, "SplitEuler": 0.5}),
    ],
)
def test_strong_orders(fields, ends, orders):
    sde = dsig.SDE(*fields, [0.3, -0.2], *ends)
    reference = dsig.SPaRK() if fields is GENERAL else dsig.HighOrderStrang()
    solvers = [getattr(dsig, name)() for name in orders]
    options = {"key": 0, "paths": 256, "steps": [32, 64, 128], "reference": reference}
    study = dsig.convergence(sde, solvers, **options)
    fitted = {name: result.strong_order for name, result in study.items()}
    assert fitted == pytest.approx(orders, abs=0.15)


def one_step(solver, sde, h, W, H):
    t0, t1 = jnp.zeros(()), jnp.asarray(h)
    path = OneStep(t0, t1, diffrax.SpaceTimeLevyArea(dt=t1, W=W, H=H))
    return solver.step(sde.terms(path, solver), t0, t1, sde.y0, None, None, False)[0]


def moments_after(solver, sde, test, steps):
    """E test(y) after one step of each length, by Gauss-Hermite quadrature."""
    m = sde.noise_shape.shape[0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    index = np.indices([6] * 2 * m).reshape(2 * m, -1).T
    weights = (weights / weights.sum())[index].prod(axis=1)
    at = lambda h, z: test(
        one_step(solver, sde, h, h**0.5 * z[:m], (h / 12) ** 0.5 * z[m:])
    )
    values = jax.jit(jax.vmap(jax.vmap(at, (None, 0)), (0, None)))(steps, nodes[index])
    return np.einsum("hn...,n->h...", values, weights)


@pytest.mark.parametrize(
    ("solver", "fields", "order"),
    [
        (dsig.Platen(), GENERAL, 2),
        pytest.param(dsig.Platen(), DIAGONAL, 2, marks=pytest.mark.slow),
        pytest.param(dsig.SRIW1(), DIAGONAL, 2, marks=pytest.mark.slow),
        pytest.param(dsig.SRIW1(), SCALAR, 2, marks=pytest.mark.slow),
        pytest.param(dsig.SplitEuler(), GENERAL, 1, marks=pytest.mark.slow),
        pytest.param(
            dsig.SplitEuler(),
            (SCALAR[0], lambda t, y, a: 1 + t),
            2,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_weak_orders_against_the_generator(solver, fields, order):
    """One step must match φ + h Lφ + h² L²φ/2, for the equation's generator L."""
    drift, diffusion = fields
    test = lambda y: jnp.sin(y[0] + 2 * y[1]) + y[0] ** 2 * y[1]

    def generator(phi):
        def value(z):
            g = diffusion(z[0], z[1:], None)
            g = g if jnp.ndim(g) == 2 else jnp.diag(g * jnp.ones(2))
            slope, bend = jax.grad(phi)(z), jax.hessian(phi)(z)[1:, 1:]
            return (
                slope[0]
                + slope[1:] @ drift(z[0], z[1:], None)
                + jnp.sum(g @ g.T * bend) / 2
            )

        return value

    sde, h = dsig.SDE(*fields, [0.3, -0.2], 0, 1), 2.0 ** -np.array([8, 10])
    phi = lambda z: test(z[1:])
    series = jax.jit(
        lambda z: (phi(z), generator(phi)(z), generator(generator(phi))(z))
    )
    a, b, c = series(np.array([0, 0.3, -0.2]))
    errors = np.abs(moments_after(solver, sde, test, h) - (a + h * b + h * h * c / 2))
    assert fitted_order(1 / h, errors) > order + 0.9


@pytest.mark.parametrize("solver", [dsig.SRIW1(), dsig.Platen()], ids=name_of)
def test_the_noise_terms_have_mean_zero_whatever_the_diffusion(solver):
    rough = lambda t, y, args: jnp.sign(y - 0.4) + jnp.sqrt(abs(y))
    sde = dsig.SDE(lambda t, y, args: 0, rough, [0.3], 0, 1)
    mean = moments_after(solver, sde, lambda y: y, np.array([0.01, 1]))
    np.testing.assert_allclose(mean, 0.3, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [dsig.SRIW1(), dsig.Platen(), dsig.SplitEuler()], ids=name_of
)
def test_they_are_drop_in_solvers_on_a_path_of_diffrax(solver):
    """Geometric Brownian motion has a closed form."""
    key, kind = jax.random.key(0), diffrax.SpaceTimeLevyArea
    tree = diffrax.VirtualBrownianTree(0, 1, 2**-10, (), key, kind)
    terms = terms_of(lambda t, y, args: y, lambda t, y, args: y / 2, tree)
    y1 = diffrax.diffeqsolve(terms, solver, 0, 1, 2**-8, 1.0).ys[0]
    tolerance = {"SRIW1": 1e-4, "Platen": 2e-3, "SplitEuler": 3e-2}[name_of(solver)]
    assert y1 == pytest.approx(np.exp(7 / 8 + tree.evaluate(0, 1) / 2), rel=tolerance)


def test_sriw1_refuses_noise_that_is_not_diagonal():
    terms = terms_of(*GENERAL, dsig.BrownianGrid(0, 1, 1, (2,), 0))
    with pytest.raises(ValueError, match=r"diffrax_sig\.Platen"):
        dsig.SRIW1().init(terms, 0.0, 1.0, jnp.ones(2), None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        *(dsig.ShiftedEuler(), dsig.ShiftedRalston(), dsig.HighOrderSplitting()),
        *(dsig.HighOrderStrang(), dsig.LogODE(), dsig.SPaRK(), dsig.StrangLogODE()),
        *(dsig.SRIW1(), dsig.Platen(), dsig.SplitEuler()),
        *(diffrax.Heun(), diffrax.ShARK(), diffrax.SPaRK(), diffrax.Tsit5()),
    ],
    ids=name_of,
)
def test_the_record_gives_the_limit_of_stability(solver):
    traits = traits_of(solver)
    rates = traits.stability * np.r_[np.linspace(0.01, 1, 50), 1.03]
    sde = dsig.SDE(
        lambda t, y, args: -rates * y, lambda t, y, args: 0, np.ones(51), 0, 1
    )
    terms = sde.terms(dsig.BrownianGrid(0, 1, 1, (51,), 0, traits.levy_area), solver)
    growth = np.abs(diffrax.diffeqsolve(terms, solver, 0, 1, 1, sde.y0).ys[0])
    assert growth[:-1].max() <= 1 + 1e-12 < growth[-1]
