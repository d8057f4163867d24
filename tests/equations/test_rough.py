"""The default is right on rough equations, and a named solver that is not says so."""

import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.equations import choose_solver, needs_previsible_steps
from diffrax_sig.stepping import name_of

from ..helpers import assert_close, assert_mean, fitted_order

slow = pytest.mark.slow
ZERO = lambda t, y, args: 0
root = lambda x: jnp.sqrt(jnp.maximum(x, 0))


def local_volatility(t, y, args):
    knots = jnp.array([80.0, 90, 100, 110, 120])
    return y * jnp.array([0.35, 0.3, 0.25, 0.2, 0.17, 0.15])[jnp.searchsorted(knots, y)]


def birth_and_death():
    diffusion = lambda t, y, args: jnp.array([1, -root(y)])
    return dsig.SDE(lambda t, y, args: 1 - y, diffusion, 1, 0, 5)


def final(sde, solver=None, paths=20_000, **steps):
    run = dsig.simulate(sde, solver, key=0, paths=paths, **(steps or {"dt": 0.01}))
    return np.asarray(run.ys[:, 0], np.float64)


@slow
def test_birth_and_death():
    ys = final(birth_and_death())
    assert_mean(ys, 1)
    # Var y = (1 + E max(y, 0))/2 in equilibrium.
    assert_mean((ys - 1) ** 2 - (1 + np.maximum(ys, 0)) / 2, 0)
    assert ys.var() == pytest.approx(1.04, abs=0.05)


@slow
def test_a_double_bracket_throws_no_path_far_from_a_root():
    with pytest.warns(RuntimeWarning, match="a root"):
        ys = final(birth_and_death(), dsig.StrangLogODE())
    assert ys.var() == pytest.approx(1.04, abs=0.06) and abs(ys).max() < 12


@slow
def test_wright_fisher():
    noise = lambda t, y, args: root(y * (1 - y))
    ys = final(dsig.SDE(lambda t, y, args: 0.3 - 0.4 * y, noise, 0.75, 0, 10))
    assert_mean(ys, 0.75)
    assert_mean(ys * (1 - ys), 1 / 12)


@slow
@pytest.mark.parametrize("spelling", [root, lambda y: jnp.clip(y, 1e-12) ** 0.5])
def test_a_root_that_paths_are_driven_into(spelling):
    noise = lambda t, y, args: 0.8 * spelling(y)
    ys = final(dsig.SDE(lambda t, y, args: 0.04 - y, noise, 0.04, 0, 1), paths=100_000)
    assert_mean(ys, 0.04)
    assert_mean((ys - 0.04) ** 2, 0.01107)


def test_tabulated_volatility():
    ys = final(dsig.SDE(ZERO, local_volatility, 100, 0, 1))
    assert_mean(ys, 100)
    assert_mean(np.maximum(ys - 100, 0), 8.877)


@slow
def test_tabulated_volatility_with_adaptive_steps_and_in_mlmc():
    sde = dsig.SDE(ZERO, local_volatility, 100, 0, 1)
    assert_mean(final(sde, paths=8192, rtol=3e-3), 100)
    call = dsig.mlmc(sde, lambda y: jnp.maximum(y - 100, 0), key=0, rmse=0.05)
    assert call.estimate == pytest.approx(8.877, abs=0.15)


SMOOTH = [
    lambda x: x / 2,
    jnp.cos,
    jax.nn.softplus,
    lambda x: jnp.sqrt(1 + x * x) / 2,
    jax.nn.elu,
    lambda x: jnp.interp(x, jnp.arange(3.0), jnp.array([1, 0.2, 0.6])),
]
ROUGH = [
    lambda x: root(x - 0.3),
    lambda x: abs(x) ** 0.3,
    lambda x: jnp.where(x > 0.6, 1.0, 0.3),
    lambda x: jnp.floor(2 * jnp.tanh(x)) / 2 + 0.3,
    lambda x: 1 + jnp.sign(x - 0.5) / 2,
    lambda x: jax.lax.stop_gradient(jnp.sin(x)),
    lambda x: jax.lax.cond(x < 0.4, jnp.cos, jnp.sin, x),
]


def random_entry(rng, pieces):
    """A piece, or a sum, product or composition of two."""
    f, g = pieces[rng.integers(len(pieces))], SMOOTH[rng.integers(len(SMOOTH))]
    forms = (
        f,
        lambda x: (f(x) + g(x)) / 2,
        lambda x: f(x) * jnp.tanh(g(x)),
        lambda x: g(f(x)),
    )
    return forms[rng.integers(len(forms))]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=slow) for k in range(1, 16))]
)
def test_a_linear_drift_has_its_mean_under_any_diffusion(seed):
    """Even seeds have no drift, so that the solution is a martingale."""
    rng = np.random.default_rng(seed)
    d, m = rng.integers(1, 4), rng.integers(0, 3)
    pieces = SMOOTH if seed % 7 == 6 else SMOOTH + ROUGH * 2
    entries = [[random_entry(rng, pieces) for _ in range(m or 1)] for _ in range(d)]
    reads = rng.integers(d, size=(d, m)) if m else np.arange(d)[:, None]

    def diffusion(t, y, args):
        rows = zip(entries, reads, strict=True)
        g = jnp.array([[f(y[k]) for f, k in zip(*row, strict=True)] for row in rows])
        return (g if m else g[:, 0]) * jnp.where(t < 0.5, 0.8, 0.5)

    rate, level = (seed % 2) * rng.uniform(0.5, 2, d), rng.uniform(0, 1, d)
    y0, args = rng.uniform(0.3, 0.7, d), (np.float32(rate), np.float32(level))
    sde = dsig.SDE(lambda t, y, a: a[0] * (a[1] - y), diffusion, y0, 0, 1, args=args)
    assert not (pieces is SMOOTH and sde.reading.diffusion.rough)
    assert_mean(final(sde, paths=8192, dt=1 / 64), level + (y0 - level) * np.exp(-rate))


@pytest.mark.parametrize(
    ("diffusion", "calculus", "fixed", "adaptive"),
    [
        (lambda t, y, args: root(y), "ito", "SRIW1", "SRIW1"),
        (lambda t, y, args: jax.lax.stop_gradient(y), "ito", "SRIW1", "SRIW1"),
        (local_volatility, "ito", "Platen", "Platen"),
        (lambda t, y, args: root(y[::-1]), "ito", "Platen", "Platen"),
        (
            lambda t, y, args: root(y),
            "stratonovich",
            "HighOrderStrang",
            "HighOrderStrang",
        ),
        (lambda t, y, args: root(y[::-1]), "stratonovich", "SPaRK", "SPaRK"),
        (
            lambda t, y, args: jax.nn.relu(y),
            "ito",
            "HighOrderStrang",
            "HighOrderStrang",
        ),
        (
            lambda t, y, args: root(t) + jnp.floor(t),
            "ito",
            "ShiftedRalston",
            "ShiftedRalston",
        ),
    ],
)
def test_the_default_takes_no_rough_derivative(diffusion, calculus, fixed, adaptive):
    sde = dsig.SDE(lambda t, y, args: jnp.sign(y), diffusion, [1, 2], 0, 1, calculus)
    with warnings.catch_warnings(action="error"):
        solvers = [choose_solver(sde, None, adaptive=x) for x in (False, True)]
    assert list(map(name_of, solvers)) == [fixed, adaptive]
    assert needs_previsible_steps(sde, solvers[1]) == (adaptive in ("SRIW1", "Platen"))


@pytest.mark.parametrize(
    ("calculus", "solver", "message"),
    [
        ("ito", dsig.SPaRK(), "SPaRK converts the drift.*a root.*SRIW1"),
        ("stratonovich", diffrax.Euler(), "converts the drift.*HighOrderStrang"),
        ("stratonovich", dsig.StrangLogODE(), "differentiates the diffusion"),
        ("ito", diffrax.ItoMilstein(), "differentiates the diffusion"),
    ],
)
def test_a_named_solver_warns_whatever_the_parameters(calculus, solver, message):
    def choose(sigma):
        noise = lambda t, y, sigma: sigma * root(y)
        choose_solver(
            dsig.SDE(ZERO, noise, 1, 0, 1, calculus, sigma), solver, adaptive=False
        )

    with pytest.warns(RuntimeWarning, match=message) as caught:
        jax.eval_shape(choose, 0.1)
    assert caught[0].filename == __file__


def test_only_a_solver_that_differentiates_the_drift_minds_its_jumps():
    sde = dsig.SDE(lambda t, y, args: -jnp.sign(y), lambda t, y, args: 1, 1, 0, 1)
    with pytest.warns(
        RuntimeWarning, match="differentiates the drift, which has a jump"
    ):
        choose_solver(sde, dsig.LogODE(), adaptive=False)
    with warnings.catch_warnings(action="error"):
        choose_solver(sde, dsig.SPaRK(), adaptive=False)


@slow
def test_a_steep_ramp_that_is_written_out_keeps_a_martingale():
    sde = dsig.SDE(
        ZERO, lambda t, y, args: 0.3 + 1 / (1 + jnp.exp(-100 * y)), 0, 0, 0.04
    )
    assert_mean(dsig.simulate(sde, key=0, paths=20_000, dt=0.01).ys, 0)


def test_costly_fields_are_not_converted():
    def network(t, y, args):
        return jnp.tanh(args[1] @ jax.nn.softplus(args[0] @ y))

    def default(size, calculus):
        args = np.ones((64, size), np.float32), np.ones((size, 64), np.float32)
        sde = dsig.SDE(network, network, np.ones(size), 0, 1, calculus, args)
        return name_of(sde.default_solver(adaptive=False))

    assert [default(size, "ito") for size in (16, 3)] == ["SplitEuler", "Platen"]
    assert default(3, "stratonovich") == "SPaRK"


def test_a_basket_commutes_undeclared_also_with_traced_parameters():
    def build(L):
        sde = dsig.SDE(ZERO, lambda t, y, L: jnp.diag(y) @ L, np.ones(5), 0, 1, args=L)
        assert name_of(choose_solver(sde, None, adaptive=False)) == "HighOrderStrang"
        return sde.args.sum()

    L = np.tril(np.ones((5, 5), np.float32))
    build(L), jax.eval_shape(build, L), jax.eval_shape(jax.grad(build), L)


def test_print_tells_what_was_found():
    drift = lambda t, y, args: jnp.where(t < args, 1, 0.0) - y
    sde = dsig.SDE(
        drift, lambda t, y, _: root(y), [1, 2], 0, 2, args=0.3, breaks=[5, 1, 0]
    )
    assert str(sde).splitlines() == [
        "SDE in 2 coordinates, from t = 0 to 2",
        "  calculus: Itô",
        "  noise: diagonal, 2 Brownian motions",
        "  drift: smooth in y; a jump in t",
        "  diffusion: a kink and a root in y",
        "  breaks: t = 1",
        "  jumps: t = 0.3",
        "  solver: SRIW1",
    ]


def test_new_breaks_and_times_of_jumps_do_not_recompile():
    drift = lambda t, y, start: jnp.where(t < start, 1, 0.0)
    made = lambda start, breaks: dsig.SDE(
        drift, ZERO, 0, 1, 0, args=start, breaks=breaks
    )
    a, b = made(0.25, [0.5, 0.1]), made(0.75, 0.3)
    assert [list(x.breaks) for x in (a, b)] == [[0.1, 0.5], [0.3]]
    assert [list(x.jump_times()) for x in (a, b)] == [[0.25], [0.75]]
    static = lambda sde: eqx.filter(sde.without_breaks(), eqx.is_array, inverse=True)
    assert eqx.tree_equal(static(a), static(b))
    jax.eval_shape(lambda: np.testing.assert_equal(made(0.4, None).jump_times(), [0.4]))


WINDOWS = [lambda t: (t >= 0.3) & (t < 0.7), lambda t: (t > 0.3) & (t <= 0.7)]


@pytest.mark.parametrize(
    ("solver", "window", "ends"),
    [
        (None, WINDOWS[0], (0, 1)),
        pytest.param(None, WINDOWS[1], (1, 0), marks=slow),
        pytest.param(diffrax.Euler(), WINDOWS[1], (0, 1), marks=slow),
        pytest.param(diffrax.SRA1(), WINDOWS[0], (0, 1), marks=slow),
        pytest.param(diffrax.ReversibleHeun(), WINDOWS[0], (0, 1), marks=slow),
    ],
)
def test_a_jump_on_the_end_of_a_step_is_read_from_inside(solver, window, ends):
    on = lambda t: jnp.where(window(t), 1, 0.0)
    fields = (lambda t, y, args, k=k: on(t) * jnp.eye(2)[k] for k in (0, 1))
    ts = [0.3, 0.7, 1] if ends[1] else [0.7, 0.3, 0]
    ys = dsig.simulate(
        dsig.SDE(*fields, [0, 0], *ends), solver, key=0, paths=4096, dt=0.1, ts=ts
    ).ys
    assert_close([ys[:, 0], ys[:, 2]], [0, ys[:, 1]], 1e-6)
    assert_close(ys[:, 2, 0], 0.4 * (ends[1] - ends[0]), 1e-6)
    assert_mean(ys[:, 2, 1] ** 2, 0.4)


@slow
@pytest.mark.float64
@pytest.mark.parametrize("solver", [dsig.SRIW1(), dsig.LogODE()], ids=name_of)
def test_jumps_on_the_ends_of_steps_keep_the_order_in_diffeqsolve(solver):
    """400 paths of a geometric Brownian motion whose volatility jumps at t = 1/2."""
    sigma = lambda t: jnp.where(t < 0.5, 0.2, 0.8)
    sde = dsig.SDE(ZERO, lambda t, y, args: sigma(t) * y, np.ones(400), 0, 1)
    path = dsig.BrownianGrid(0, 1, 1 / 64, (400,), 0)
    exact = np.exp(0.2 * path.evaluate(0, 0.5) + 0.8 * path.evaluate(0.5, 1) - 0.17)
    solve = lambda n: diffrax.diffeqsolve(
        sde.terms(path, solver), solver, 0, 1, jnp.asarray(1 / n), sde.y0
    ).ys[0]
    errors = [np.sqrt(np.mean((solve(n) - exact) ** 2)) for n in (16, 64)]
    assert fitted_order([16, 64], errors) > 1.35
