"""The sampler on the kernel against the sampler on XLA, and the choice between them."""

import os
import signal
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from diffrax_sig.backend._native import _kernel, _threads
from diffrax_sig.brownian import Stream
from diffrax_sig.mcmc._noise import normal_rows, step_normals, streams_of

from ..helpers import assert_close
from .targets import SIZE, sample, target

FEW = {"num_chains": 3, "num_warmup": 0, "num_samples": 6, "interval": 3.0}


def _funnel(slope, p):
    spread = jnp.sum(p["y"] ** 2) * jnp.exp(-slope * p["x"])
    return -(p["x"] ** 2 + spread) / 2 - slope * p["x"]


def _shifted(mean, **options):
    return sample(lambda x: -jnp.sum((x - mean) ** 2), np.ones(2), **FEW | options)


def test_the_noise_is_the_same_in_numpy_and_by_the_primitive():
    stream, template = Stream.from_key(3), np.zeros((4, 5), np.float32)

    @jax.jit
    @jax.vmap
    def expected(i):
        rows = stream.normals(i + 8, 3, (5,), np.float32)
        found = step_normals(stream, i + 8, 3, 5, np.float32)
        return stream.child(7).child(i), rows, found

    children, rows, found = jax.device_get(expected(np.arange(4, dtype=np.int32)))
    np.testing.assert_array_equal(streams_of(stream, np.int32(7), 4), children)
    assert_close(normal_rows(stream, np.int32(2), template), rows[0], 1e-5)
    assert_close(np.stack(found), np.stack(rows), 1e-5)


@pytest.mark.float64
@pytest.mark.parametrize(
    "adjusted", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_the_back_ends_agree(adjusted):
    def both(backend):
        # A steep funnel magnifies rounding errors, so the run there is the shorter one.
        options = {"num_chains": 3, "adjusted": adjusted, "backend": backend}
        mild, steep = (Partial(_funnel, np.float64(x)) for x in (0.05, 3))
        start = {"x": 3.0, "y": np.array([40.0, -1.0])}
        first = sample(mild, start, num_warmup=1, num_samples=10, **options)
        with warnings.catch_warnings(action="ignore"):
            return first, sample(steep, first.state, num_samples=3, **options)

    native, xla = both(None), both("xla")
    assert (native[0].backend, xla[0].backend) == ("native", "xla")
    assert native[1].info.rejected_steps.sum() > 1
    for a, b in zip(*map(jax.tree.leaves, (native, xla)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-5)


def test_a_first_call_compiles_two_kernels_and_nothing_with_xla(monkeypatch):
    logdensity = lambda x: -jnp.sum(x**4)
    events, kernels, init = [], [], _kernel.Kernel.__init__
    monkeypatch.setattr(_kernel.Kernel, "__init__", lambda *x: kernels.append(init(*x)))
    listen = lambda event, seconds, **_: events.append(event)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        options = {"num_chains": 5, "friction": 1, "inverse_mass_matrix": np.eye(3)}
        result = sample(logdensity, jax.device_put(np.ones(3)), **options)
        assert result.num_grad_evals
        sample(logdensity, result.state, num_chains=5, thinning=2)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert any("trace" in x for x in events)
    assert not any("backend_compile" in x for x in events)
    assert len(kernels) == 2


def test_the_draws_do_not_depend_on_the_threads(monkeypatch):
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(_threads, "usable_cores", lambda n=cores: tuple(range(n)))
        results.append(sample(target("funnel"), num_warmup=100, num_samples=200))
    assert results[0].backend == "native"
    np.testing.assert_array_equal(*(x.samples for x in results))


def test_ctrl_c_stops_a_draw_that_would_take_hours(monkeypatch, interruptible):
    state, wait = (
        sample(target(), num_samples=1).state,
        _threads.concurrent.futures.wait,
    )

    def interrupted(running, seconds=None):
        if seconds and wait(running, 5 * seconds)[1]:
            os.kill(os.getpid(), signal.SIGINT)
        return wait(running, seconds)

    monkeypatch.setattr(_threads.concurrent.futures, "wait", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sample(target(), state, num_samples=1, thinning=2**30)


def test_the_kernel_runs_under_jit_and_vmap():
    means = np.array([0, 3], np.float32)
    results = jax.jit(jax.vmap(_shifted))(means)
    assert results.backend == "native"
    assert_close(results.samples[1], _shifted(means[1]).samples, 1e-3)


@pytest.mark.slow
@pytest.mark.float64
def test_forward_derivatives_agree_with_differences():
    draws = lambda mean: _shifted(mean, step_size=0.25).samples
    slope = (draws(1.001) - draws(0.999)) / 0.002
    assert_close(jax.jvp(draws, (1.0,), (1.0,))[1], slope, 1e-5)
    # Contrastive divergence differentiates around the draws.
    loss = lambda mean: mean * jax.lax.stop_gradient(draws(mean)).mean()
    assert_close(jax.grad(loss)(1.0), draws(1.0).mean(), 1e-5)


def _with_callback(x):
    jax.debug.callback(lambda: None)
    return -x @ x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logdensity", "size"),
    [
        (lambda x: -x @ x, 40),
        (
            lambda x: -jnp.sum((np.ones((5000, SIZE), np.float32) @ x) ** 2) - x @ x,
            SIZE,
        ),
        (_with_callback, SIZE),
    ],
)
def test_xla_takes_the_rest_and_no_kernel_is_compiled(logdensity, size, monkeypatch):
    monkeypatch.setattr(_kernel.Kernel, "__init__", None)
    options = FEW | {"interval": 0.01}
    assert sample(logdensity, np.zeros(size), **options).backend == "xla"


def test_a_back_end_that_cannot_run_is_refused():
    with pytest.raises(ValueError, match='backend="native" cannot run a callback'):
        sample(_with_callback, backend="native")
    with pytest.raises(ValueError, match='backend must be "native", "xla" or None'):
        sample(target(), backend="llvm")
