"""ShiftedRalston, ShiftedEuler and SPaRK."""

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import assert_close, fitted_order, terms_of

pytestmark = pytest.mark.float64

# Its drift and diffusion depend on time, and three noises drive two coupled coordinates.
FORCED = (
    lambda t, y, args: jnp.array([jnp.sin(2 * y[1]) + t, jnp.cos(2 * y[0] + t)]) / 2,
    lambda t, y, args: jnp.array([[1 + t, 0.5, 0], [0, jnp.cos(2 * t), 1]]),
    [0.3, -0.2],
)


@pytest.mark.slow
def test_errors_on_the_oscillator_match_the_published_ratios():
    solvers = {given: dsig.ShiftedRalston(given) for given in ("WH", "WHn", "WHK")}
    solvers |= {"shifted": dsig.ShiftedEuler(), "Euler": diffrax.Euler()}
    study = dsig.convergence(
        dsig.models.oscillator(),
        solvers | {"SRA1": diffrax.SRA1()},
        key=0,
        paths=4096,
        steps=[100],
        reference=diffrax.SRA1(),
        refinement=20,
    )
    error = {name: result.strong_error[0] for name, result in study.items()}
    # Each error has a standard error of about 1.5%.
    for given, ratio in (("WH", 0.53), ("WHn", 0.43), ("WHK", 0.28)):
        assert error[given] / error["SRA1"] == pytest.approx(ratio, rel=0.06)
    assert error["WHn"] == pytest.approx(3.39e-5, rel=0.06)
    assert error["shifted"] / error["Euler"] == pytest.approx(0.30, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(0, 1), (1, 0)], ids=["forwards", "backwards"])
def test_orders_with_time_dependent_additive_noise(ends):
    solvers = [dsig.ShiftedRalston("WHn"), dsig.ShiftedRalston(), dsig.SPaRK()]
    study = dsig.convergence(
        dsig.SDE(*FORCED, *ends),
        [*solvers, dsig.ShiftedEuler()],
        key=1,
        paths=256,
        steps=[32, 64, 128],
        reference=diffrax.SRA1(),
    )
    *high, low = (result.strong_order for result in study.values())
    assert all(1.4 < order < 1.8 for order in high), high
    assert low == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_spark_orders_with_multiplicative_noise():
    scalar = lambda t, y, args: jnp.cos(y) + t
    general = lambda t, y, args: jnp.array([[1, 0], [0, y[0]]])
    drift = lambda t, y, args: -y
    for diffusion, y0, order in ((scalar, 0.5, 1), (general, [0.5, 0], 0.5)):
        sde = dsig.SDE(drift, diffusion, y0, 0, 1, "stratonovich")
        options = {
            "steps": [16, 32, 64],
            "reference": diffrax.Heun(),
            "refinement": 128,
        }
        study = dsig.convergence(sde, dsig.SPaRK(), key=2, paths=512, **options)
        assert study["SPaRK"].strong_order == pytest.approx(order, abs=0.13)


def test_spark_agrees_with_diffrax_forwards():
    diffusion = lambda t, y, args: jnp.array([[y[1], t], [jnp.sin(y[0]), 1]])
    tree = diffrax.VirtualBrownianTree(
        0, 1, 0.1, (2,), jax.random.key(0), diffrax.SpaceTimeLevyArea
    )
    terms, y0 = terms_of(FORCED[0], diffusion, tree), jnp.array([0.3, 1])

    def step(solver):
        state = solver.init(terms, 0.2, 0.5, y0, None)
        return solver.step(terms, 0.2, 0.5, y0, None, state, False)[:2]

    assert_close(step(dsig.SPaRK()), step(diffrax.SPaRK()), 1e-14)


@pytest.mark.parametrize(
    ("solver", "order"),
    [
        (dsig.ShiftedRalston("WHn"), 1.4),
        (dsig.SPaRK(), 1.4),
        (dsig.ShiftedEuler(), 0.9),
    ],
    ids=["ShiftedRalston", "SPaRK", "ShiftedEuler"],
)
def test_a_backward_diffeqsolve_undoes_a_forward_one(solver, order):
    """Each of the 200 coordinates is its own path of dy = (t − y) dt + dW."""
    y0 = jnp.ones(200)

    @jax.jit
    def round_trip(dt):
        path = dsig.BrownianGrid(0, 1, dt, y0.shape, 0, solver.levy_area)
        noise = lambda t, y, args: lx.DiagonalLinearOperator(jnp.ones_like(y))
        terms = terms_of(lambda t, y, args: t - y, noise, path)

        def leg(y, ends):
            step = dt * (ends[1] - ends[0])
            return diffrax.diffeqsolve(terms, solver, *ends, step, y).ys[0], None

        return jax.lax.scan(leg, y0, jnp.array([[0.0, 1.0], [1.0, 0.0]]))[0]

    steps = [16, 64]
    errors = [np.sqrt(np.mean((round_trip(1 / n) - y0) ** 2)) for n in steps]
    assert fitted_order(steps, errors) > order
    assert errors[-1] < 2 * 64**-order


def test_pytree_states_on_a_path_of_diffrax():
    y0 = {"a": jnp.array(0.3), "b": jnp.array([-0.2, 1])}
    key, kind = jax.random.key(0), diffrax.SpaceTimeLevyArea
    path = diffrax.UnsafeBrownianPath(jax.eval_shape(lambda: y0), key, kind)
    drift = lambda t, y, args: {"a": jnp.ones(()), "b": jnp.full(2, y["a"])}
    noise = lambda t, y, args: {"a": 2.0, "b": jnp.zeros((2, 2))}
    terms = terms_of(drift, noise, path)
    y1 = dsig.ShiftedRalston().step(terms, 0.0, 0.5, y0, None, None, False)[0]
    x = path.evaluate(0.0, 0.5, use_levy=True)
    integral = 0.5 * (0.3 + 0.25 + 2 * (x.W["a"] / 2 + x.H["a"]))
    assert_close(y1, {"a": 0.8 + 2 * x.W["a"], "b": y0["b"] + integral}, 1e-14)


def test_ralston_error_estimate_has_its_stated_order():
    path = dsig.BrownianGrid(0, 1, 2**-10, (1000,), 0)
    noise = lambda t, y, args: lx.DiagonalLinearOperator((1 + t) * jnp.ones_like(y))
    terms, solver = (
        terms_of(lambda t, y, args: jnp.sin(y), noise, path),
        dsig.ShiftedRalston(),
    )
    steps = [2**7, 2**10]
    estimates = [
        solver.step(terms, 0, 1 / n, jnp.ones(1000), None, None, False)[1]
        for n in steps
    ]
    order = fitted_order(steps, [np.linalg.norm(x) for x in estimates])
    assert order == pytest.approx(solver.error_order(terms), abs=0.1)


def test_gradient_through_diffeqsolve_matches_a_finite_difference():
    def final(sigma):
        path = dsig.BrownianGrid(0, 1, 0.3, (), 0)
        terms = terms_of(lambda t, y, args: jnp.sin(y), lambda t, y, args: sigma, path)
        return diffrax.diffeqsolve(terms, dsig.ShiftedRalston(), 0, 1, 0.3, 1.0).ys[0]

    both = jax.jit(jax.value_and_grad(final))
    difference = (both(0.7 + 1e-6)[0] - both(0.7 - 1e-6)[0]) / 2e-6
    assert_close(both(0.7)[1], difference, 1e-8)


def test_bad_input_is_explained():
    def start(solver, diffusion, levy_area=diffrax.SpaceTimeLevyArea, pick=lambda x: x):
        path = dsig.BrownianGrid(0, 1, 0.1, (2,), 0, levy_area)
        terms = pick(terms_of(lambda t, y, args: -y, diffusion, path))
        diffrax.diffeqsolve(terms, solver, 0, 1, 0.1, jnp.ones(2))

    identity = lambda t, y, args: jnp.eye(2)
    for solver in (dsig.ShiftedRalston(), dsig.ShiftedEuler()):
        with pytest.raises(ValueError, match=r"depends on the state.*SPaRK"):
            start(solver, lambda t, y, args: jnp.diag(y))
    with pytest.raises(ValueError, match=r"levy_area=diffrax\.SpaceTimeLevyArea"):
        start(dsig.SPaRK(), identity, diffrax.BrownianIncrement)
    with pytest.raises(ValueError, match=r"levy_area=diffrax_sig\.SwingLevyArea"):
        start(dsig.ShiftedRalston("WHn"), identity)
    with pytest.raises(ValueError, match="DiagonalLinearOperator"):
        start(dsig.ShiftedRalston(), lambda t, y, args: jnp.ones(2))
    with pytest.raises(ValueError, match="in that order"):
        start(dsig.SPaRK(), identity, pick=lambda x: diffrax.MultiTerm(*x.terms[::-1]))
    with pytest.raises(ValueError, match='"WH", "WHn", "WHK" or None'):
        dsig.ShiftedRalston("WHN")
