"""Ordinary spellings work, and ordinary mistakes are named."""

import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import diffrax_sig as dsig

from ..helpers import assert_close, assert_mean, terms_of

ZERO = lambda t, y, args: 0
DECAY = lambda t, y, args: -y


def fields_at_start(sde):
    """The drift, and the diffusion times ones."""
    path = dsig.BrownianGrid(0, 1, 1, sde.noise_shape, 0)
    drift, noise = sde.terms(path, diffrax.Euler()).terms
    ones = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), sde.noise_shape)
    t = np.float32(0)
    return drift.vf(t, sde.y0, sde.args), noise.vf_prod(t, sde.y0, sde.args, ones)


def test_a_tuple_of_numbers_is_what_the_fields_take_it_for():
    turn = lambda t, y, args: jnp.array([y[1], -y[0]])
    for drift in (turn, DECAY, lambda t, y, args: jnp.eye(2) @ y):
        assert dsig.SDE(drift, ZERO, (1, 0), 0, 1).y0.shape == (2,)
    pair = lambda t, y, args: (y[1], -y[0])
    assert isinstance(dsig.SDE(pair, pair, (1, 0), 0, 1).y0, tuple)


def test_a_dict_state_takes_one_number_or_rows():
    y0 = {"s": 2.0, "v": 3.0}
    sde = dsig.SDE(ZERO, lambda t, y, args: 0.5, y0, 0, 1)
    assert_close(fields_at_start(sde), ({"s": 0, "v": 0}, {"s": 0.5, "v": 0.5}), 0)
    rows = lambda t, y, args: {"s": [y["s"], 0, 1], "v": [y["v"], y["s"], 0]}
    sde = dsig.SDE(ZERO, rows, y0, 0, 1)
    assert sde.noise_shape.shape == (3,)
    assert_close(fields_at_start(sde)[1], {"s": 3, "v": 5}, 0)


def test_a_root_without_jit():
    with jax.disable_jit():
        sde = dsig.SDE(DECAY, lambda t, y, args: jnp.sqrt(y), 4.0, 0, 1)
        assert_close(fields_at_start(sde), (-4, 2), 0)


def test_a_constant_inside_a_jitted_function_is_read_anew():
    table = {}
    drift = lambda t, y, args: jax.jit(lambda y: table["G"] + 0 * y)(y)
    for table["G"] in (np.float32([1, 2]), np.float32([3, 4])):
        sde = dsig.SDE(drift, ZERO, [0, 0], 0, 1)
        assert_close(eqx.filter_jit(fields_at_start)(sde)[0], table["G"], 0)


def test_a_traced_global_is_read_anew():
    state = {}
    drift = lambda t, y, args: state["rate"] * y

    def rate_at_start(rate):
        state["rate"] = rate
        return fields_at_start(dsig.SDE(drift, ZERO, 3, 0, 1))[0]

    assert [jax.grad(rate_at_start)(rate) for rate in (1.0, 2.0)] == [3, 3]


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (lambda t, y, args: np.sin(y), r"test_input.py, line \d+\) hands.*jnp\.sin"),
        (lambda t, y, args: math.exp(t), "use jax.numpy"),
        (lambda t, y, args: 1 if t < 1 else 0, r"branches in Python.*jnp\.where"),
        (lambda y, t: y, r"function of \(t, y, args\), but it takes \(y, t\)"),
    ],
)
def test_a_field_that_cannot_be_traced_is_named(field, message):
    with pytest.raises(TypeError, match=f"^drift .*{message}"):
        dsig.SDE(field, ZERO, 1, 0, 1)
    with pytest.raises(TypeError, match=f"^diffusion .*{message}"):
        dsig.SDE(ZERO, field, 1, 0, 1)


def test_other_mistakes_are_named():
    with pytest.warns(UserWarning, match="put the time first"):
        dsig.SDE(lambda y, t, args: -y, ZERO, 1, 0, 1)
    with pytest.raises(TypeError, match=r"^grad_f .*jax\.numpy"):
        dsig.LangevinSDE(lambda x, args: np.sin(x), [1, 2], 0, 1)
    with pytest.raises(ValueError, match=r"^u must.*diagonal"):
        dsig.LangevinSDE(lambda x, args: x, [1, 2], 0, 1, u=jnp.eye(2))
    with pytest.raises(ValueError, match="conjugates a complex diffusion"):
        sde = dsig.SDE(DECAY, DECAY, 1j, 0, 1)
        sde.terms(dsig.BrownianGrid(0, 1, 1, (), 0), diffrax.ItoMilstein())
    with pytest.raises(TypeError, match="list of times"):
        dsig.SDE(ZERO, ZERO, 1, 0, 1, breaks=[[0.5]])
    with pytest.raises(TypeError, match="breaks must be known"):
        jax.eval_shape(lambda t: dsig.SDE(ZERO, ZERO, 1, 0, 1, breaks=[t]).y0, 0.5)


def test_mistakes_in_diffeqsolve_are_named():
    terms = terms_of(DECAY, DECAY, dsig.BrownianGrid(0, 1, 0.5, (), 0))
    solve = lambda terms, solver, y=1.0, **options: diffrax.diffeqsolve(
        terms, solver, 0, 1, 0.5, y, **options
    ).ys[0]
    for solver in (dsig.SPaRK, dsig.SORT):
        with pytest.raises(TypeError, match="add parentheses"):
            solve(terms, solver)
    recorded = diffrax.LinearInterpolation(jnp.arange(2.0), jnp.arange(2.0))
    with pytest.raises(ValueError, match=r"area H.*diffrax\.Heun"):
        solve(terms_of(DECAY, DECAY, recorded), dsig.SPaRK())
    adjoint = diffrax.BacksolveAdjoint()
    backsolve = jax.grad(lambda y: solve(terms, dsig.SPaRK(), y, adjoint=adjoint))
    with pytest.raises(ValueError, match=r"BacksolveAdjoint.*RecursiveCheckpoint"):
        jax.eval_shape(backsolve, 1.0)


@pytest.mark.parametrize("ends", [(0, 1), pytest.param((1, 0), marks=pytest.mark.slow)])
def test_a_drift_may_be_a_sum_of_terms_or_follow_another_path(ends):
    path = dsig.BrownianGrid(0, 1, 0.25, (), 0)
    noise = diffrax.ControlTerm(lambda t, y, args: jnp.cos(y), path)
    half = diffrax.ODETerm(lambda t, y, args: -y / 2)
    minus_t = diffrax.ControlTerm(lambda t, y, args: y, lambda t0, t1: t0 - t1)
    plain, *others = (
        diffrax.diffeqsolve(
            diffrax.MultiTerm(drift, noise),
            dsig.SPaRK(),
            *ends,
            (ends[1] - ends[0]) / 4,
            1.0,
        ).ys
        for drift in (diffrax.ODETerm(DECAY), minus_t, diffrax.MultiTerm(half, half))
    )
    assert_close(others, [plain, plain], 1e-6)


def test_sort_takes_integer_coefficients():
    path, x = dsig.BrownianGrid(0, 1, 0.5, (2,), 0), jnp.ones(2)

    def start(gamma):
        terms = diffrax.MultiTerm(
            diffrax.UnderdampedLangevinDriftTerm(gamma, 1, lambda x, args: x),
            diffrax.UnderdampedLangevinDiffusionTerm(gamma, 1, path),
        )
        return dsig.SORT().init(terms, 0.0, 0.5, (x, x), None)[0]

    assert_close(jax.jit(start)(jnp.array([2, 3])), [np.array([2, 3])], 0)


def slow(*values):
    return [
        pytest.param(x, marks=pytest.mark.slow, id=type(x).__name__) for x in values
    ]


@pytest.mark.parametrize(
    "solver",
    [
        None,
        *slow(
            dsig.LogODE(),
            dsig.SPaRK(),
            dsig.SRIW1(),
            dsig.Platen(),
            dsig.SplitEuler(),
            diffrax.Heun(),
        ),
    ],
)
def test_the_kubo_oscillator_has_a_complex_state(solver):
    """y = exp(i (t + W)), whose mean is exp(it − t/2)."""
    turn = lambda t, y, args: 1j * y
    sde = dsig.SDE(turn, turn, 1 + 0j, 0, 1, "stratonovich")
    ys = np.asarray(dsig.simulate(sde, solver, key=0, paths=2048, dt=0.01).ys[:, 0])
    mean = np.exp(1j - 0.5)
    assert_mean(np.column_stack([ys.real, ys.imag]), [mean.real, mean.imag])
    assert np.std(np.abs(ys)) < (0.07 if isinstance(solver, dsig.SplitEuler) else 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, y, args: 0.3j,
        lambda t, y, args: 0.4 * jnp.conj(y),
        lambda t, y, args: lx.DiagonalLinearOperator(0.4j * y),
        lambda t, y, args: jnp.stack([0.3 * y[::-1], 0.3j * jnp.conj(y)], axis=1),
    ],
    ids=["additive", "diagonal", "operator", "general"],
)
def test_complex_vectors_keep_their_ito_mean(diffusion):
    y0 = np.array([1 + 1j, 0.5j])
    sde = dsig.SDE(lambda t, y, args: 1j * y, diffusion, y0, 0, 1)
    ys = np.asarray(dsig.simulate(sde, key=0, paths=4096, dt=1 / 32).ys[:, 0])
    mean = y0 * np.exp(1j)
    assert_mean(np.hstack([ys.real, ys.imag]), np.r_[mean.real, mean.imag])
