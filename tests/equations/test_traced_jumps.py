"""A jump whose time is traced cannot be landed on, and that is said."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.engine import break_times

from ..helpers import assert_close

ZERO = lambda t, y, args: 0
KNOTS = np.float32([0, 0.5, 0.5, 1])
switch = lambda t, y, a: jnp.where(t < a["time"], a["level"], 0)


def warned(function, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.eval_shape(lambda *xs: function(*xs), *arguments)
    return [str(x.message) for x in caught]


@pytest.mark.parametrize("closed_over", [False, True])
@pytest.mark.parametrize(
    ("hidden", "field"),
    [
        (True, lambda t, y, a: jnp.where((t > a) & (t < a + 0.01), y, 0)),
        (True, lambda t, y, a: jnp.floor(t / a)),
        (True, lambda t, y, a: (t - a) / abs(t - a)),
        (True, lambda t, y, a: jnp.searchsorted(a * KNOTS, t).astype(float)),
        (False, lambda t, y, a: jnp.where(t < 0.5, a, 2 * a)),
        (False, lambda t, y, a: a / jnp.where(t < 0.5, a, t)),
        (False, lambda t, y, a: jnp.where(jnp.floor(2 * t) < a, 1.0, 0)),
        (False, lambda t, y, a: jnp.interp(t, KNOTS, a * jnp.arange(4.0))),
        (False, lambda t, y, a: jnp.where(y > a * t, 1.0, 0) * jnp.sign(t - 0.5)),
        (False, lambda t, y, a: jnp.where(t > a, t - a, 0) * jnp.sign(t - 0.5)),
    ],
)
def test_only_a_traced_time_of_a_jump_warns(hidden, field, closed_over):
    def land(a):
        f = (lambda t, y, _: field(t, y, a)) if closed_over else field
        times = break_times(dsig.SDE(f, f, 1, 0, 1, args=a), found=True)
        assert hidden or list(times) == [0.5]

    assert ["cannot land" in x for x in warned(land, 0.3)] == [True] * hidden


@pytest.mark.parametrize(
    "wrap",
    [lambda f: f, lambda f: jax.jit(lambda *xs: f(*xs))],
    ids=["plain", "jitted"],
)
def test_with_breaks_only_a_derivative_in_the_time_warns(wrap):
    def land(time, level):
        args = {"time": time, "level": level}
        break_times(dsig.SDE(switch, ZERO, 1, 0, 1, args=args, breaks=0.3), found=True)
        return time * level

    assert not warned(jax.grad(wrap(land), 1), 0.3, 1.0)
    for derivative in (jax.grad, jax.jacfwd):
        (message,) = warned(derivative(wrap(land)), 0.3, 1.0)
        assert "even with breaks" in message


def test_a_time_that_differs_between_paths_is_not_the_equations_own():
    sde = dsig.SDE(switch, ZERO, 1, 0, 1, args={"time": 0.25, "level": 1.0})
    land = lambda **own: list(break_times(sde, found=True, per_path=own))
    with warnings.catch_warnings(action="error"):
        assert land(time=None, level=jnp.ones(2)) == [0.25]
    with pytest.warns(RuntimeWarning, match="per path"):
        assert land(time=jnp.ones(2), level=None) == []


@pytest.mark.parametrize("where", ["field", "observer"])
def test_simulate_says_that_a_time_differs_between_paths(where):
    drift, integrand = (switch, ZERO) if where == "field" else (ZERO, switch)
    sde = dsig.SDE(drift, ZERO, 1, 0, 1, args={"time": 0.25, "level": 1.0})
    options = {"key": 0, "dt": 0.5, "observe": dsig.observe.Integral(integrand)}
    run = lambda **own: dsig.simulate(sde, per_path={"args": own}, **options).ys
    assert not warned(lambda: run(level=np.ones(2)))
    (message,) = warned(lambda: run(time=np.ones(2)))
    assert "per path" in message


@pytest.mark.slow
def test_the_cures_give_the_closed_forms(dtype):
    def end(drift, args, **breaks):
        sde = dsig.SDE(drift, ZERO, dtype(0), 0, 1, args=args, **breaks)
        return dsig.simulate(sde, key=0, paths=2, dt=0.01).ys.mean()

    sharp = lambda time, **breaks: end(switch, {"time": time, "level": 2.0}, **breaks)
    ramp = lambda t, y, a: 2 * jax.nn.sigmoid((a[0] - t) / a[1])
    time = dtype(0.333)
    with pytest.warns(RuntimeWarning, match="cannot land") as caught:
        jax.jit(sharp)(time)
    assert [x.filename for x in caught] == [__file__]
    with pytest.warns(RuntimeWarning, match="even with breaks"):
        jax.grad(jax.jit(lambda x: sharp(x, breaks=0.333)))(time)
    with warnings.catch_warnings(action="error"):
        assert_close(jax.jit(lambda x: sharp(x, breaks=0.333))(time), 0.666, 1e-5)
        assert_close(jax.grad(lambda x: end(ramp, (x, 0.02)))(time), 2, 1e-3)
