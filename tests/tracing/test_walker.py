import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_sig.backend._xla._arrays import run_as_arrays
from diffrax_sig.tracing import bind, called, scan_sizes, walk

X = np.linspace(0, 1, 8, dtype=np.float32)


def _custom_jvp(f):
    g = jax.custom_jvp(f)
    g.defjvp(lambda xs, ts: (f(*xs), *ts))
    return g


def _custom_vjp(f):
    g = jax.custom_vjp(f)
    g.defvjp(lambda x: (f(x), None), lambda _, t: (t,))
    return g


def _closed_call(f):
    primitive = jex.primitives.closed_call_p

    def g(x):
        params = primitive.get_bind_params({"call_jaxpr": jax.make_jaxpr(f)(x)})
        return primitive.bind(x, **params)[0]

    return g


CALLS = jax.jit, jax.checkpoint, _custom_jvp, _custom_vjp, _closed_call


def _evaluated(program, *inputs, live=False):
    """Its results with every call inlined, and the primitives that ran."""
    names = []

    def run(program, inputs):
        return walk(program, inputs, lambda x, aval: x, apply, live=live)

    def apply(equation, operands):
        if (inner := called(equation)) is not None:
            return run(inner, operands)
        names.append(equation.primitive.name)
        return bind(equation, operands)

    return run(program, inputs), names


@pytest.mark.parametrize("call", CALLS)
def test_a_call_can_be_entered_or_run_whole(call):
    program = jax.make_jaxpr(call(lambda x: 2 * x + X))(X)
    (result,), names = _evaluated(program, X)
    assert names == ["mul", "add"]
    np.testing.assert_allclose(result, 3 * X)
    np.testing.assert_allclose(walk(program, [X], lambda x, aval: x, bind), [3 * X])


@pytest.mark.parametrize("call", CALLS)
def test_storing_rows_keeps_values_and_custom_derivatives(call):
    f = lambda x: jnp.roll(call(lambda x: 3 * jnp.roll(x, 1))(x), 2) @ X
    stored = lambda x: run_as_arrays(jax.make_jaxpr(f)(X), x)[0]
    for a, b in zip(*(jax.value_and_grad(g)(X) for g in (f, stored)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


def test_only_a_live_walk_skips_what_no_output_needs():
    program = jax.make_jaxpr(lambda x: (jnp.cos(jnp.exp(x)), jnp.sin(x), 1.5)[1:])(X)
    assert _evaluated(program, X)[1] == ["exp", "cos", "sin"]
    (_, literal), names = _evaluated(program, X, live=True)
    assert names == ["sin"] and literal == 1.5


def test_a_loop_is_no_call():
    total = lambda a, xs: jax.lax.scan(lambda c, x: ((c[1], a * x), x), (a, a), xs)
    (scan,) = jax.make_jaxpr(total)(X[1], X).eqns
    assert called(scan) is None and scan_sizes(scan.params) == (1, 2)
