"""What the queue asks of a way to choose steps."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ...backend import Unrolled
from ...brownian import Stream
from ...observe import Between
from .._outcome import Status, status_of
from .._stepper import Stepper
from ._stops import Stops


class Progress(NamedTuple):
    """How far a path has come."""

    segment: Int[Array, ""]
    running: Bool[Array, ""]
    status: Int[Array, ""]
    accepted: Int[Array, ""]
    rejected: Int[Array, ""]

    @staticmethod
    def first() -> "Progress":
        zero = jnp.int32(0)
        return Progress(zero, jnp.asarray(True), zero, zero, zero)

    def after(
        self,
        stops: Stops,
        max_steps: Int[Array, ""],
        *,
        tried: Array,
        kept: Array,
        landed: Array,
        ended: Array,
        failures: tuple[tuple[Array, Status], ...],
    ) -> "Progress":
        """After an iteration, whose step may land on a stop or end the path."""
        count = lambda total, flag: total + flag.astype(jnp.int32)
        accepted, rejected = (
            count(self.accepted, kept),
            count(self.rejected, tried & ~kept),
        )
        segment = count(self.segment, kept & landed)
        unfinished = (segment < stops.count) & ~(kept & ended)
        too_many = unfinished & (accepted + rejected >= max_steps)
        status = status_of(*failures, (too_many, Status.TOO_MANY_STEPS))
        status = jnp.where(tried, status, self.status)
        running = self.running & unfinished & (status == Status.OK.value)
        return Progress(segment, running, status, accepted, rejected)


class Lanes(NamedTuple):
    """Paths in progress. Each leaf has a first axis over the lanes, but see `scratch`.

    Attributes:
        carry: The stepper's.
        own: The leaves of the stepper that differ by path.
        control: The driver's, with a `Progress` as its field `progress`.
    """

    carry: Any
    own: Any
    control: Any


class AbstractDriver(eqx.Module):
    """Holds traced functions and arrays alone, so that it can be differentiated.

    Attributes:
        attempt: `(carry, own, step) -> (carry, verdict)` for one path, where `step` holds
            the times and the noise. Derivatives see nothing else.
        start: `(own, step) -> carry` for one path.
    """

    attempt: eqx.AbstractVar[Unrolled]
    start: eqx.AbstractVar[Unrolled]
    stops: eqx.AbstractVar[Stops]

    @abc.abstractmethod
    def begin(self, stream: Stream, carry: Any, own: Any) -> Any:
        """The first control of one path."""

    @abc.abstractmethod
    def safe_step(self, stream: Stream) -> PyTree[Array]:
        """A step that one path can always take from its start."""

    @abc.abstractmethod
    def iterate(self, lanes: Lanes, scratch: Any) -> tuple[Lanes, Any, Array, PyTree]:
        """The next lanes and scratch, which lanes kept a step, and that step.

        A lane that is not running keeps its carry and its progress.
        """

    def scratch(self, lanes: int) -> Any:
        """Memory that need not be cleared between paths."""
        return None


def blank_between(stepper: Stepper) -> Between | None:
    """The shape of one path's randomness for the observers."""
    stream = Stream(*[jnp.zeros(1, jnp.uint32)] * 2)
    shapes = jax.eval_shape(lambda: stepper.between(stream, 0))
    return jax.tree.map(lambda x: jnp.zeros(x.shape[:-1], x.dtype), shapes)


def draw_between(stepper: Stepper) -> Callable[[Stream, Progress], Between | None]:
    """Draws that randomness for lanes, by the number of each one's step."""

    def draw(streams: Stream, progress: Progress) -> Between | None:
        return jax.tree.map(jnp.transpose, stepper.between(streams, progress.accepted))

    return draw


def by_lane(flags: Bool[Array, " lanes"], if_true: PyTree, if_false: PyTree) -> PyTree:
    def choose(a: Array, b: Array) -> Array:
        return jnp.where(flags.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, if_true, if_false)


def rows_of(tree: PyTree[Array], rows: Int[Array, " lanes"]) -> PyTree[Array]:
    """A row past the end reads the last."""
    read = lambda x: x.at[rows].get(mode="clip", wrap_negative_indices=False)
    return jax.tree.map(read, tree)


def with_rows(tree: PyTree[Array], rows: Int[Array, " lanes"], new: PyTree) -> PyTree:
    """A row past the end is dropped."""
    write = lambda xs, x: xs.at[rows].set(x, mode="drop", wrap_negative_indices=False)
    return jax.tree.map(write, tree, new)
