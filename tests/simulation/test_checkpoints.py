"""The memory of a long solve and of its gradient, on XLA."""

import jax
import jax.numpy as jnp
import pytest

import diffrax_sig as dsig
from diffrax_sig.engine import _loop
from diffrax_sig.observe import Integral

from ..helpers import assert_close

drift, diffusion = lambda t, y, a: a * jnp.tanh(y), lambda t, y, a: a


def loss(a, steps, paths):
    sde, area = dsig.SDE(drift, diffusion, 0.5, 0, 1, args=a), Integral(drift)
    run = dsig.simulate(
        sde, key=0, paths=paths, dt=1 / steps, ts=[0.3, 1], observe=area, backend="xla"
    )
    return jnp.mean(run.ys**2) + jnp.mean(run.observed)


@pytest.mark.slow
def test_memory_grows_like_the_root_of_the_steps():
    def working_bytes(steps):
        gradient = jax.jit(jax.grad(lambda a: loss(a, steps, 512)))
        return gradient.lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(40_000) < 4.5 * working_bytes(2500) < 2**23


@pytest.mark.slow
@pytest.mark.float64
def test_checkpoints_do_not_change_a_gradient(monkeypatch):
    # With the cut at t = 0.3 there are 37 steps, so blocks leave a remainder.
    monkeypatch.setattr(_loop, "_MOST_BYTES_KEPT", 0)
    both = jax.jit(jax.value_and_grad(lambda a: loss(a, 36, 8)))
    value, slope = both(1.0)
    assert_close(value, loss(1.0, 36, 8), 1e-12)
    assert_close(slope, (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, 1e-7)


def test_a_gradient_over_several_batches_may_leave_an_output_unused():
    def first(x):
        decay = lambda t, y, _: (-y[0], y[0])
        sde = dsig.SDE(decay, lambda t, y, _: 1.0, (x, x), 0, 1)
        return (
            dsig.simulate(sde, key=0, dt=0.05, paths=12, batch_size=4, backend="xla")
            .ys[0]
            .mean()
        )

    assert_close(jax.jit(jax.grad(first))(1.0), jnp.exp(-1), 1e-3)
