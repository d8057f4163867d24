"""Paths from one time to another, where those times and the count of steps are data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._numerics import all_finite, like, nan_unless
from ..backend import Lanes
from ..brownian import (
    AbstractSource,
    BridgeSource,
    BrownianTree,
    CellNoise,
    CellSource,
    Interval,
    PathSource,
    Points,
    Stream,
)
from ..events import EventGroup
from ..stepping import traits_of
from ._carry import Carry
from ._inputs import Inputs
from ._loop import Loop
from ._outcome import Outcome, Status, status_of, with_fault
from ._resume import Earlier, End
from ._stepper import Stepper

Time = Float[Array, ""]


class Transition(NamedTuple):
    """Maps a path's number and its state at t0, or a batch of both, to its outcome at t1.

    Solver and events start afresh, so that copies of one state go their own ways.

    Attributes:
        t0, t1: On the solver's clock.
        steps: How many equal steps lie between them, from 0 to `most_steps`.
        stream: Path i takes its noise from child i, and with `quasi` from Sobol point i.
        tree: The noise of a solver that samples inside its steps.
        scheduled: `EventGroup.last_scheduled` at t0. The outcome's end has that at t1.
    """

    stepper: Stepper
    t0: Time
    t1: Time
    steps: Int[Array, ""]
    most_steps: int
    stream: Stream
    tree: BrownianTree | None
    scheduled: dict[str, list[Array]]
    quasi: bool

    def time(self, k: Int[Array, "..."]) -> Float[Array, "..."]:
        """After k steps."""
        h = (self.t1 - self.t0) / like(jnp.maximum(self.steps, 1), self.t0)
        return jnp.where(k >= self.steps, self.t1, self.t0 + like(k, h) * h)

    def prepared(self) -> "Transition":
        """With the work done that all paths share."""
        ends = self.time(jnp.arange(2, dtype=jnp.int32))
        return self._replace(stepper=self.stepper.prepared(ends))

    def source(self, numbers: Int[Array, "*paths"]) -> AbstractSource:
        sde, solver = self.stepper.sde, self.stepper.solver
        noise = CellNoise(sde.noise_shape, traits_of(solver).levy_area)
        streams = self.stream.child(numbers), sde.direction, 0
        if self.tree is not None:
            return PathSource(*streams, self.tree)
        if not self.quasi:
            return CellSource(*streams, noise)
        points = Points.of(self.stream, numbers.ravel())
        return BridgeSource(CellSource(*streams, noise), points, self.steps)

    def __call__(self, numbers: Int[Array, "*paths"], y: PyTree[Array]) -> Outcome:
        sde, lanes = self.stepper.sde, Lanes.of(numbers)
        earlier = tuple(map(self.scheduled.get, EventGroup.names(sde)))
        earlier = lanes.map(lambda: Earlier((), None, earlier))()
        inputs = Inputs(y, None, earlier, is_picked=True)
        stepper = inputs.with_room(self.stepper)
        own = stepper.with_keys(inputs.own(stepper, numbers), self.stream, numbers)
        interval = lambda k: Interval(k, self.time(k), self.time(k + 1), k)
        source = self.source(numbers)
        loop = Loop(stepper, interval, source, lanes, own, most_steps=self.most_steps)
        return lanes.map(self._outcome)(loop.run(self.steps)[0])

    def _outcome(self, carry: Carry) -> Outcome:
        status = status_of(
            (~all_finite(carry.y), Status.NOT_FINITE), (~carry.ok, Status.SOLVER_FAILED)
        )
        status, stepper = with_fault(status, carry), self.stepper
        end = End(None, EventGroup.last_scheduled(stepper.sde, carry.events), None)
        y, weight = nan_unless(status == 0, carry.y), stepper.log_likelihood(carry)
        return Outcome(y, status, None, None, end=end, log_likelihood=weight)
