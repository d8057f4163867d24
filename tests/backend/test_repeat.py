"""A while loop that has derivatives in both modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_sig as dsig
from diffrax_sig.backend import repeat_while

from ..helpers import assert_close

TURNS = np.array([0, 1, 5, 3], np.int32)


def turn(a, state):
    count, x, later = state
    # `later` has no derivative until the second turn.
    return count + 1, jnp.sin(a[0] * x) + a[1], later + x * x


def looped(a, turns):
    start = jnp.int32(0), 0.3, 0.0
    return sum(repeat_while(lambda x: x[0] < turns, lambda x: turn(a, x), start)[1:])


def written_out(a, turns):
    state = 0, 0.3, 0.0
    for _ in range(turns):
        state = turn(a, state)
    return sum(state[1:]) + 0 * a[0]


@pytest.mark.float64
@pytest.mark.parametrize(
    "transform",
    [jax.jacfwd, jax.jacrev, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))],
    ids=["forward", "reverse", "hessian", "reverse twice"],
)
def test_each_member_of_a_batch_has_the_derivative_of_its_own_turns(transform):
    a = jnp.array([1.3, 0.2])
    found = jax.jit(transform(jax.vmap(looped, (None, 0))))(a, TURNS)
    exact = transform(lambda a: jnp.stack([written_out(a, n) for n in TURNS]))(a)
    assert_close(found, exact, 1e-12)


def test_the_kernel_runs_its_gradient():
    a = jnp.array([1.3, 0.2])
    found = dsig.vmap(jax.grad(looped), (None, 0), backend="native")(a, TURNS)
    assert_close(found, jnp.stack([jax.grad(written_out)(a, n) for n in TURNS]), 1e-5)
