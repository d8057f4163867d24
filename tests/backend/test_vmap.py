"""`dsig.vmap` against `jax.vmap`: its numbers, its errors and its choice of route."""

import functools
import gc

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from jax import lax

import diffrax_sig as dsig
from diffrax_sig.backend._native import _kernel

pytestmark = pytest.mark.float64
native = functools.partial(dsig.vmap, backend="native")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def assert_same(found, expected, tolerance=1e-9):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(x, jax.Array) and jax.typeof(x) == jax.typeof(y)
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            x, y = map(jax.random.key_data, (x, y))
        np.testing.assert_allclose(x, y, tolerance, tolerance)


def iterated(x, rate=0.5, turns=3000):
    return lax.fori_loop(0, turns, lambda _, y: rate * jnp.sin(y) + x, x)


def staged_route(function, *arguments):
    found = []
    jax.eval_shape(lambda *xs: found.append(function.route(*xs)), *arguments)
    return found[0]


@pytest.fixture
def programs(monkeypatch):
    """Those that kernels are made of."""
    found, make = [], _kernel.Kernel.__init__
    record = lambda *xs, **options: found.append(xs[1]) or make(*xs, **options)
    monkeypatch.setattr(_kernel.Kernel, "__init__", record)
    return found


def mixed(tree, shared, *, key):
    y = iterated(tree["a"] + tree["b"].sum(), shared["rate"], shared["turns"])
    keys = jax.random.split(key)
    return {
        "y": y,
        "same": 2 * shared["rate"],
        "n": 3,
        "keys": keys,
        "up": y[0] > 1,
    }, None


@pytest.mark.parametrize(
    ("in_axes", "out_axes"),
    [
        (({"a": 1, "b": None}, None), 0),
        ([{"a": -1, "b": 0}, None], -1),
        (
            ({"a": None, "b": 1}, None),
            ({"y": 1, "same": 0, "n": 0, "keys": 1, "up": 0}, 0),
        ),
    ],
)
def test_axes_keywords_and_trees_are_those_of_jax(in_axes, out_axes):
    x = np.random.default_rng(0).normal(size=(5, 5))
    arguments = {"a": x, "b": jnp.asarray(x.T)}, {"rate": 0.3, "turns": 100}
    keys = jax.random.split(jax.random.key(0), 5)
    expected = jax.vmap(mixed, in_axes, out_axes)(*arguments, key=keys)
    assert_same(native(mixed, in_axes, out_axes)(*arguments, key=keys), expected)


def test_types_stay_weak_or_narrow():
    function = lambda x: (
        lax.while_loop(lambda n: n < x, lambda n: n + 1.0, 0.0),
        iterated(x),
    )
    x = jnp.arange(7, dtype=np.float32)
    assert_same(jax.jit(native(function))(x), jax.vmap(function)(x), 1e-5)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"in_axes": "0"}, [np.ones(9)]),
        ({"in_axes": (0, 0)}, [np.ones(9)]),
        ({"in_axes": 1}, [np.ones(9)]),
        ({"in_axes": None}, [np.ones(9)]),
        ({"axis_size": 3}, [np.ones(9)]),
        ({"out_axes": None}, [np.ones(9)]),
        ({"out_axes": (0, 0)}, [np.ones(9)]),
        ({}, [np.ones(9), np.ones(8)]),
        ({}, [np.ones((9, 2)), np.ones((9, 3))]),
        ({}, [1.0]),
    ],
)
def test_errors_are_those_of_jax(options, arguments):
    def error(vmap):
        with pytest.raises((TypeError, ValueError)) as caught:
            jax.jit(lambda: vmap(iterated, **options)(*arguments))()
        return caught.type, str(caught.value)

    assert error(dsig.vmap) == error(jax.vmap)


WEIGHTS = np.random.default_rng(0).normal(size=(40, 4))
X = np.linspace(0, 1, 8)
LEFT = {
    "no loop": (jnp.sin, X, {}),
    "fewer than 4 rows": (iterated, X[:3], {}),
    "fewer than 4": (iterated, X[:0], {}),
    "a wide state": (iterated, np.ones((8, 64)), {}),
    "a large matrix product": (
        lambda x: lax.fori_loop(0, 99, lambda _, y: jnp.tanh(WEIGHTS @ y) @ WEIGHTS, x),
        np.ones((8, 4)) / 99,
        {},
    ),
    "so little arithmetic": (
        lambda x: lax.scan(lambda c, _: (c + 1, c), x, length=999)[1],
        X,
        {},
    ),
    "digamma": (lambda x: jax.scipy.special.digamma(iterated(x + 1)), X, {}),
    "a collective": (lambda x: lax.psum(iterated(x), "i"), X, {"axis_name": "i"}),
    "None in out_axes": (
        lambda x: (iterated(x), jnp.ones(2)),
        X,
        {"out_axes": (0, None)},
    ),
    "no mapped argument": (iterated, 1.0, {"in_axes": None, "axis_size": 8}),
}


@pytest.mark.parametrize("reason", LEFT)
def test_what_the_kernel_cannot_run_sooner_is_left_to_jax(reason, programs):
    function, x, options = LEFT[reason]
    ours = dsig.vmap(function, **options)
    route = staged_route(ours, x)
    assert route.backend == "xla" and reason in route.reason
    assert "paths[" not in str(jax.make_jaxpr(ours)(x))
    assert_same(ours(x), jax.vmap(function, **options)(x), 0)


def test_the_route_is_the_one_that_is_taken(programs):
    ours, many = dsig.vmap(iterated), np.linspace(0, 1, 4000)
    assert "outside jax.jit" in ours.route(X).reason
    ours(X), ours(X)
    assert dsig.vmap(iterated, backend="xla").route(many).backend == "xla"
    assert programs == []
    assert ours.route(many).backend == staged_route(ours, X).backend == "native"
    assert "paths[" in str(jax.make_jaxpr(ours)(X))
    assert_same(ours(many), jax.vmap(iterated)(many))
    with pytest.raises(ValueError, match=r'backend="native" cannot run .*digamma'):
        native(LEFT["digamma"][0])(X)
    with pytest.raises(ValueError, match="backend must be"):
        dsig.vmap(iterated, backend="fast")


def test_python_may_look_at_values_that_are_not_mapped():
    function = lambda x, n: iterated(x, turns=int(jnp.ceil(n)))
    ours, n = dsig.vmap(function, (0, None)), jnp.asarray(4.5)
    assert "jit cannot trace" in ours.route(X, n).reason
    assert_same(ours(X, n), jax.vmap(function, (0, None))(X, n), 0)


def test_a_later_call_sees_what_has_changed(programs):
    state = {"start": 0.1, "table": np.array([1.0, 2]), "rate": 0.5, "f": jnp.sin}

    def function(x):
        turn = lambda _, y: state["rate"] * state["f"](y) + x
        return (
            lax.fori_loop(0, 999, turn, x + state["start"])
            + state["start"] * state["table"]
        )

    ours = native(function)
    for name, value in {"start": 0.1, "rate": 0.25, "f": jnp.cos}.items():
        state[name] = value
        assert_same(ours(X), jax.vmap(function)(X))
    state["table"][0], state["start"] = 7, 0.2
    assert_same(native(function)(X), jax.vmap(function)(X))
    assert len(programs) == 3


def test_a_later_derivative_sees_a_rule_that_has_changed():
    def function(x, slope):
        bent = jax.custom_jvp(jnp.sin)
        bent.defjvps(lambda t, *_: slope * t)
        return lax.fori_loop(0, 999, lambda _, y: bent(y) / 2 + x, x)

    for slope in (0.5, 1.0):
        total = lambda x, k=slope: native(lambda x: function(x, k))(x).sum()
        np.testing.assert_allclose(jax.grad(total)(X), 1 / (1 - slope / 2))


def test_a_rule_may_close_over_a_traced_value():
    def total(x, slope):
        bent = jax.custom_vjp(jnp.sin)
        bent.defvjp(lambda x: (jnp.sin(x), None), lambda _, t: (slope * t,))
        return dsig.vmap(lambda x: iterated(bent(x), 0.0))(x).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(X, 3.0), 3)


def test_it_is_a_method_and_keeps_no_tracer():
    class Model(eqx.Module):
        rate: jax.Array

        @functools.partial(native, in_axes=(None, 0))
        def __call__(self, x):
            return iterated(x, self.rate)

    with jax.checking_leaks():
        found = jax.jit(lambda rate: Model(rate)(X))(0.5)
        gc.collect()
    assert_same(found, jax.vmap(iterated)(X))


def test_it_nests_in_other_transformations():
    def results(vmap):
        inner = lambda rate, x: vmap(lambda x: iterated(x, jnp.cos(rate), 999))(x)
        total = lambda rate, x: jnp.sum(inner(rate, x) ** 2)
        rates = jnp.array([1.0, 1.2])
        return jax.vmap(jax.grad(total, (0, 1)), (0, None))(rates, X), jax.hessian(
            total
        )(1.0, X)

    assert_same(
        jax.jit(lambda: results(native))(), jax.jit(lambda: results(jax.vmap))()
    )


def pendulum(t, y, a):
    return jnp.stack([y[1], -a * jnp.sin(y[0]) - y[1] / 10])


def solve(solver, path=None, read=lambda x: x, dt=1 / 16, **options):
    def function(key, a, **more):
        terms = diffrax.ODETerm(pendulum)
        if path:
            noise = lambda t, y, a: jnp.array([[0.0], [0.3]])
            terms = diffrax.MultiTerm(terms, diffrax.ControlTerm(noise, path(key)))
        y0 = jnp.array([1.0, 0.0])
        return read(
            diffrax.diffeqsolve(terms, solver, 0, 2, dt, y0, a, **options, **more)
        )

    return function


def grid(key):
    return dsig.BrownianGrid(0, 2, 1 / 16, (1,), key)


def tree(key):
    return dsig.BrownianTree(0, 2, 2**-9, (1,), key, diffrax.SpaceTimeLevyArea)


def virtual(key):
    return diffrax.VirtualBrownianTree(
        0, 2, 2**-9, (1,), key, diffrax.SpaceTimeLevyArea
    )


PID = {"stepsize_controller": diffrax.PIDController(1e-6, 1e-6)}
# A rough path makes much of a step's last bit, so the steps are kept to a few sizes.
COARSE = {"stepsize_controller": diffrax.PIDController(1e-9, 1e-9, dtmin=1 / 32)}
TS = diffrax.SaveAt(t0=True, ts=np.linspace(0.1, 2, 12))
FALLEN = diffrax.Event(lambda t, y, args, **_: y[0] + 0.3, optx.Newton(1e-10, 1e-10))
SOLVES = {
    "grid": solve(dsig.ShiftedRalston(), grid, saveat=TS),
    "ts": solve(diffrax.Tsit5(), saveat=TS, **PID),
    "steps": solve(
        diffrax.Bosh3(), saveat=diffrax.SaveAt(steps=2), max_steps=600, **PID
    ),
    "dense": solve(
        diffrax.Dopri5(),
        read=lambda x: x.evaluate(1.3),
        saveat=diffrax.SaveAt(dense=True),
        max_steps=64,
        **PID,
    ),
    "event": solve(diffrax.Tsit5(), event=FALLEN, dt=None, **PID),
    "jumps": solve(
        diffrax.Tsit5(),
        stepsize_controller=diffrax.PIDController(
            1e-6, 1e-6, jump_ts=jnp.array([0.5, 1])
        ),
    ),
    "implicit": solve(diffrax.Kvaerno3(), **PID),
    "tree": solve(dsig.SPaRK(), tree, **COARSE),
    "virtual": solve(diffrax.ShARK(), virtual),
    "unsafe": solve(
        diffrax.Heun(),
        lambda key: diffrax.UnsafeBrownianPath((1,), key),
        adjoint=diffrax.ForwardMode(),
    ),
    "direct": solve(
        diffrax.Tsit5(), adjoint=diffrax.DirectAdjoint(), max_steps=64, **PID
    ),
}


def rows():
    return jax.random.split(jax.random.key(0), 21), jnp.linspace(0.2, 9, 21)


@pytest.mark.parametrize("name", [x if x == "ts" else slow(x) for x in SOLVES])
def test_diffeqsolve_goes_through_the_kernel(name):
    ours = dsig.vmap(SOLVES[name])
    assert staged_route(ours, *rows()).backend == "native"
    assert_same(jax.jit(ours)(*rows()), jax.jit(jax.vmap(SOLVES[name]))(*rows()), 1e-6)


@pytest.mark.parametrize("name", [x if x == "event" else slow(x) for x in SOLVES])
def test_diffeqsolve_goes_through_the_kernel_outside_jit(name, programs):
    """There its whole trace is read, with the programs that a root finder holds."""
    ours, expected = native(SOLVES[name]), jax.vmap(SOLVES[name])(*rows())
    assert_same(ours(*rows()), expected, 1e-6)
    compiled = len(programs)
    assert_same(ours(*rows()), expected, 1e-6)
    assert len(programs) == compiled


def loss(name, key, a, **more):
    solution = SOLVES[name](key, a, **more)
    ys = getattr(solution, "ys", solution)
    return jnp.sum(jnp.where(jnp.isfinite(ys), ys, 0) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", "ts"])
def test_diffeqsolve_has_jaxs_gradient_and_copies_no_buffer(name, monkeypatch):
    readers, reader = [], _kernel.PathReader
    record = lambda *xs, **options: readers.append(options) or reader(*xs, **options)
    monkeypatch.setattr(_kernel, "PathReader", record)
    keys, rates = rows()
    total = lambda vmap, a: vmap(functools.partial(loss, name))(keys, a).sum()
    found, expected = (
        jax.jit(jax.grad(functools.partial(total, vmap)))(rates)
        for vmap in (native, jax.vmap)
    )
    assert_same(found, expected, 1e-6)
    assert all(x["in_place"] for x in readers)


@pytest.mark.parametrize("mode", ["reverse", slow("few checkpoints"), slow("forward")])
def test_derivatives_of_diffeqsolve_agree_with_differences(mode):
    adjoint = {
        "reverse": diffrax.RecursiveCheckpointAdjoint(),
        "few checkpoints": diffrax.RecursiveCheckpointAdjoint(3),
        "forward": diffrax.ForwardMode(),
    }[mode]

    def function(a):  # Each row takes its own number of steps.
        term, steps = (
            diffrax.ODETerm(lambda t, y, a: -a * y),
            lax.stop_gradient(a).round(),
        )
        return diffrax.diffeqsolve(
            term, diffrax.Euler(), 0, 1, 1 / (8 * steps), 1.0, a, adjoint=adjoint
        ).ys[0]

    a, ours = jnp.linspace(1.1, 5.2, 19), native(function)
    if mode == "reverse":
        found = jax.grad(lambda a: ours(a).sum())(a)
    elif mode == "forward":
        found = jax.jvp(ours, [a], [jnp.ones_like(a)])[1]
    else:
        found = native(jax.grad(function))(a)
    np.testing.assert_allclose(found, (ours(a + 1e-6) - ours(a - 1e-6)) / 2e-6, 1e-6)


def test_an_error_inside_reaches_the_user():
    def function(x):
        term = diffrax.ODETerm(lambda t, y, a: eqx.error_if(-y, t * x > 8, "late"))
        return diffrax.diffeqsolve(
            term, diffrax.Euler(), 0, x, 0.1, 1.0, max_steps=20
        ).ys

    for run in (native(function), eqx.filter_jit(native(function))):
        assert np.isfinite(run(X)).all()
        for x, message in ((9, "late"), (3, "maximum number of solver steps")):
            with pytest.raises(RuntimeError, match=message):
                jax.block_until_ready(run(np.append(X[1:], x)))
