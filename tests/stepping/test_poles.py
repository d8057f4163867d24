"""A guard on a pole in time holds, although a field that jumps is read inside the step."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

import diffrax_sig as dsig
from diffrax_sig.stepping import InnerField, inner_ends, name_of

from ..helpers import assert_close, assert_mean, fitted_order, terms_of

slow = pytest.mark.slow
ZERO = lambda t, y, args: 0
hazard = lambda t, k: jnp.where(t > 0, k * jnp.where(t > 0, t, 1) ** (k - 1), 0)
bridge = lambda t, y, args: jnp.where(t < 1, (2 - y) / (1 - t), 0)


def read(field, t, step, dtype):
    def at(t, a, *step):
        inner = InnerField(lambda t, y, a: field(t, a), step, inner_ends(*step))
        return inner(t, None, a)

    return jax.jit(at)(*map(dtype, (t, 0.5, *step)))


@pytest.mark.parametrize(
    "pole",
    [
        lambda t, a: t ** (a - 1),
        lambda t, a: 1e6 + jnp.log(t),
        lambda t, a: a / (1 - jnp.exp(-t / 1e3)),
        pytest.param(lambda t, a: t**-2 + lax.rsqrt(t), marks=slow),
        pytest.param(
            lambda t, a: 1 / jnp.interp(t, *[jnp.arange(2.0)] * 2), marks=slow
        ),
        pytest.param(lambda t, a: jnp.linalg.inv(t * jnp.eye(2)).sum(), marks=slow),
        pytest.param(
            lambda t, a: 1 / lax.cond(t > 0, lambda: jax.nn.relu(t), lambda: a),
            marks=slow,
        ),
        pytest.param(
            lambda t, a: jax.pure_callback(scipy.special.logit, t, t), marks=slow
        ),
    ],
)
def test_a_guard_holds_on_its_pole(pole, dtype):
    assert read(lambda t, a: jnp.where(t > 0, pole(t, a), 7), 0, (0, 0.1), dtype) == 7


def test_an_end_that_misses_a_pole_by_rounding_is_not_read(dtype):
    field = lambda t, a: jnp.where(t < a, 1 / (a - t), 0)
    end = np.nextafter(dtype(0.5), dtype(0))
    assert_close(read(field, end, (0.25, end), dtype), 8, 1e-4)


@pytest.mark.parametrize(("step", "level"), [((4, 5), 1), ((5, 6), 2)])
def test_a_jump_away_from_a_pole_is_still_read_from_inside(step, level):
    for before in (jnp.less, jnp.less_equal):
        field = lambda t, a, before=before: jnp.where(before(t, 5), 6, 12) / (1 + t)
        assert_close(read(field, 5, step, np.float32), level, 1e-5)


@pytest.mark.parametrize(
    ("solver", "steps"),
    [
        (diffrax.Euler(), {"dt": 1e-4}),
        pytest.param(None, {"dt": 1e-3}, marks=slow),
        pytest.param(None, {"atol": 1e-3, "dtmin": 1e-5}, marks=slow),
        pytest.param(dsig.LogODE(), {"dt": 1e-3}, marks=slow),
        pytest.param(dsig.ShiftedDIRK(), {"dt": 1e-3}, marks=slow),
        pytest.param(diffrax.Heun(), {"dt": 1e-3}, marks=slow),
    ],
)
def test_survival_under_a_weibull_hazard(solver, steps):
    drift = lambda t, y, args: -jnp.where(t > 0, 0.5 * t**-0.5, 0) * y
    ys = dsig.simulate(
        dsig.SDE(drift, ZERO, 1, 0, 1), solver, key=0, paths=2, **steps
    ).ys
    assert_close(ys, np.exp(-1), 0.01)


@slow
def test_gradients_pass_a_guard(dtype):
    def survival(k):
        drift = lambda t, y, k: -hazard(t, k) * y
        sde = dsig.SDE(drift, ZERO, dtype(1), 0, 2, args=k)
        return dsig.simulate(sde, key=0, paths=2, dt=1e-4).ys.mean()

    k = np.array([0.6, 1.5], dtype)
    slopes = jax.jit(jax.vmap(jax.grad(survival)))(k)
    assert_close(slopes, -np.log(2) * 2**k * np.exp(-(2**k)), 5e-3)


@slow
@pytest.mark.parametrize("solver", [dsig.SPaRK(), diffrax.Heun()], ids=name_of)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_brownian_bridge_ends_on_its_pin(solver, direction, dtype):
    drift = lambda t, y, args: direction * bridge(direction * t, y, args)
    sde = dsig.SDE(drift, lambda t, y, args: 1, dtype(0), 0, direction)
    ts = [direction / 2, direction]
    ys = dsig.simulate(sde, solver, key=0, paths=2000, dt=1e-3, ts=ts).ys
    assert_mean((ys[:, 0] - 1) ** 2, 0.25)
    assert_close(ys[:, 1], 2, 0.25)


@slow
@pytest.mark.parametrize("own_terms", [False, True])
def test_guards_hold_in_diffeqsolve(own_terms):
    drift = lambda t, y, args: jnp.array([-hazard(t, 0.5) * y[0], 0])
    noise = lambda t, y, args: jnp.array([[0], [hazard(t, 0.75)]])
    sde, solver = dsig.SDE(drift, noise, [1, 0], 0, 1), dsig.SPaRK()

    def solve(key):
        path = dsig.BrownianGrid(0, 1, 2**-10, (1,), key)
        terms = terms_of(drift, noise, path) if own_terms else sde.terms(path, solver)
        return diffrax.diffeqsolve(terms, solver, 0, 1, 2**-10, sde.y0).ys[0]

    ys = jax.vmap(solve)(jax.random.split(jax.random.key(0), 1000))
    assert_close(ys[:, 0], np.exp(-1), 0.01)
    assert_mean(ys[:, 1] ** 2, 0.75**2 / 0.5)


@slow
@pytest.mark.float64
def test_a_quotient_that_jumps_keeps_the_order():
    drift = lambda t, y, args: jnp.where(t <= 5, 1, 3) / (1 + t)
    sde, exact = dsig.SDE(drift, ZERO, 0, 0, 10), np.log(6) + 3 * np.log(11 / 6)
    end = lambda n: dsig.simulate(
        sde, dsig.SPaRK(), key=0, paths=1, dt=10 / n
    ).ys.item()
    assert fitted_order([20, 80], [abs(end(n) - exact) for n in (20, 80)]) > 1.9
