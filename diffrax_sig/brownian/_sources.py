"""What gives the fixed-step loop its noise."""

import abc
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._numerics import at
from ..backend import Lanes, from_cells
from ..signature import Increment, join, reverse
from ._cell import CellNoise
from ._drawn import Drawn
from ._stream import Slot, Stream
from ._views import OneStep, oriented

Time = Float[Array, ""]
Index = Int[Array, ""]
# A number for each Brownian motion, in the order of the leaves of W.
Noises = Float[Array, " noises"]


class Interval(NamedTuple):
    """Step k of a run: its ends on the solver's clock, and the index of its noise."""

    k: Index
    t0: Time
    t1: Time
    counter: Index


class Between(NamedTuple):
    """The randomness of a step's inside. It is independent of what the solver is given.

    Attributes:
        normals: Standard normals. With `halves`, those of the step's first half.
        halves: To share the noise of two finer steps: W(midpoint) less the mean of W at
            the ends, and the normals of the second half.
        is_split: Where this is False, `halves` is ignored, so that one compiled step can
            serve both levels.
    """

    normals: Noises
    halves: tuple[Noises, Noises] | None = None
    is_split: Bool[Array, ""] | None = None

    def either(self, split: Array, whole: Array) -> Array:
        """Of the results with and without the halves, the one that holds."""
        return (
            split if self.is_split is None else jnp.where(self.is_split, split, whole)
        )

    @staticmethod
    def of(streams: Stream, index: ArrayLike, noises: int) -> "Between":
        """That of the step with this index, with any axis over the paths last."""
        return Between(streams.draws(index, 1, noises, Slot.BETWEEN)[0])


class AbstractSource(eqx.Module):
    """The noise of one path, or of a batch of paths that share their times."""

    def start(self) -> Any:
        """The first state."""
        return None

    @abc.abstractmethod
    def draw(self, state: Any, step: Interval) -> tuple[PyTree[Array], Any]:
        """The random numbers of a step, and the next state. Steps come in order from 0.

        For a batch, each leaf has a last axis over the paths or is one shared number.
        """

    @abc.abstractmethod
    def path(self, drawn: Any, t0: Time, t1: Time) -> diffrax.AbstractBrownianPath:
        """One path's noise for the solver. This runs as part of the step."""

    def between(self, drawn: Any, step: Interval) -> Between | None:
        """What the stages sample the inside of the step from, if they do."""
        return None


class AbstractStreamSource(AbstractSource):
    """Each path has a stream. The stages sample from `between_size` normals a step."""

    streams: Stream
    direction: int
    between_size: int

    def between(self, drawn: Any, step: Interval) -> Between | None:
        if not self.between_size:
            return None
        return Between.of(self.streams, step.counter, self.between_size)


class CellSource(AbstractStreamSource):
    """An independent cell for each step.

    Attributes:
        ahead: The counters of all steps, to draw before the loop. Under XLA that
            vectorises a small batch over time.
    """

    noise: CellNoise
    ahead: Int[Array, " steps"] | None = None

    def start(self) -> Drawn | None:
        if (counters := self.ahead) is None:
            return None
        draw = lambda stream: Drawn.of(self.noise, stream, counters)
        return jax.vmap(draw, out_axes=-1)(self.streams)

    def draw(self, state: Drawn | None, step: Interval) -> tuple[Drawn, Drawn | None]:
        if state is None:
            return Drawn.of(self.noise, self.streams, step.counter), None
        return jax.tree.map(lambda x: at(x, step.k, axis=1), state), state

    def path(self, drawn: Any, t0: Time, t1: Time) -> OneStep:
        return OneStep(t0, t1, _increment(self.noise, drawn, t1 - t0, self.direction))


class JoinedSource(AbstractStreamSource):
    """Step k is the Chen product of the cells in `range(firsts[k], firsts[k + 1])`."""

    noise: CellNoise
    firsts: Int[Array, " steps+1"]
    cells: Index

    def draw(self, state: None, step: Interval) -> tuple[Any, None]:
        first, last = at(self.firsts, step.k), at(self.firsts, step.k + 1)
        h = (step.t1 - step.t0) / (last - first).astype(step.t0.dtype)
        cell = lambda drawn, h: _increment(self.noise, drawn, h, self.direction)

        def numbers(j: Index) -> Drawn:
            index = j if self.direction > 0 else self.cells - 1 - j
            return Drawn.of(self.noise, self.streams, index)

        nothing = lambda _, drawn, h: jax.tree.map(jnp.zeros_like, cell(drawn, h))
        extend = lambda total, _, drawn, h: join(total, cell(drawn, h))
        add, total = Lanes.of(self.streams.key0).step(
            extend, nothing, None, numbers(first), h
        )
        total = jax.lax.fori_loop(
            first, last, lambda j, x: add(x, None, numbers(j), h), total
        )
        return add.as_noise(total), None

    def path(self, drawn: Any, t0: Time, t1: Time) -> OneStep:
        return OneStep(t0, t1, from_cells(drawn))


class PathSource(AbstractStreamSource):
    """A whole grid or tree, for a solver that asks for more than its own step."""

    brownian: Any

    def draw(self, state: None, step: Interval) -> tuple[Stream, None]:
        return self.streams, None

    def path(self, drawn: Stream, t0: Time, t1: Time) -> diffrax.AbstractBrownianPath:
        return oriented(
            self.direction, eqx.tree_at(lambda x: x.stream, self.brownian, drawn)
        )


def _increment(noise: CellNoise, drawn: Any, h: Time, direction: int) -> Increment:
    increment = noise.draw(drawn, 0, h)
    return increment if direction > 0 else reverse(increment)
