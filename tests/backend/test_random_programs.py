"""Random programs, with loops and branches in one another, on the kernel and on XLA.

Integers and the floats' exact operations must agree to the last bit, whatever the values.
"""

import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from jax import lax

from .kernels import by_jax, by_kernel, edge_cases
from .test_primitives import assert_same

# A state is (x, y, i, j, v, table): two floats, two integers, and a short and a long array.
EXACT = [
    lambda x, y, i, j, v, T: (y, lax.max(x, y), j, i + j, v, T),
    lambda x, y, i, j, v, T: (lax.floor(x), -y, i * j, lax.rem(i, j), v[::-1], T),
    lambda x, y, i, j, v, T: (x, lax.min(x, abs(y)), lax.div(j, i), i ^ j, v, T),
    lambda x, y, i, j, v, T: (i.astype(x.dtype), x, y.astype(i.dtype), j, v, T),
    lambda x, y, i, j, v, T: (x, y, i << (j & 63), lax.shift_right_logical(j, i), v, T),
    lambda x, y, i, j, v, T: (jnp.where(x < y, v[0], y), x, i, j - 1, v, T),
    lambda x, y, i, j, v, T: (v[i], T[j], i, j, v, T),
    lambda x, y, i, j, v, T: (x, y, i, j, v.at[j].set(x), T),
    lambda x, y, i, j, v, T: (x, y, i, j, v, lax.dynamic_update_slice(T, v, (i,))),
    lambda x, y, i, j, v, T: (
        x,
        y,
        i,
        j,
        lax.dynamic_slice(T, (j,), (3,)),
        T.at[i].set(y),
    ),
    lambda x, y, i, j, v, T: (
        x,
        v.max(),
        T.argmin().astype(i.dtype),
        j,
        v,
        jnp.roll(T, 1),
    ),
    lambda x, y, i, j, v, T: (
        x,
        y,
        i,
        j,
        jnp.stack([y, v[2], x]),
        jnp.where(x < T, y, T),
    ),
    lambda x, y, i, j, v, T: (x, y, jnp.full_like(i, 2), j, jnp.ones_like(v), T),
]
# These keep a bounded state bounded, and magnify no rounding much.
SMOOTH = [
    lambda x, y, i, j, v, T: (
        jnp.sin(x * y + v[0]),
        x * y - x * v[1] / 2,
        i,
        j,
        v / 2,
        T,
    ),
    lambda x, y, i, j, v, T: (
        jnp.tanh(v @ v),
        jnp.exp(-x * x),
        i + 1,
        j,
        jnp.cos(v + y),
        T,
    ),
    lambda x, y, i, j, v, T: (y, jnp.log1p(x**2) / 2, j, i, jnp.cumsum(v) / 3, T),
    lambda x, y, i, j, v, T: (T.mean(), 0 * x + jnp.arctan(y), i, j, v, T.at[i].add(x)),
    lambda x, y, i, j, v, T: (
        x / (2 + y**2),
        (1 + x * x) ** -0.3,
        i,
        j + 2,
        v,
        T * 0.9,
    ),
    lambda x, y, i, j, v, T: (lax.erf(x), T[j] / 2, i, j, jnp.polyval(v, v / 2) / 3, T),
]


def programs(operations):
    def nested(inner):
        body, place = st.lists(inner, min_size=1, max_size=3), st.sampled_from([2, 3])
        return st.one_of(
            st.tuples(st.just(branch), place, st.lists(body, min_size=2, max_size=3)),
            st.tuples(st.just(repeat_while), place, body),
            st.tuples(st.just(scan), st.sampled_from([1, 3, 70]), st.booleans(), body),
        )

    leaves = st.sampled_from(range(len(operations))).map(lambda k: (apply, k))
    return st.lists(st.recursive(leaves, nested, max_leaves=6), min_size=1, max_size=4)


def run(operations, program, state):
    for rule, *parameters in program:
        state = rule(operations, state, *parameters)
    return state


def apply(operations, state, k):
    return operations[k](*state)


def branch(operations, state, place, cases):
    cases = [functools.partial(run, operations, case) for case in cases]
    return lax.switch(state[place] & 3, cases, state)


def repeat_while(operations, state, place, body):
    turn = lambda pair: (pair[0] - 1, run(operations, body, pair[1]))
    return lax.while_loop(lambda pair: pair[0] > 0, turn, (state[place] & 3, state))[1]


def scan(operations, state, length, reverse, body):
    def turn(state, k):
        x, y, i, *rest = run(operations, body, state)
        return (x, y, i + k, *rest), x

    steps = jnp.arange(length, dtype=state[2].dtype)
    (_, *rest), xs = lax.scan(turn, state, steps, reverse=reverse)
    return xs[rest[2] & 63], *rest


def compare(
    operations, program, paths, shared, long, seed, floats, integers, tolerance
):
    random = np.random.default_rng(seed)
    kinds = [(floats, ()), (floats, ()), (integers, ()), (integers, ())]
    kinds += [(floats, (3,)), (floats, (long,))]
    rows = [random.choice(values, (paths, *shape)) for values, shape in kinds]

    def function(*xs):
        state = tuple(xs[k + 6 * is_shared] for k, is_shared in enumerate(shared))
        return run(operations, program, state)

    firsts = tuple(x[0] for x in rows)
    found = by_kernel(function, *rows, shared=firsts)
    compiled = by_jax(function, *rows, shared=firsts)
    for k in range(paths):
        ours, theirs = jax.tree.map(lambda x, k=k: x[k], (found, compiled))
        try:
            assert_same(ours, theirs, tolerance)
        except AssertionError:
            # XLA in JAX 0.10.2 gets some updates of slices in nested loops wrong.
            with jax.disable_jit():
                inputs = map(jnp.asarray, (*(x[k] for x in rows), *firsts))
                assert_same(ours, function(*inputs), tolerance)


def cases(operations, examples):
    given = hypothesis.given(
        program=programs(operations),
        paths=st.sampled_from([1, 3, 13, 37, 67]),
        shared=st.tuples(*[st.booleans()] * 6),
        long=st.sampled_from([12, 520]),
        seed=st.integers(0, 1000),
    )
    allowed = list(hypothesis.HealthCheck)
    # Shrinking would compile for many minutes.
    settings = hypothesis.settings(
        max_examples=examples,
        suppress_health_check=allowed,
        phases=[hypothesis.Phase.generate],
    )
    return lambda test: settings(given(test))


def exact(dtype, **case):
    floats = edge_cases(dtype)
    # XLA flushes a denormal only where it happens to compute with it.
    floats = floats[(floats == 0) | ~(abs(floats) < np.finfo(dtype).tiny)]
    compare(EXACT, **case, floats=floats, integers=edge_cases(np.int32), tolerance=0)


@cases(EXACT, 20)
def test_exact_programs_agree(program, paths, shared, long, seed):
    exact(np.float32, program=program, paths=paths, shared=shared, long=long, seed=seed)


@pytest.mark.slow
@cases(EXACT, 40)
def test_many_exact_programs_agree(dtype, target, program, paths, shared, long, seed):
    exact(dtype, program=program, paths=paths, shared=shared, long=long, seed=seed)


@pytest.mark.float64
@cases(SMOOTH, 15)
def test_smooth_programs_agree(target, program, paths, shared, long, seed):
    floats, integers = np.linspace(-1, 1, 99), np.arange(-3, 15, dtype=np.int32)
    compare(SMOOTH, program, paths, shared, long, seed, floats, integers, 1e-9)
