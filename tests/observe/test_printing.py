"""Passages and states print their numbers."""

import jax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig
from diffrax_sig.observe import Passage


def test_a_passage_shows_its_mean_and_how_many_never_came():
    time = jnp.array([1, 3, np.inf, np.inf] * 500)
    passage = Passage(time, time * np.nan)
    assert str(passage) == repr(passage)
    assert repr(passage).splitlines()[1:3] == [
        "  time=<f32[2000]: mean 2, sd 1, besides 1000 infinite>,",
        "  survival=<f32[2000]: 2000 NaN>,",
    ]
    assert "time=[1 3 inf]," in repr(Passage(time[:3], None))


def test_a_state_shows_each_coordinate_and_a_tracer_its_shape():
    still = lambda t, y, args: jax.tree.map(jnp.zeros_like, y)
    sde = dsig.SDE(still, still, {"x": np.arange(8.0)}, 0, 2)
    state = dsig.simulate(sde, key=0, paths=10, dt=1).state
    assert str(state).splitlines()[1:4] == [
        "  t=2.0,",
        "  y={'x': <f32[10,8]: mean [0 1 ... 6 7], sd [0 0 ... 0 0]>},",
        "  failed=<bool[10]: 0 true>,",
    ]
    shown = []
    jax.eval_shape(lambda *xs: shown.append(str(xs)), state, Passage(*jnp.ones((2, 9))))
    assert "'x': f32[10,8]" in shown[0] and "time=f32[9]" in shown[0]
