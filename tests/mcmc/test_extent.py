"""Improper densities and coarse rounding are reported, and proper densities are not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import diffrax_sig as dsig

from .targets import SIZE, sample, target

RNG = np.random.default_rng(0)
TURN = np.linalg.qr(RNG.normal(size=(SIZE, SIZE)))[0].astype("f")
POINTS = RNG.normal(size=(20, SIZE)).astype("f")
LABELS = np.sign(POINTS @ np.float32([1, 2, -1, 0.5]))


def normal(z):
    return -z @ z / 2


def messages(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sample(*arguments, **options)
    return " ".join(str(x.message) for x in caught), result


@pytest.mark.parametrize(
    ("whiten", "where"),
    [
        (np.diag([1, 1, 0, 1]), "along coordinate 2 "),
        ([[1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], "coordinates 0, 1 "),
    ],
    ids=["unused", "only their sum"],
)
def test_a_flat_direction_is_named(whiten, where):
    said, result = messages(target("gaussian", whiten), num_samples=20)
    assert "looks improper" in said and where in said
    assert not result.state.tuning.settled


@pytest.mark.parametrize(
    ("name", "whiten"),
    [
        ("gaussian", 1e-8 * np.eye(SIZE)),
        ("gaussian", np.diag([1e-7, 1, 1e3, 1e6])),
        ("gaussian", TURN * [1e-4, 1, 1, 1]),
        ("student", TURN * [1e-2, 1, 1, 1]),
        ("laplace", TURN),
    ],
    ids=["wide", "badly scaled", "correlated", "heavy", "kinked"],
)
def test_a_hard_proper_density_passes(name, whiten):
    said, result = messages(target(name, whiten), num_samples=20)
    assert not said and result.state.tuning.settled


def test_a_missing_gradient_is_not_a_flat_direction_and_endless_growth_is():
    said, _ = messages(target("no gradient"), num_samples=20, adjusted=True)
    assert not said
    said, _ = messages(target("improper"), num_samples=1)
    assert "looks improper: along coordinate 0 " in said


IMPROPER = {
    "separable labels": lambda x: jax.nn.log_sigmoid(LABELS * (POINTS @ x)).sum(),
    "a tail of 1/x": lambda x: normal(x[1:]) - jnp.log1p(x[0] ** 2) / 2,
    "flat on one side": lambda x: normal(x[1:]) - jnp.exp(-x[0]),
    "softmax": lambda x: jax.nn.log_softmax(x).sum(),
}
PROPER = {
    "no mean": lambda x: -0.75 * jnp.log1p(x**2).sum(),
    "a box": lambda x: jnp.where((abs(x @ TURN) < 50).all(), 0 * x[0], -jnp.inf),
    "soft walls": lambda x: normal(jax.nn.relu(abs(x @ TURN) - 100)),
    "one gradient": lambda x: jnp.where((x > 0).all(), -x.sum(), -jnp.inf),
    "a floor": lambda x: jnp.log(jnp.exp(normal(x)) + 1e-30),
}


def _other(k, x):
    return jax.lax.switch(k, list((IMPROPER | PROPER).values()), x)


@pytest.mark.slow
@pytest.mark.parametrize("name", IMPROPER | PROPER)
def test_other_shapes(name, dtype):
    logdensity = Partial(_other, np.int32(list(IMPROPER | PROPER).index(name)))
    with jax.numpy_dtype_promotion("standard"):
        said, _ = messages(logdensity, np.ones(SIZE, dtype), num_chains=4)
    assert ("looks improper" in said) == (name in IMPROPER)
    assert name in IMPROPER or "rounding" not in said


@pytest.mark.slow
def test_the_pair_warns_too_and_a_traced_run_is_not_settled():
    logdensity = lambda x: -(x[0] ** 2)
    with pytest.warns(RuntimeWarning) as caught:
        dsig.mcmc.langevin(logdensity).init(jnp.ones(3), 0)
    assert any("looks improper" in str(x.message) for x in caught)
    run = jax.jit(lambda x: sample(logdensity, x, num_chains=4, num_samples=1))
    assert not run(jnp.ones(3)).state.tuning.settled


def _offset(scale, x):
    return normal((x - 1e5) / scale)


def test_rounding_is_reported_where_it_widens_the_draws():
    for scale, is_coarse in ((0.01, True), (0.1, False)):
        logdensity = Partial(_offset, np.float32(scale))
        said, result = messages(logdensity, np.full(2, 1e5))
        z = (np.float64(result.samples) - 1e5) / scale
        assert ("rounding distorts" in said) == is_coarse == (abs(z.std() - 1) > 0.05)
        assert is_coarse or not said
