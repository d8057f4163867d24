"""Which random numbers a run takes, so that no later run takes them again."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from ..brownian import Slot, Stream
from ..engine import Schedule

# Counters are int32. A run on a tree or on Sobol points counts as having used them all.
ALL = 2**31 - 1


class Counters(NamedTuple):
    """A run's own counters 0, 1, ... and −1, −2, ... are moved out by these offsets."""

    stream: Stream
    cells: int = 0
    cuts: int = 0

    def with_room(self, cells: int, cuts: int) -> "Counters":
        """These if they have room for so many more, or else an independent stream's."""
        if max(self.cells + cells, self.cuts + cuts) < ALL:
            return self
        return Counters(Stream(*self.stream.words(0, Slot.WINDOW)))

    def shifted(self, schedule: Schedule) -> Schedule:
        own = schedule.counters
        xp: Any = jnp if is_traced(own) else np
        offsets = xp.where(own < 0, np.int32(-self.cuts), np.int32(self.cells))
        return schedule._replace(counters=own + offsets)
