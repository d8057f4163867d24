"""LogODE, and what it shares with HighOrderStrang."""

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import assert_close, fitted_order, terms_of

pytestmark = pytest.mark.float64

BOTH = [dsig.LogODE(), dsig.HighOrderStrang()]
SEASONAL = (
    lambda t, y, args: jnp.sin(3 * t) - y,
    lambda t, y, args: (1 + t) * jnp.sqrt(1 + y * y) / 3,
)


def spiral_drift(t, y, args):
    u, v, w = y
    return jnp.stack([jnp.sin(w) - u, jnp.cos(u) - v, jnp.tanh(u + v) - w])


def spiral_diffusion(t, y, args):
    u, v, w = y
    return jnp.array([[-v, u, 0], [u, v, 0], [0, 0, jnp.sqrt(1 + w * w)]]) / 2


def one_step(solver, terms, y0, t0=0.0, t1=0.5):
    state = solver.init(terms, t0, t1, y0, None)
    return solver.step(terms, t0, t1, y0, None, state, False)[:2]


@pytest.mark.parametrize("given", ["WH", "WHn", "WHK"])
def test_a_step_is_the_conditional_mean_of_the_integrals_of_products(given):
    """The first row of the state is W, and the others are ∫W⊗W dt."""
    m, h = 6, 0.5
    path = dsig.BrownianGrid(0, h, h, (m,), 3, dsig.SwingLevyArea)
    drift = lambda t, y, args: jnp.outer(jnp.append(0.0, y[0]), y[0])
    diffusion = lambda t, y, args: jnp.zeros((m + 1, m, m)).at[0].set(jnp.eye(m))
    terms, y0 = terms_of(drift, diffusion, path), jnp.zeros((m + 1, m))

    @jax.jit
    def run():
        end, _ = one_step(dsig.LogODE(given), terms, y0)
        return end, path.evaluate(0.0, h, use_levy=True)

    end, x = run()
    W, H, K, n = map(np.asarray, (x.W, x.H, x.K, x.swing))
    sym, eye = (lambda a, b: (np.outer(a, b) + np.outer(b, a)) / 2), np.eye(m)
    L = 3 / 5 * h * sym(H, H)
    if given == "WHK":
        L += h * (60 / 7 * sym(K, K) - sym(W, K)) + 3 * h * h / 140 * eye
    else:
        L += h * h / 30 * eye
    if given == "WHn":
        L -= h**1.5 * sym(W, n) / (8 * np.sqrt(6 * np.pi))
        L += h * h * (sym(n, n) - eye) / (40 * np.pi)
    integrals = h * sym(W, W) / 3 + h * sym(W, H) + 2 * L
    assert_close(end, np.vstack([W, integrals]), 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sde",
    [
        lambda: dsig.SDE(*SEASONAL, 0.5, 0, 1),
        lambda: dsig.SDE(
            spiral_drift, spiral_diffusion, [1, 0, 0.5], 0, 1, "stratonovich"
        ),
    ],
    ids=["time-dependent", "three noises"],
)
def test_strong_order(sde):
    options = {"steps": [16, 32, 64], "reference": diffrax.SlowRK(), "refinement": 32}
    log_ode, strang = dsig.convergence(
        sde(), BOTH, key=0, paths=256, **options
    ).values()
    # At these steps, the errors of order h² still add to the slope.
    assert 1.4 < log_ode.strong_order < 2 and 1.4 < strang.strong_order < 2
    assert log_ode.strong_error[-1] < strang.strong_error[-1]


@pytest.mark.slow
def test_the_off_diagonal_area_gains_over_shifted_ralston():
    """y3 = ∫W1 W2 dt, whose least mean square error a step is 4 E Var(L12 | WHK)."""
    drift = lambda t, y, args: jnp.array([0, 0, y[0] * y[1]])
    sde = dsig.SDE(drift, lambda t, y, args: jnp.eye(3, 2), [0, 0, 0], 0, 1)
    solvers = [dsig.LogODE(), dsig.ShiftedRalston()]
    options = {"steps": [8], "reference": diffrax.SRA1(), "refinement": 64}
    ours, ralston = dsig.convergence(
        sde, solvers, key=1, paths=2048, **options
    ).values()
    least = 4 * (11 / 176400 + 2 / 12 / 2800 + 2 / 720 / 196)
    assert ours.strong_error[0] == pytest.approx(np.sqrt(least / 8**3), rel=0.06)
    assert ralston.strong_error[0] > 3 * ours.strong_error[0]


def test_separable_coordinates_take_the_same_step_as_a_matrix_would():
    y0 = jnp.array([0.5, -1.0])
    path = dsig.BrownianGrid(0, 1, 0.5, (2,), 0)
    drift, diagonal = SEASONAL

    def step(form):
        diffusion = lambda t, y, args: form(diagonal(t, y, args))
        terms = terms_of(drift, diffusion, path)
        return jax.jit(lambda y: one_step(dsig.LogODE(), terms, y))(y0)

    assert_close(step(lx.DiagonalLinearOperator), step(jnp.diag), 1e-14)


@pytest.mark.parametrize("solver", BOTH, ids=["LogODE", "HighOrderStrang"])
def test_separable_noise_needs_no_loop_and_no_matrix(solver):
    m = 10_007
    path = dsig.BrownianGrid(0, 1, 0.5, (m,), 0)
    diffusion = lambda t, y, args: lx.DiagonalLinearOperator(SEASONAL[1](t, y, args))
    terms = terms_of(SEASONAL[0], diffusion, path)
    text = str(jax.make_jaxpr(lambda y: one_step(solver, terms, y))(jnp.ones(m)))
    assert f"[{m}]" in text
    assert f"{m},{m}" not in text and f"length={m}" not in text


@pytest.mark.parametrize("solver", BOTH, ids=["LogODE", "HighOrderStrang"])
def test_a_backward_diffeqsolve_undoes_a_forward_one_and_the_estimate_scales(solver):
    """Each of the 200 coordinates is a path of its own."""
    y0 = jnp.full(200, 0.5)
    diffusion = lambda t, y, args: lx.DiagonalLinearOperator(SEASONAL[1](t, y, args))

    @jax.jit
    def run(dt):
        terms = terms_of(SEASONAL[0], diffusion, dsig.BrownianGrid(0, 1, dt, (200,), 0))

        def leg(y, ends):
            step = dt * (ends[1] - ends[0])
            return diffrax.diffeqsolve(terms, solver, *ends, step, y).ys[0], None

        back = jax.lax.scan(leg, y0, jnp.array([[0.0, 1.0], [1.0, 0.0]]))[0]
        estimate = one_step(solver, terms, y0, 0.0, dt)[1]
        return jnp.sqrt(jnp.mean(jnp.stack([back - y0, estimate]) ** 2, axis=1))

    steps = [32, 512]
    gaps, estimates = np.transpose([run(1 / n) for n in steps])
    assert fitted_order(steps, gaps) > 1.4 and gaps[-1] < 1e-4
    assert fitted_order(steps, estimates) == pytest.approx(
        solver.error_order(None), abs=0.15
    )


def attempt(solver, diffusion, levy_area=diffrax.SpaceTimeLevyArea):
    path = dsig.BrownianGrid(0, 1, 0.5, (2,), 0, levy_area)
    terms = terms_of(lambda t, y, args: -y, diffusion, path)
    return lambda: one_step(solver, terms, jnp.ones(2))


def test_a_field_without_derivatives_is_reported_with_the_way_out():
    def opaque(t, y, args):
        return jax.pure_callback(np.diag, jax.ShapeDtypeStruct((2, 2), y.dtype), y)

    with pytest.raises(TypeError, match=r"differentiates the drift.*HighOrderStrang"):
        jax.eval_shape(attempt(dsig.LogODE(), opaque))
    assert jax.eval_shape(attempt(dsig.HighOrderStrang(), opaque))[0].shape == (2,)


def test_a_path_that_lacks_what_given_needs_is_reported():
    diagonal = lambda t, y, args: jnp.diag(y)
    with pytest.raises(ValueError, match="SwingLevyArea"):
        jax.eval_shape(attempt(dsig.LogODE("WHn"), diagonal))
    with pytest.raises(ValueError, match="SpaceTimeLevyArea"):
        jax.eval_shape(attempt(BOTH[1], diagonal, diffrax.BrownianIncrement))
    with pytest.raises(ValueError, match="given must be"):
        dsig.LogODE("whk")


def test_too_many_coupled_noises_are_refused():
    drift = lambda t, y, args: -jnp.roll(y, 1)
    sde = dsig.SDE(drift, lambda t, y, args: y, np.ones(5000), 0, 1)
    with pytest.raises(ValueError, match=r"5000.*HighOrderStrang"):
        dsig.simulate(sde, dsig.LogODE(), key=0, paths=1, dt=0.5)


def test_diffeqsolve_reports_noise_that_does_not_commute():
    crossed = lambda t, y, args: jnp.diag(y[::-1])
    with pytest.raises(Exception, match="HighOrderStrang needs commutative noise"):
        jax.block_until_ready(jax.jit(attempt(dsig.HighOrderStrang(), crossed))())
