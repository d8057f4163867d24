"""Lanes that take a new path give each path the numbers that it has alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from diffrax_sig.backend import in_memory
from diffrax_sig.backend._native import _kernel, _threads

from .kernels import by_jax, by_kernel


def collatz(n, scale):
    """Its length is uneven, and it has work and memory before and after its loop."""
    offsets = scale * n.astype(scale.dtype) * jnp.arange(12, dtype=scale.dtype)
    head = lax.while_loop(lambda x: x > 9, lambda x: x // 10, n)

    def turn(state):
        n, k, total, last = state
        for j in range(12):  # Enough work to be worth a refill.
            total = jnp.sin(total + offsets[(k + j) % 12]) + scale
        last = last.at[k % 5].set(n + head)
        return jnp.where(n % 2 == 1, 3 * n + 1, n // 2), k + 1, total, last

    start = n, 0 * head, offsets[3], in_memory(jnp.full(5, head))
    _, k, total, last = lax.while_loop(lambda x: x[0] > 1, turn, start)
    return k, total * offsets[1], last[n % 5], last


@pytest.fixture
def refills(monkeypatch):
    found, init = [], _kernel.Kernel.__init__
    noting = lambda self, *x: init(self, *x) or found.append(self.refills)
    monkeypatch.setattr(_kernel.Kernel, "__init__", noting)
    return found


@pytest.mark.float64
def test_each_path_is_as_it_is_alone(target, refills, monkeypatch):
    starts, shared = np.arange(1, 3001, dtype=np.int32), (np.float64(0.01),)
    run = lambda starts: by_kernel(lambda *x: collatz(*x), starts, shared=shared)
    found, expected = run(starts), by_jax(collatz, starts, shared=shared)
    assert refills == [True] and found[0][26] == 111
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9)
    others = [run(starts[:1]), run(starts[:7]), jax.jit(run)(starts)]
    monkeypatch.setattr(_threads, "_WORK_OF_A_THREAD", 1)
    for other in [*others, run(starts)]:
        np.testing.assert_array_equal(other[1], found[1][: len(other[1])])


def test_an_error_counts_only_for_a_path_that_meets_it(refills):
    def function(n):
        k, total = collatz(n, np.float32(0.01))[:2]
        return eqx.error_if(total, (k == 0) | (k > 120), "The length is out of range.")

    assert np.isfinite(by_kernel(function, np.arange(2, 100, dtype=np.int32))).all()
    assert refills == [True]
    with pytest.raises(Exception, match="out of range"):
        by_kernel(function, np.arange(2, 400, dtype=np.int32))


@pytest.mark.parametrize("mode", ["drop", "clip"])
def test_a_scatter_of_many_windows(mode, fences):
    random = np.random.default_rng(0)
    x, new = (random.integers(0, 9, (9, n, 2)).astype(np.float32) for n in (40, 700))
    places = random.integers(-50, 50, (9, 700), np.int32)
    function = lambda x, i, new: x.at[i].add(new, mode=mode)
    rows = x, places, new
    np.testing.assert_array_equal(by_kernel(function, *rows), by_jax(function, *rows))
