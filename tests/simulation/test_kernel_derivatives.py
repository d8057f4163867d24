"""Derivatives on the kernel, against finite differences and against XLA."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig import observe
from diffrax_sig.backend._native import _function, _kernel, _reversible, _sums

from ..helpers import assert_close

pytestmark = pytest.mark.float64
slow = pytest.mark.slow

POINT = np.array([0.8, 0.4, 1.1, -0.3, 0.5])
TS = [0, 0.3, 0.3, 0.72, 1]


def pendulum(x, backend="native", paths=7, **options):
    """x has two args, y0, and a number that the drift closes over."""
    drift = lambda t, y, a: jnp.stack([y[1], -a[0] * jnp.sin(y[0]) - x[4] * y[1]])
    sde = dsig.SDE(drift, lambda t, y, a: a[1], x[2:4], 0, 1, args=x[:2])
    options = (
        options if {"atol", "controller"} & set(options) else {"dt": 0.05} | options
    )
    return dsig.simulate(sde, key=1, paths=paths, backend=backend, **options)


def loss(x, **options):
    run = pendulum(x, **options)
    leaves = jax.tree.leaves((run.ys, run.observed))
    weights = lambda y: np.cos(np.arange(y.size)).reshape(y.shape)
    return sum(jnp.sum(weights(y) * jnp.sin(y)) for y in leaves)


def differences(function, x, h=1e-6):
    steps = h * np.eye(x.size).reshape(-1, *x.shape)
    columns = [(function(x + e) - function(x - e)) / (2 * h) for e in steps]
    return np.stack(columns, -1).reshape(np.shape(columns[0]) + x.shape)


@pytest.fixture(params=["second kernel", "beside the value"])
def route(request, monkeypatch):
    """Which of these is taken depends on how many numbers are varied."""
    columns = 0 if request.param == "second kernel" else 16
    monkeypatch.setattr(_function, "_MOST_COLUMNS", columns)


FIRST = lambda t, y, args: y[0] * args[0]
FEATURES = {
    "saves": {"ts": TS},
    "adaptive saves": {"ts": TS, "atol": 1e-3, "paths": 45},
    "many saves": {"ts": np.linspace(0, 1, 400)},
    "observers": {"observe": [observe.Integral(FIRST), observe.At(TS[2:], FIRST)]},
    "adaptive observers": {"atol": 1e-3, "observe": observe.Integral(FIRST)},
    "Sobol": {"quasi": True, "ts": TS},
    "tree": {"solver": diffrax.HalfSolver(diffrax.Heun())},
    "implicit": {"solver": dsig.ShiftedDIRK()},
    "solver's state": {"solver": diffrax.ReversibleHeun()},
}
QUICK = "saves", "adaptive saves"


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow] * (x not in QUICK)) for x in FEATURES]
)
def test_a_gradient_is_that_of_differences(name, route):
    function = jax.jit(lambda x: loss(x, **FEATURES[name]))
    value, slopes = jax.value_and_grad(function)(POINT)
    assert_close(value, function(POINT), 1e-12)
    assert_close(slopes, differences(function, POINT), 2e-7)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"ts": TS},
        {"ts": TS, "atol": 1e-3},
        {"controller": diffrax.PIDController(1e-2, 1e-2), "dtmin": 2**-10},
    ],
)
def test_the_back_ends_have_one_gradient(options):
    native, xla = (
        jax.jit(jax.grad(lambda x, b=b: loss(x, backend=b, **options)))(POINT)
        for b in ("native", "xla")
    )
    assert_close(native, xla, 1e-5)  # The tree's normals are rounded to float32.


@pytest.mark.parametrize(
    "options",
    [{"dt": 0.003}, pytest.param({"atol": 1e-4, "max_steps": 1000}, marks=slow)],
)
def test_a_path_longer_than_the_tape_keeps_few_states(options, monkeypatch):
    monkeypatch.setattr(_reversible, "_TAPE_BYTES", 0)
    sizes, init = [], _kernel.Kernel.__init__

    def noting(self, program, *rest):
        nodes = (program.graph.nodes[x] for x in program.analysis.live)
        sizes.append(sum(x.shape[0] for x in nodes if x.name == "scratch"))
        init(self, program, *rest)

    monkeypatch.setattr(_kernel.Kernel, "__init__", noting)
    function = jax.jit(lambda x: loss(x, ts=TS, paths=21, **options))
    assert_close(jax.grad(function)(POINT), differences(function, POINT), 2e-7)
    # 32 rows and 32 checkpoints, where an adaptive one holds a stack of 126 numbers.
    assert max(sizes) < 32 * (20 if "dt" in options else 200)


@slow
@pytest.mark.parametrize("options", [{}, {"atol": 1e-2}])
def test_derivatives_of_derivatives(options, route):
    function = lambda x: loss(x, ts=TS[3:], **options)
    slope, v = jax.jit(jax.grad(function)), np.sin(np.arange(5.0))
    expected = differences(slope, POINT)
    along = lambda x: jax.jvp(function, (x,), (v,))[1]
    assert_close(along(POINT), slope(POINT) @ v, 1e-10)
    assert_close(jax.jit(jax.hessian(function))(POINT), expected, 1e-6)
    assert_close(jax.jacrev(slope)(POINT), expected, 1e-6)
    assert_close(jax.grad(along)(POINT), expected @ v, 1e-6)


@slow
def test_vmap_goes_inside_and_outside_a_gradient(route):
    xs = POINT * np.array([[1], [0.5], [1.3]])
    slope = jax.jit(jax.grad(loss))
    expected = np.array([slope(x) for x in xs])
    assert_close(jax.vmap(slope)(xs), expected, 1e-10)
    assert_close(jax.grad(lambda xs: jax.vmap(loss)(xs).sum())(xs), expected, 1e-10)
    # What is varied has no axis, and gathers the cotangents of all the runs.
    shifted = lambda x: jax.vmap(lambda own: loss(jnp.append(x[:4], own)))(
        xs[:, 4]
    ).sum()
    found = jax.grad(shifted)(POINT)
    assert found[4] == 0
    assert_close(found, differences(jax.jit(shifted), POINT), 2e-7)


@pytest.mark.parametrize(
    "options", [{"dt": 0.1}, pytest.param({"atol": 1e-3}, marks=slow)]
)
def test_each_path_has_the_slopes_of_its_own_inputs(options, route):
    sde = dsig.SDE(lambda t, y, a: -a * y**3, lambda t, y, a: 0.5, 1.0, 0, 1, args=1.0)

    def ends(x):
        per_path = {"y0": x[0], "args": x[1]}
        run = dsig.simulate(sde, key=0, per_path=per_path, backend="native", **options)
        return run.ys[:, 0]

    x, weights = np.linspace(0.5, 1.5, 2 * 300).reshape(2, -1), np.cos(np.arange(300))
    found = jax.grad(lambda x: ends(x) @ weights)(x)
    shifts = 1e-7 * np.eye(2)[..., None]
    expected = [weights * (ends(x + e) - ends(x - e)) / 2e-7 for e in shifts]
    assert_close(found, np.array(expected), 1e-6)


def test_the_cotangents_of_many_paths_are_summed_in_parts(monkeypatch):
    def total(rates, starts):
        drift = lambda t, y, a: -a.sum() * y
        sde = dsig.SDE(drift, lambda t, y, a: 1e-9, 1.0, 0, 1, args=rates)
        run = dsig.simulate(
            sde, diffrax.Euler(), key=0, per_path={"y0": starts}, dt=0.5
        )
        return jnp.sum(run.ys**2)

    monkeypatch.setattr(_sums, "_MOST_TERMS", 10_000)
    rates, starts = np.array([[0.1] * 5, [0.2] * 5]), np.linspace(0, 1, 2500)
    slopes = jax.vmap(jax.grad(total, (0, 1)), (0, None))
    assert "2x1024x5xf64" in jax.jit(slopes).lower(rates, starts).as_text()
    factor = 1 - rates.sum(1, keepdims=True) / 2
    of_rates = np.broadcast_to(-2 * factor**3 * np.sum(starts**2), (2, 5))
    assert_close(slopes(rates, starts), (of_rates, 2 * factor**4 * starts), 1e-5)


def test_custom_rules_are_honoured():
    forward, backward = jax.custom_jvp(lambda x: x), jax.custom_vjp(lambda x: x)
    forward.defjvp(lambda xs, dxs: (xs[0], 2 * dxs[0]))
    backward.defvjp(lambda x: (x, None), lambda _, dx: (3 * dx,))

    def end(a, rule):
        sde = dsig.SDE(
            lambda t, y, a: rule(a) + 0 * y, lambda t, y, a: 1.0, 0.0, 0, 2, args=a
        )
        return dsig.simulate(sde, key=0, paths=4, dt=0.5, backend="native").ys.mean()

    assert_close(
        [jax.grad(end)(1.0, x) for x in (forward, backward)], [4.0, 6.0], 1e-12
    )


@slow
def test_a_derivative_in_many_numbers_is_left_to_xla():
    def run(w, backend=None):
        drift = lambda t, y, w: jnp.interp(y, np.linspace(-3, 3, 600), w)
        sde = dsig.SDE(drift, lambda t, y, a: 0.5, 1.0, 0, 1, args=w)
        return dsig.simulate(
            sde, diffrax.Euler(), key=0, paths=4, dt=0.25, backend=backend
        )

    w = np.sin(np.arange(600.0) / 100)
    assert jax.jvp(run, (w,), (w,))[0].backend == "xla"
    slopes = [jax.grad(lambda w, b=b: run(w, b).ys.sum())(w) for b in (None, "native")]
    assert_close(*slopes, 1e-9)


@slow
def test_a_derivative_in_a_save_time(route):
    in_time = jax.jit(lambda t: loss(POINT, ts=jnp.stack([t, 1.0]), backend=None))
    assert_close(jax.grad(in_time)(0.33), differences(in_time, np.array(0.33)), 1e-6)


@slow
def test_an_exported_gradient_holds_no_kernel(route):
    slope = jax.jit(jax.grad(lambda x: loss(x, backend=None, throw=False)))
    assert "diffrax_sig_" in slope.lower(POINT).as_text()
    exported = jax.export.export(slope)(POINT)
    assert "diffrax_sig_" not in exported.mlir_module()
    assert_close(exported.call(POINT), slope(POINT), 1e-9)
