"""Assertions and independent references that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import numpy as np


def assert_close(actual, expected, tolerance):
    """Pytrees agree to an absolute tolerance, and hold no NaN."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance, equal_nan=False)


def assert_mean(samples, expected, sigmas=4.5, bias=0):
    """The mean over the first axis is within `sigmas` standard errors, and `bias`."""
    samples = np.asarray(samples, np.float64)
    std_error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - expected)
    assert np.all(gap <= bias + sigmas * std_error), (
        f"off by {gap / std_error} standard errors"
    )


def standardised(increment):
    """Those of W, H and K that it has, scaled to variance one, as columns."""
    root = np.sqrt(np.abs(np.asarray(increment.dt, np.float64))).reshape(-1)[0]
    scales = {"W": 1, "H": 12**0.5, "K": 720**0.5}
    return np.column_stack(
        [
            np.asarray(getattr(increment, name), np.float64) * scale / root
            for name, scale in scales.items()
            if hasattr(increment, name)
        ]
    )


def assert_independent_normals(columns):
    assert_mean(columns, 0)
    assert_mean(columns[:, :, None] * columns[:, None, :], np.eye(columns.shape[1]))
    assert_mean(columns**4, 3)


def polygon_increment(steps, h):
    """(W, H, K) from their definitions, for a polygon whose steps lie along axis 0."""
    u = np.linspace(0, 1, 2 * len(steps) + 1).reshape(-1, *[1] * (steps.ndim - 1))
    halves = np.repeat(steps / 2, 2, axis=0)
    path = np.concatenate([np.zeros_like(halves[:1]), np.cumsum(halves, axis=0)])
    bridge = path - u * path[-1]
    H, K = _simpson(bridge), _simpson(bridge * (0.5 - u))
    return diffrax.SpaceTimeTimeLevyArea(dt=np.float64(h), W=path[-1], H=H, K=K)


def _simpson(values):
    """The mean over the segments, which is exact for piecewise quadratics."""
    return np.mean(values[:-1:2] + 4 * values[1::2] + values[2::2], axis=0) / 6


def terms_of(drift, diffusion, path):
    return diffrax.MultiTerm(
        diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path)
    )


def fitted_order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def python(*arguments, **environment):
    """Start an interpreter in the checkout, for what needs a JAX of its own."""
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=Path(__file__).parent.parent,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output
