"""What the fixed-step loop is fed: the times of each step, and its noise."""

import abc
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..brownian import CellNoise, Drawn, OneStep, Stream
from ..signature import Increment, reverse
from ._paths import oriented
from ._schedule import Schedule

Time = Float[Array, ""]
Index = Int[Array, ""]


class AbstractFeed(eqx.Module):
    """The steps of a batch of paths, which share their times."""

    @abc.abstractmethod
    def times(self, k: Index) -> tuple[Time, Time]:
        """The ends of step k, on the solver's clock."""

    @abc.abstractmethod
    def draw(
        self, state: Any, k: Index, t0: Time, t1: Time
    ) -> tuple[PyTree[Array], Any]:
        """The noise of step k for the whole batch, and the next state. k rises from 0.

        A leaf of the noise has a last axis over the paths, or is one shared number.
        """

    def start(self) -> Any:
        """The first state."""
        return None

    def path(
        self, drawn: PyTree[Array], t0: Time, t1: Time
    ) -> diffrax.AbstractBrownianPath:
        """One path's noise for the solver. This runs unrolled, as part of the step."""
        return OneStep(t0, t1, drawn)


class AbstractScheduledFeed(AbstractFeed):
    schedule: eqx.AbstractVar[Schedule]

    def times(self, k: Index) -> tuple[Time, Time]:
        return at(self.schedule.starts, k), at(self.schedule.ends, k)


class CellFeed(AbstractScheduledFeed):
    """An independent cell for each step. `streams` has an axis over the paths."""

    schedule: Schedule
    noise: CellNoise
    streams: Stream
    direction: int

    def draw(self, state: Any, k: Index, t0: Time, t1: Time) -> tuple[Drawn, None]:
        read = lambda stream: self.noise.draw(stream, 0, t1 - t0)
        return Drawn.of(read, self.streams, at(self.schedule.counters, k)), None

    def path(self, drawn: Any, t0: Time, t1: Time) -> OneStep:
        return OneStep(t0, t1, self.oriented(self.noise.draw(drawn, 0, t1 - t0)))

    def oriented(self, increment: Increment) -> Increment:
        return increment if self.direction > 0 else reverse(increment)


class AheadFeed(CellFeed):
    """The same cells, drawn before the loop. That vectorises a small batch over time."""

    def start(self) -> Drawn:
        read = lambda stream: self.noise.draw(stream, 0, self.schedule.ends[0])
        draw = lambda stream: Drawn.of(read, stream, self.schedule.counters)
        return jax.vmap(draw, out_axes=-1)(self.streams)

    def draw(self, state: Drawn, k: Index, t0: Time, t1: Time) -> tuple[Drawn, Drawn]:
        return jax.tree.map(lambda x: at(x, k, axis=1), state), state


class PathFeed(AbstractScheduledFeed):
    """A whole grid or tree, for a solver that asks for more than its own step."""

    schedule: Schedule
    brownian: Any
    streams: Stream
    direction: int

    def draw(self, state: Any, k: Index, t0: Time, t1: Time) -> tuple[Stream, None]:
        return self.streams, None

    def path(self, drawn: Stream, t0: Time, t1: Time) -> diffrax.AbstractBrownianPath:
        return oriented(
            self.direction, eqx.tree_at(lambda x: x.stream, self.brownian, drawn)
        )


def at(table: Array, k: Index, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(
        jnp.asarray(table), k, axis, keepdims=False, allow_negative_indices=False
    )
