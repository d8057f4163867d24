import functools
import itertools

import diffrax
import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import diffrax_sig as dsig
from diffrax_sig.signature import join

from ..helpers import (
    assert_close,
    assert_independent_normals,
    assert_mean,
    standardised,
)

KINDS = [
    diffrax.BrownianIncrement,
    diffrax.SpaceTimeLevyArea,
    diffrax.SpaceTimeTimeLevyArea,
]


def increments(path, times):
    return [path.evaluate(a, b, use_levy=True) for a, b in itertools.pairwise(times)]


@pytest.mark.parametrize("kind", KINDS)
def test_joint_law_of_intervals_as_short_as_tol(kind):
    path = dsig.BrownianTree(-0.3, 1.7, 0.25, (20_000,), 0, kind)
    parts = increments(path, [-0.3, -0.04, 0.21, 0.9, 1.2, 1.7])
    assert_independent_normals(np.hstack([standardised(part) for part in parts]))


@pytest.mark.parametrize("r", [0.03, 0.37, 0.5, 0.9])
def test_conditional_law_at_an_interior_point(r):
    """W(r) given (W, H, K) is a cubic plus an independent normal (Foster et al., 2020)."""
    path = dsig.BrownianTree(0, 1, 1, (20_000,), 1)
    (whole,), (first,) = increments(path, [0, 1]), increments(path, [0, r])
    p = r * (1 - r)
    mean = r * whole.W + 6 * p * whole.H + 60 * p * (1 - 2 * r) * whole.K
    variance = p - 3 * p**2 - 5 * p**2 * (1 - 2 * r) ** 2
    residual = np.asarray(first.W - mean)[:, None] / variance**0.5
    assert_independent_normals(np.hstack([standardised(whole), residual]))


@pytest.mark.parametrize(
    ("t0", "t1", "start"),
    [(0, 1, 0), (0, 1, 0.499999), (0, 3, 2.99999), (-1, 0.7, -1e-6), (0.1, 0.9, 0.77)],
)
def test_float32_variances_at_a_millionth_of_the_horizon(t0, t1, start):
    times = (start + 1e-6 * (t1 - t0) * np.arange(3)).astype(np.float32)
    parts = increments(dsig.BrownianTree(t0, t1, None, (20_000,), 2), times)
    np.testing.assert_allclose([part.dt for part in parts], np.diff(times), rtol=1e-5)
    assert_independent_normals(np.hstack([standardised(part) for part in parts]))


@pytest.mark.float64
@pytest.mark.parametrize("kind", KINDS[1:])
@given(
    start=st.floats(-1, 1),
    gaps=st.tuples(*[st.floats(-16, 0)] * 2),
    tol=st.sampled_from([None, 1e-3, 0.5, 10]),
)
def test_every_query_obeys_chen_and_stays_bounded(kind, start, gaps, tol):
    path = dsig.BrownianTree(-1, 3, tol, (8,), 3, kind)
    times = start + np.cumsum([0, *10.0 ** np.array(gaps)])
    first, second = increments(path, times)
    # Inside one lowest interval, H and K come from a subtraction.
    subtracted = times[2] - times[0] < (tol or 0)
    rounding = 10 * np.finfo(float).eps ** 0.6 if subtracted else 1e-12
    assert_close(join(first, second), increments(path, times[::2])[0], rounding)
    assert np.abs(jax.tree.leaves(first)[-1]).max() <= 3 * np.sqrt(first.dt)


def test_a_finer_tol_refines_the_same_path():
    coarse, fine = (dsig.BrownianTree(0, 1, tol, (20_000,), 4) for tol in (2**-4, None))
    assert_close(
        increments(coarse, [0.125, 0.75]), increments(fine, [0.125, 0.75]), 3e-6
    )


def test_each_lane_of_a_vmap_has_its_own_times_and_key():
    keys = jax.random.split(jax.random.key(0), 20_000)
    ends = np.linspace(0.31, 1, len(keys), dtype=np.float32)
    W = jax.vmap(lambda k, t: dsig.BrownianTree(0, 1, 1e-2, (), k).evaluate(0.3, t))
    assert_mean(np.asarray(W(keys, ends)) ** 2 / (ends - 0.3), 1)


def test_the_area_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"split an interval.*BrownianGrid"):
        dsig.BrownianTree(0, 1, 0.1, (2,), 0, dsig.SpaceSpaceLevyArea)


@pytest.mark.parametrize(
    ("tol", "times"),
    [
        (100, [0, 2.9, 5.7]),
        (100, [0.3, 0.31, 5.7]),
        (100, [-5.7, -0.4, -0.3]),
        (1, [0.7, 0.8, 1.1]),
        (0.9, [0.1, 0.3, 3.1, 5.6, 5.7]),
        (2, [-0.7, -0.5, 1.2, 1.3]),
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_time_beside_an_end_of_the_span_has_the_exact_law(kind, tol, times):
    path = dsig.BrownianTree(times[0], times[-1], tol, (20_000,), 5, kind)
    parts = increments(path, times)
    assert_independent_normals(np.hstack([standardised(part) for part in parts]))
    (whole,) = increments(path, [times[0], times[-1]])
    assert_close(functools.reduce(join, parts), whole, 1e-5)


def test_the_ends_of_the_span_keep_the_values_that_they_have_in_a_longer_one():
    short, long = (
        dsig.BrownianTree(*x, 0.5, (20_000,), 6) for x in [(0.1, 5.7), (0, 8)]
    )
    times = [0.1, 0.5, 3.3, 5.5, 5.7]
    assert_close(increments(short, times), increments(long, times), 0)
