"""The protocol by which the engine runs whatever follows a step."""

from typing import ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np

import diffrax_sig as dsig
from diffrax_sig.observe import AbstractObserver, AbstractStage, Noise

from ..helpers import assert_close


class Floor(AbstractStage):
    changes_state: ClassVar[bool] = True

    def init(self, empty):
        return jnp.zeros_like(empty.y0), False

    def apply(self, memory, step):
        y1 = jnp.maximum(step.y1, 0)
        return memory + (y1 - step.y1), y1, False

    def finish(self, memory, saved):
        return memory


class Lowest(AbstractObserver):
    """Its fields have the names of a stage's methods."""

    init: float
    finish: float

    def start(self, t, y, args):
        return self.init

    def update(self, memory, step):
        return jnp.minimum(memory, step.y1)

    def result(self, memory):
        return memory + self.finish


def test_a_stage_changes_the_state_that_later_stages_and_steps_see():
    sde = dsig.SDE(lambda t, y, args: -1.0, lambda t, y, args: 1.0, 0.0, 0, 1)
    ts, stages = np.linspace(0, 1, 9), (Floor(), Lowest(9.0, 1.0), Noise())
    run = dsig.simulate(
        sde, diffrax.Euler(), key=0, paths=64, dt=1 / 8, ts=ts, observe=stages
    )
    pushed, lowest, W = map(np.asarray, run.observed)
    free = W - ts[None]
    push = -np.minimum.accumulate(free, axis=1)  # Lindley's recursion.
    assert_close(run.ys, free + push, 1e-5)
    assert_close(pushed, push[:, -1], 1e-5)
    assert_close(lowest, 1 + (free + push)[:, 1:].min(axis=1), 1e-5)
