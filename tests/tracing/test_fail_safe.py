"""What the reading does not know counts as rough, and what it has read is what runs."""

import copy
import pickle
import warnings

import diffrax
import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax import lax, nn

import diffrax_sig as dsig
from diffrax_sig.tracing import Traced, _builder, _self_check, _smoothness
from diffrax_sig.tracing._operations import RULES
from diffrax_sig.tracing._walker import _CALLS

from ..helpers import assert_close

ZERO = lambda t, y, args: 0.0
KNOTS = np.float32([0, 1, 2])
RATE = 1.0


def decay(t, y, args):
    return -RATE * y


def end(sde, solver=None, **options):
    options = {"paths": 1, "dt": 0.01} | options
    return dsig.simulate(sde, solver, key=0, **options).ys[:, 0]


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(samples))


def with_slope(function, slope):
    replaced = jax.custom_jvp(function)
    replaced.defjvp(lambda xs, dxs: (function(*xs), slope * dxs[0]))
    return replaced


def test_an_equation_runs_with_the_globals_that_it_was_made_with(backend, monkeypatch):
    first = dsig.SDE(decay, ZERO, 1.0, 0, 1)
    monkeypatch.setitem(globals(), "RATE", 3.0)
    assert_close(end(first, backend=backend), np.exp(-1), 1e-4)
    faster = dsig.SDE(decay, ZERO, 1.0, 0, 1)
    monkeypatch.setitem(globals(), "RATE", 1.0)
    assert_close(
        end(dsig.SDE(decay, ZERO, 1.0, 0, 1), backend=backend), np.exp(-1), 1e-4
    )
    assert_close(end(faster, backend=backend), np.exp(-3), 1e-4)


@pytest.mark.parametrize(
    ("shape", "wrap"), [((), lambda f: f), (2, lambda f: f), (2, jax.jit)]
)
def test_an_array_that_is_written_to_later_does_not_change_a_trace(shape, wrap):
    rates, y = np.ones(shape, np.float32), np.ones(2, np.float32)
    traced = Traced("f", wrap(lambda y: rates * y), y)
    rates[...] = 3
    assert_close(traced(y), y, 0)


@pytest.mark.parametrize(
    "options",
    [
        {"per_path": {"args": {"k": np.ones(1, np.float32)}}},
        {"dt": None, "atol": 1e-4},
        {"observe": dsig.observe.Maximum(lambda t, y, args: y)},
    ],
)
def test_no_kind_of_run_calls_a_field_again(options):
    calls = []

    def field(t, y, args):
        calls.append(t)
        return jnp.where(t < 0.5, -args["k"], -1) * y

    sde = dsig.SDE(field, field, 1.0, 0, 1, args={"k": 1.0})
    calls.clear()
    end(sde, **options)
    assert not calls


def test_a_field_that_is_swapped_in_is_read_again():
    additive = dsig.SDE(ZERO, lambda t, y, args: 0.5, 1.0, 0, 1)
    geometric = lambda t, y, args: 0.5 * y
    swapped = eqx.tree_at(lambda x: x.diffusion, additive, geometric)
    expected = end(dsig.SDE(ZERO, geometric, 1.0, 0, 1), paths=4)
    assert_close(end(swapped, paths=4), expected, 1e-6)


@pytest.mark.parametrize("kind", [dsig.LangevinSDE, dsig.ThermostatSDE])
def test_a_particle_keeps_the_force_that_it_was_made_with(kind, monkeypatch):
    force = lambda x, args: RATE * x
    expected = kind(lambda x, args: x, 1.0, 0, 1)
    first = kind(force, 1.0, 0, 1)
    monkeypatch.setitem(globals(), "RATE", 3.0)
    x = lambda sde: dsig.simulate(sde, key=0, paths=4, dt=0.1).ys[0]
    assert_close(x(first), x(expected), 1e-6)
    assert abs(x(kind(force, 1.0, 0, 1)) - x(expected)).min() > 0.1


def test_an_equation_pickles_and_copies():
    sde = dsig.SDE(decay, decay, 1.0, 0, 1)
    for twin in (copy.deepcopy(sde), pickle.loads(pickle.dumps(sde))):
        assert_close(end(twin), end(sde), 0)


def test_traces_are_equal_only_if_their_custom_derivatives_are():
    def backward(slope):
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
        return function

    def curved(slope):
        """Its first derivative is the same for any slope."""
        function = jax.custom_jvp(lambda x: x * x / 2)
        inner = with_slope(lambda x: x, slope)
        function.defjvp(lambda xs, dxs: (function(*xs), inner(*xs) * dxs[0]))
        return function

    forward = lambda slope: with_slope(jnp.sin, slope)
    for make in (forward, backward, curved, lambda k: jax.jit(forward(k))):
        one, again, five = (Traced("f", make(k), KNOTS) for k in (1.0, 1.0, 5.0))
        assert one == again and hash(one) == hash(again) and one != five
    network = lambda x: nn.softplus(nn.relu(x)) + eqx.error_if(x, x[0] > 9, "large")
    assert Traced("f", network, KNOTS) == Traced("f", network, KNOTS)


def test_each_equation_has_its_own_custom_derivative(backend):
    current = {}
    drift = lambda t, y, a: current["rule"](a)
    run = lambda a: end(dsig.SDE(drift, ZERO, 0.0, 0, 1, args=a), backend=backend)[0]
    for slope in (1.0, 5.0):
        current["rule"] = with_slope(lambda x: x, slope)
        assert_close(jax.grad(run)(1.0), slope, 1e-5)


def test_a_custom_rule_on_a_function_of_jax_is_not_taken_for_its_own():
    diffusion = lambda t, y, args: with_slope(jnp.tanh, 1.0)(y)
    assert_mean(end(dsig.SDE(ZERO, diffusion, 1.0, 0, 1), paths=4096), 1)


def test_a_custom_gradient_runs_and_is_followed():
    @jax.custom_gradient
    def steep(x):
        return x, lambda g: 5 * g

    def ends(a):
        fields = lambda t, y, a: steep(a), lambda t, y, a: jnp.sin(steep(y) - y + 1)
        return end(dsig.SDE(*fields, 1.0, 0, 1, args=a), paths=1024, dt=0.1)

    assert_mean(ends(2.0), 3)
    drift_alone = lambda a: end(
        dsig.SDE(lambda t, y, a: steep(a), ZERO, 1.0, 0, 1, args=a)
    )
    assert_close(jax.grad(lambda a: drift_alone(a)[0])(2.0), 5, 1e-5)


def test_what_is_written_to_a_reference_is_read_back(backend):
    def diffusion(t, y, a):
        held = jax.new_ref(jnp.zeros_like(y))
        lax.fori_loop(0, 2, lambda k, _: jax.ref.addupdate(held, ..., a * y / 2), None)
        return held[...]

    def ends(a):
        sde = dsig.SDE(ZERO, diffusion, 1.0, 0, 1, "stratonovich", a)
        return end(sde, paths=4096, dt=0.1, backend=backend)

    # The mean of exp(a W) is exp(a²/2), and so is its derivative at a = 1.
    for samples in jax.jvp(ends, (1.0,), (1.0,)):
        assert_mean(samples, np.exp(0.5))
    assert_close(jax.grad(lambda a: ends(a).mean())(1.0), samples.mean(), 1e-4)


def test_a_reference_that_a_field_closes_over_is_read_when_it_runs():
    def made():
        rate = jax.new_ref(jnp.ones(()))
        return rate, dsig.SDE(lambda t, y, args: -rate[...] * y, ZERO, 1.0, 0, 1)

    (_, first), (rate, second) = made(), made()
    rate[...] = 3.0
    assert_close((end(first)[0], end(second)[0]), (np.exp(-1), np.exp(-3)), 1e-4)


def test_entries_go_where_jax_puts_them(backend):
    def drift(t, y, args):
        turned = lax.broadcast_in_dim(y, (3, 2), (1, 0)).reshape(2, 3)
        return turned + lax.broadcast_in_dim(y[:, :2], (2, 2, 3), (1, 0))[0]

    y = np.arange(6, dtype=np.float32).reshape(2, 3) ** 2
    found = end(dsig.SDE(drift, ZERO, y, 0, 1), diffrax.Euler(), dt=1, backend=backend)
    assert_close(found[0], y + drift(0, y, None), 0)


def test_an_applied_function_is_not_a_value_that_is_set():
    field = lambda t, y, args: y.at[:].apply(jnp.cos)
    sde = dsig.SDE(field, field, KNOTS, 0, 1)
    assert sde.noise == "general" and sde.reading.diffusion.rough
    found = end(dsig.SDE(field, ZERO, KNOTS, 0, 1), diffrax.Euler(), dt=1)
    assert_close(found[0], KNOTS + np.cos(KNOTS), 1e-6)


def named(name, function):
    function.__name__ = name
    return jax.jit(function)


A = np.float32([[0, 1, 0], [2, 0, 0], [0, 0, 3]])
square = lambda y: y[:, None] * (1 + A)
look_up = lambda x, levels=KNOTS, **ends: jnp.interp(x, KNOTS, levels, **ends)
BOTH = dict.fromkeys(["left", "right"], "extrapolate")
lse = nn.logsumexp


@pytest.mark.parametrize(
    ("noise", "flaws", "diffusion"),
    [
        ("diagonal", "", lambda y: jax.vmap(jnp.logaddexp)(y, 2 * y)),
        ("diagonal", "", lambda y: jax.vmap(lambda x: nn.softplus(x * A[0]).sum())(y)),
        ("diagonal", "", lambda y: jax.vmap(nn.softplus, 1)(square(y)).sum(0)),
        ("general", "", lambda y: jax.vmap(nn.softplus, 1)(square(y)).sum(1)),
        ("general", "", lambda y: jax.vmap(jnp.logaddexp, (0, None))(y, y).sum(1)),
        ("general", "", lambda y: jax.vmap(jnp.logaddexp, (0, None))(A[0], y).sum(1)),
        ("general", "", lambda y: jax.vmap(jnp.logaddexp)(y, A).sum(0)),
        ("diagonal", "", lambda y: jax.vmap(jnp.logaddexp)(y, A).sum(1)),
        ("diagonal", "kink", lambda y: jax.vmap(look_up, (None, 0))(y, A).sum(0)),
        ("diagonal", "kink", lambda y: jax.vmap(look_up)(y, A)),
        ("general", "kink", lambda y: jax.vmap(look_up, (None, 0))(y, A).sum(1)),
        ("diagonal", "kink", lambda y: look_up(y, left="extrapolate")),
        (
            "diagonal",
            "kink root",
            lambda y: look_up(y, 1 + KNOTS, **BOTH) ** 0.5,
        ),
        ("general", "", lambda y: y * lse(y) + nn.softmax(y) + nn.log_softmax(2 * y)),
        ("diagonal", "", lambda y: lse(square(y), axis=1)),
        ("general", "kink replaced", lambda y: jnp.exp(y - lax.stop_gradient(y.max()))),
        ("diagonal", "jump", named("logaddexp", lambda y: jnp.floor(y))),
        ("diagonal", "jump", named("sinc", lambda y: jnp.sign(y))),
        ("diagonal", "replaced", named("softplus", with_slope(nn.softplus, 1.0))),
        ("diagonal", "kink replaced", with_slope(nn.relu, 1.0)),
        ("general", "replaced", lambda y: y * with_slope(jnp.ones_like, 1.0)(y)),
        ("diagonal", "kink", lambda y: nn.relu6(y) + jax.vmap(nn.relu)(y)),
        ("diagonal", "", lambda y: lx.DiagonalLinearOperator(jnp.cos(y))),
        ("diagonal", "", lambda y: jnp.log2(2 + y * y) + jnp.polyval(KNOTS, y)),
        ("diagonal", "", lambda y: jax.jvp(jnp.tanh, (y,), (y,))[1] + jnp.sinc(y)),
        ("diagonal", "", lambda y: jax.checkpoint(jnp.sin)(jax.device_put(y))),
    ],
)
def test_functions_are_known_by_what_they_compute(noise, flaws, diffusion):
    sde = dsig.SDE(ZERO, lambda t, y, args: diffusion(y), KNOTS, 0, 1)
    found = " ".join(x.split()[0] for x in sde.reading.diffusion.in_state)
    assert (sde.noise, found) == (noise, flaws)


@pytest.mark.parametrize(
    ("level", "times"),
    [
        (lambda t: jnp.interp(t, KNOTS + 3, KNOTS, left="extrapolate") > -2, [1]),
        (lambda t: jnp.interp(t, KNOTS, KNOTS, right="extrapolate") > 3, [3]),
        (lambda t: jax.vmap(look_up, (None, 0))(t, A)[2] > 1.5, [1.5]),
        (lambda t: jax.scipy.special.gammainc(1.0, t) > 0.5, [np.log(2)]),
        (lambda t: t > jnp.linalg.cholesky(4 * np.eye(2, dtype="f"))[0, 0], [2]),
    ],
)
def test_a_jump_in_time_is_found_behind_any_function(level, times):
    sde = dsig.SDE(lambda t, y, args: jnp.where(level(t), 1.0, 0), ZERO, 0.0, 0, 4)
    np.testing.assert_allclose(sde.jump_times(), times, rtol=1e-5)


def test_a_field_that_draws_from_numpy_is_told_so():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="Two traces of drift differ.*np.random"):
        dsig.SDE(lambda t, y, args: rng.normal() - y, ZERO, 1.0, 0, 1)
    fresh = [
        lambda t, y, args: jax.pure_callback(lambda x: x, y, y),
        lambda t, y, args: np.random.default_rng(0).normal() * y,
        lambda t, y, args: jax.jit(lambda x: x * jax.random.normal(jax.random.key(0)))(
            y
        ),
        lambda t, y, args: lx.FunctionLinearOperator(lambda w: w * y, y).mv(y),
    ]
    with warnings.catch_warnings(action="error"):
        for field in fresh:
            dsig.SDE(field, ZERO, 1.0, 0, 1)


# fmt: off
# Each of these counts as rough and dense. A new one in JAX needs a rule, or a place here.
WITHOUT_A_RULE = {
    "after_all", "all_gather", "all_to_all", "approx_top_k", "axis_index",
    "bitcast_convert_type", "cholesky_update", "clz", "create_token", "custom_lin",
    "custom_linear_solve", "dce_sink", "eig", "eigh", "empty2", "get", "hessenberg",
    "householder_product", "igamma", "igamma_grad_a", "igammac", "lu",
    "lu_pivots_to_permutation", "mulhi", "nextafter", "ormqr", "pmax", "pmin",
    "population_count", "ppermute", "psum", "psum_invariant", "qr", "ragged_all_to_all",
    "random_bits", "random_fold_in", "random_gamma", "random_seed", "random_split",
    "reduce", "reduce_precision", "reduce_window", "reduce_xor",
    "regularized_incomplete_beta", "rng_bit_generator", "rng_uniform", "schur",
    "select_and_gather_add", "select_and_scatter", "select_and_scatter_add", "shift_left",
    "shift_right_arithmetic", "shift_right_logical", "svd", "swap", "symmetric_product",
    "threefry2x32", "top_k", "tridiagonal", "tridiagonal_solve", "while", "zeta",
}
# fmt: on


def test_every_primitive_of_jax_has_a_rule_or_is_listed():
    values = (
        x for module in (lax, lax.linalg, jex.primitives) for x in vars(module).values()
    )
    names = {x.name for x in values if isinstance(x, jex.Primitive)}
    known = {*RULES, *_CALLS, *_builder.COMPOSED, *_builder.COPIES}
    known |= _smoothness._SMOOTH | _smoothness._KINKS | _smoothness._JUMPS
    known |= {"cholesky", "cond", "scan", "sort"}
    assert len(names) > 150 and names - known <= WITHOUT_A_RULE
    assert not known & WITHOUT_A_RULE


@pytest.mark.parametrize("name", [x for x in _builder.COMPOSED if hasattr(lax, x)])
def test_a_newer_primitive_is_read_as_what_it_computes(name):
    count = {"atan2pi": 2, "fma": 3, "fmuladd": 3, "polynomial": 4}.get(name, 1)
    xs = list(np.random.default_rng(0).uniform(0.05, 0.45, (count, 5)).astype("f"))
    operands = (xs[0], xs[1:]) if name == "polynomial" else xs
    assert_close(_builder.COMPOSED[name](*xs), getattr(lax, name)(*operands), 2e-6)


def test_a_newer_jax_is_checked_once_and_only_a_failure_warns(monkeypatch):
    assert _self_check.failed_checks() == []
    make = lambda: dsig.SDE(decay, ZERO, 1.0, 0, 1)
    monkeypatch.setattr(_self_check, "NEWEST_TESTED", (0, 9, 0))
    with warnings.catch_warnings(action="error"):
        _self_check.check_this_jax.cache_clear()
        make()
    monkeypatch.setitem(RULES, "rev", lambda x, dimensions: x)
    _self_check.check_this_jax.cache_clear()
    with pytest.warns(RuntimeWarning, match="misreads indexing and loops") as seen:
        make(), make()
    assert len(seen) == 1
