"""The functions of several events, as one vector of distances that fall to 0."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import replaced
from ..equations import AbstractSDE
from ..observe import Level, Stretch, by_entry, influence, kinds
from ..tracing import FieldReading
from ._base import (
    AbstractRecordedEvent,
    Flag,
    Function,
    Time,
    Y,
    has_trace,
    point_of,
    read_numbers,
)

Entries = Float[Array, " entries"]

_MOST_ENTRIES = 1024


class AbstractBarrierEvent(AbstractRecordedEvent):
    """An event at the barriers where the entries of `fn` are 0."""

    fn: eqx.AbstractVar[Any]
    reading: eqx.AbstractVar[Any]
    entries: eqx.AbstractVar[tuple[int, ...]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries

    @property
    def watched(self) -> tuple[Function, FieldReading]:
        return self.fn, self.reading

    def traced(self, sde: AbstractSDE) -> Any:
        fn, reading = read_numbers(f"{self.name}'s fn", self.fn, sde)
        if (value := fn.traced.shapes).size > _MOST_ENTRIES:
            raise ValueError(
                f"{self.name}'s fn may return at most {_MOST_ENTRIES} numbers, but gave "
                f"{value.size}; run parts that do not interact as separate paths."
            )
        return replaced(self, fn=fn, reading=reading, entries=value.shape)

    def fits(self, sde: AbstractSDE) -> bool:
        return has_trace(self.fn, *point_of(sde))


@dataclasses.dataclass(frozen=True)
class Barriers:
    """Those of these events. Of `example`, only the equation and the shapes count."""

    events: Sequence[AbstractBarrierEvent]
    example: Stretch

    @property
    def sizes(self) -> list[int]:
        return [math.prod(x.shape) for x in self.events]

    @property
    def count(self) -> int:
        return sum(self.sizes)

    def values(self, t: Time, y: Y) -> Entries:
        return jnp.concatenate(
            [self.example.value(x.fn, t, y).ravel() for x in self.events]
        )

    def by_event(self, entries: Array) -> list[Array]:
        parts = jnp.split(entries, list(itertools.accumulate(self.sizes))[:-1])
        return [
            part.reshape(x.shape) for part, x in zip(parts, self.events, strict=True)
        ]

    @functools.cached_property
    def form(self) -> tuple[bool, ...]:
        """As from `kinds`, but it knows of a diffusion's constant zeros."""
        if any(influence(x.fn, self.example.sde) == "direct" for x in self.events):
            return kinds(self.example, self.values)
        return False, True, False, False

    def read(self, step: Stretch, quantity: Callable[[Level], Any]) -> Any:
        """For each entry."""
        return by_entry(step, self.values, self.count, quantity, self.form)

    def are_near(self, step: Stretch) -> Flag:
        return self.read(step, lambda level: level.is_near).any()

    def are_crowded(self, step: Stretch) -> Any:
        """Whether noise that leads away from the nearest could meet another."""
        nearest = lambda t, y: self.values(t, y).min()
        return Level.over(step, nearest, self.form).is_crowded
