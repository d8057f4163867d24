"""Tests run under strict promotion, in float32 unless they ask for float64."""

import gc
import os
import signal

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests compile every kernel, and leave nothing in the home folder.
os.environ["DIFFRAX_SIG_CACHE_DIR"] = ""

import hypothesis
import jax
import numpy as np
import pytest

from diffrax_sig.backend import _traces

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes many objects, and each full collection walks all of JAX's caches.
gc.set_threshold(100_000, 50, 1000)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


# These files spend their time compiling and not running, so they skip the optimiser.
# That also varies the rounding between kernels, which adaptive gradients must survive.
_COMPILE_BOUND = {
    "test_area_grid",
    "test_control",
    "test_depth_three",
    "test_devices",
    "test_docs",
    "test_gradients",
    "test_grid",
    "test_mcmc_libraries",
    "test_paths",
    "test_signature",
    "test_simulate",
}


@pytest.fixture(autouse=True)
def _optimiser(request):
    skip = request.path.stem in _COMPILE_BOUND
    jax.config.update("jax_disable_most_optimizations", skip)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def _precision(request):
    with jax.enable_x64(request.node.get_closest_marker("float64") is not None):
        yield


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.float64)]
)
def dtype(request):
    """Runs a test in both precisions."""
    return request.param


@pytest.fixture(params=["native", pytest.param("xla", marks=pytest.mark.slow)])
def backend(request):
    """Runs a test on both back ends, for what each does in its own way."""
    return request.param


@pytest.fixture(autouse=True)
def _no_earlier_traces(request):
    """Equal equations share their traces, which a patch would then not reach."""
    if "monkeypatch" in request.fixturenames:
        _traces._traces.cache_clear()
        _traces._parts.cache_clear()


@pytest.fixture
def traces(monkeypatch):
    """Grows whenever a loop or another of our programs is traced."""
    made, trace = [], _traces.Trace.__init__
    monkeypatch.setattr(
        _traces.Trace, "__init__", lambda *x: made.append(1) or trace(*x)
    )
    return made


@pytest.fixture
def interruptible():
    """A process that was started in the background would ignore Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
