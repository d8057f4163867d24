"""The choice of a solver, and the refusal of one that does not suit the noise."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.equations._choice import choose_solver
from diffrax_sig.equations._commutation import seems_commutative
from diffrax_sig.stepping import name_of

from ..helpers import assert_mean

DIFFUSIONS = {
    "additive": lambda t, y, args: jnp.ones((2, 3)) * t,
    "scalar": lambda t, y, args: jnp.sin(y[::-1])[:, None],
    "diagonal": lambda t, y, args: jnp.cos(y),
    "crossed": lambda t, y, args: y[::-1],
    "commuting": lambda t, y, args: jnp.array([[-y[1], y[0]], [y[0], y[1]]]),
    "many": lambda t, y, args: jnp.sin(jnp.outer(y, jnp.arange(9.0))),
}


def sde_with(diffusion, y0=(1.0, 0.5), **options):
    field = DIFFUSIONS.get(diffusion, diffusion)
    return dsig.SDE(lambda t, y, args: -y, field, list(y0), 0, 1, **options)


@pytest.mark.parametrize(
    ("diffusion", "commutative", "fixed", "adaptive"),
    [
        ("additive", False, "ShiftedRalston", "ShiftedRalston"),
        ("scalar", False, "HighOrderStrang", "HighOrderStrang"),
        ("diagonal", False, "HighOrderStrang", "HighOrderStrang"),
        ("crossed", False, "StrangLogODE", "SPaRK"),
        ("commuting", False, "HighOrderStrang", "HighOrderStrang"),
        ("commuting", True, "HighOrderStrang", "HighOrderStrang"),
        ("many", False, "Platen", "SPaRK"),
    ],
)
def test_the_default_follows_the_noise(diffusion, commutative, fixed, adaptive):
    sde = sde_with(diffusion, commutative=commutative)
    assert name_of(choose_solver(sde, None, adaptive=False)) == fixed
    assert name_of(choose_solver(sde, None, adaptive=True)) == adaptive


@pytest.mark.parametrize(
    ("diffusion", "solver", "adaptive", "message"),
    [
        ("diagonal", dsig.HighOrderSplitting(), False, "needs additive noise"),
        ("diagonal", diffrax.SRA1(), False, "needs additive noise"),
        ("diagonal", diffrax.Tsit5(), False, "not known to converge"),
        ("diagonal", diffrax.HalfSolver(diffrax.Euler()), True, "wrong solution"),
        ("crossed", dsig.StrangLogODE(), True, "cannot be refined"),
        ("crossed", dsig.LogODE(), False, "needs commutative noise"),
        ("crossed", diffrax.SlowRK(), False, "needs commutative noise"),
        ("crossed", diffrax.ItoMilstein(), False, "needs commutative noise"),
        ("crossed", dsig.LogODE, False, r"write LogODE\(\)"),
        ("crossed", "LogODE", False, "must be a Diffrax solver"),
    ],
)
def test_an_unsuitable_solver_is_refused(diffusion, solver, adaptive, message):
    with pytest.raises((ValueError, TypeError), match=message):
        choose_solver(sde_with(diffusion), solver, adaptive=adaptive)


def test_a_false_declaration_is_reported_also_under_jit():
    def run(y0):
        sde = dsig.SDE(
            lambda t, y, args: -y, DIFFUSIONS["crossed"], y0, 0, 1, commutative=True
        )
        return dsig.simulate(sde, key=0, paths=2, dt=0.5).ys

    for function in (run, jax.jit(run)):
        with pytest.raises(Exception, match="needs commutative noise"):
            jax.block_until_ready(function(jnp.ones(2)))


ROTATION = np.array([[0.6, -0.8], [0.8, 0.6]], np.float32)


@pytest.mark.parametrize(
    ("diffusion", "y0", "commutes"),
    [
        ("crossed", (0, 0), False),
        (lambda t, y, args: jnp.array([1, 1 + t * y[0]]), (1, 1), False),
        (lambda t, y, args: y + 0.01 * y[::-1], (1, 2), False),
        ("commuting", (1e4, -1e-3), True),
        (lambda t, y, args: jnp.outer(y, jnp.array([0.3, 0.7, 0.1])), (90, 110), True),
        (lambda t, y, args: ROTATION * jnp.cos(y @ ROTATION)[None], (0, 1), True),
    ],
    ids=["at 0", "only later", "slightly", "badly scaled", "basket", "rotated"],
)
def test_the_probe_tells_whether_noise_commutes(diffusion, y0, commutes):
    assert seems_commutative(sde_with(diffusion, y0)) is commutes


def test_the_default_is_sound_where_a_square_root_reaches_zero():
    """The Cox-Ingersoll-Ross process, far from the Feller condition."""

    def final(sigma):
        noise = lambda t, y, sigma: sigma * jnp.sqrt(jnp.maximum(y, 0))
        sde = dsig.SDE(lambda t, y, _: 2 * (0.1 - y), noise, 0.1, 0, 1, args=sigma)
        result = dsig.simulate(sde, key=0, paths=4096, dt=1 / 64)
        assert result.solver == "SRIW1"
        return result.ys[:, 0]

    ys, slopes = jax.jit(lambda s: jax.jvp(final, (s,), (1.0,)))(0.8)
    assert_mean(ys, 0.1)
    assert np.isfinite(slopes).all() and ys.min() < 1e-4


def test_a_table_in_the_state_gets_platen_with_fixed_ito_steps():
    table = lambda x: jnp.interp(x, jnp.arange(3.0), jnp.array([1, 0.2, 0.6]))
    in_state, in_time = (lambda t, y, _: table(y)), (lambda t, y, _: y * table(t))
    chosen = lambda sde, adaptive=False: name_of(sde.default_solver(adaptive=adaptive))
    assert chosen(sde_with(in_state)) == "Platen"
    others = [sde_with(in_time), sde_with(in_state, calculus="stratonovich")]
    assert {*map(chosen, others), chosen(sde_with(in_state), True)} == {
        "HighOrderStrang"
    }
