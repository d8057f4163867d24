"""`simulate(quasi=True)`: each path has the right law, and together they are even."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import diffrax_sig as dsig
from diffrax_sig import observe

from ..catalogue import SOLVERS, langevin
from ..helpers import assert_close, assert_mean

BROWNIAN = dsig.SDE(lambda t, y, args: 0.0, lambda t, y, args: 1.0, 0.0, 0, 1)
CASES = {
    **SOLVERS,
    "OBABO": (dsig.baselines.OBABO(), langevin),
    "HalfSolver with a swing": (
        diffrax.HalfSolver(dsig.HighOrderSplitting()),
        SOLVERS["HighOrderSplitting"][1],
    ),
    "LeapfrogMidpoint": (diffrax.LeapfrogMidpoint(), SOLVERS["ShiftedEuler"][1]),
}
# One for each kind of increment, and each way to ask for it.
SLOW = ("ExponentialRalston", "OBABO", "HalfSolver with a swing", "LeapfrogMidpoint")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The steps are long on purpose.
@pytest.mark.parametrize(
    "name", ["ShiftedRalston", *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)]
)
def test_paths_have_the_law_of_independent_ones(name):
    solver, sde = CASES[name]
    jax.config.update("jax_disable_most_optimizations", True)  # Reset by conftest.

    def features(quasi):
        options = {"key": 0, "paths": 2**13, "dt": 0.15, "ts": [0.37, 1]}
        ys = dsig.simulate(sde(0.7), solver, quasi=quasi, **options).ys
        y = np.tanh(np.concatenate(ys if isinstance(ys, tuple) else [ys], axis=1))
        y = y.reshape(len(y), -1)
        return np.hstack([y, y * y, y * y[:, ::-1]])

    assert_mean(features(True) - features(False), 0)


def test_observers_take_sobol_points_and_change_no_path():
    """The table of coordinates runs out within 600 steps."""
    top = observe.Maximum(lambda t, y, args: y)
    run = lambda **options: dsig.simulate(BROWNIAN, paths=4096, quasi=True, **options)
    means = [run(key=key, dt=1, observe=top).observed.mean() for key in range(8)]
    # Independent normals for the bridge alone would leave an error of 0.004.
    assert np.std(means) < 0.001
    assert_mean(means, (2 / np.pi) ** 0.5)
    options = {"key": 0, "dt": 1 / 600}
    assert_close(run(**options, observe=top).ys, run(**options).ys, 1e-5)


@pytest.mark.slow
def test_batches_do_not_change_the_points_and_time_may_run_backwards():
    sde = dsig.SDE(BROWNIAN.drift, BROWNIAN.diffusion, 0.0, 2, 0)
    options = {"key": 0, "paths": 1000, "dt": 0.3, "ts": [1.5, 0], "quasi": True}
    whole = dsig.simulate(sde, observe=observe.Noise(), **options)
    assert_close(whole.ys, whole.observed, 1e-5)
    assert_close(whole.ys, dsig.simulate(sde, batch_size=48, **options).ys, 1e-5)
    assert_mean(whole.ys**2, [0.5, 2])


@pytest.mark.slow
def test_a_thousand_steps_of_fifty_noises():
    sde = dsig.SDE(lambda t, y, a: -y, lambda t, y, a: 1.0, jnp.ones(50), 0, 1)
    run = dsig.simulate(sde, key=0, paths=256, dt=1e-3, ts=[0.3, 1], quasi=True)
    t = np.array([0.3, 1])[:, None]
    z = (np.asarray(run.ys) - np.exp(-t)) / np.sqrt((1 - np.exp(-2 * t)) / 2)
    assert_mean(np.mean(z**2, axis=2), 1)
    assert_mean(np.mean(z * np.roll(z, 1, axis=2), axis=2), 0)
    assert z[:, 1].mean(axis=0).std() < 0.25 / 256**0.5


def test_interleaved_groups_see_the_whole_law_and_blocks_stay_even():
    for key in range(8):
        run = dsig.simulate(BROWNIAN, key=key, paths=4096, dt=1, quasi=True)
        W = np.asarray(run.ys[:, 0])
        for stride in 2, 3, 4, 16:
            groups = W[: len(W) // stride * stride].reshape(-1, stride)
            assert_mean(groups, 0)
            assert_mean(groups**2, 1)
        eighths = np.sort(np.floor(8 * special.ndtr(W)).reshape(-1, 8))
        assert np.all(eighths == np.arange(8))


def test_what_the_points_cannot_serve_is_refused():
    quarters = diffrax.HalfSolver(diffrax.HalfSolver(diffrax.Heun()))
    with pytest.raises(ValueError, match="other intervals; pass quasi=False"):
        dsig.simulate(BROWNIAN, quarters, key=0, paths=4, dt=0.5, quasi=True)
    with pytest.raises(ValueError, match="needs fixed steps"):
        dsig.simulate(BROWNIAN, key=0, paths=4, rtol=0.1, atol=0.1, quasi=True)
