import jax
import numpy as np
import pytest

from diffrax_sig.backend._native import _function, _kernel

from .kernels import fenced, runnable_targets


@pytest.fixture(
    params=[
        pytest.param(name, marks=[pytest.mark.slow] * (name != "host"))
        for name in runnable_targets()
    ]
)
def target(request, monkeypatch):
    """Runs a test on the code for each kind of processor that this one can stand for."""
    monkeypatch.setattr(_function, "host", lambda: runnable_targets()[request.param])
    yield
    if request.param != "host":
        jax.clear_caches()


@pytest.fixture(params=[False, True], ids=["fence before", "fence after"])
def fences(request, monkeypatch):
    """Any access past one end of an input or an output kills the process."""
    contiguous = _kernel._contiguous

    def copy(x, dtype):
        x = contiguous(x, dtype)
        np.copyto(inside := fenced(x.shape, x.dtype, request.param), x)
        return inside

    monkeypatch.setattr(_kernel, "_contiguous", copy)
    monkeypatch.setattr(_kernel, "_empty", lambda *x: fenced(*x, request.param))
