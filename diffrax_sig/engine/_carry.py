"""What one path hands from one step to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..events import EventMemories
from ._stages import Memories


class Carry(NamedTuple):
    """All that there is of a path in progress.

    Attributes:
        memories: What its stages remember, if there are any.
        stopped: Whether a stage has ended it, if one can. More steps then change nothing.
        events: What its events remember, if there are any.
    """

    y: PyTree[Array]
    solver_state: Any
    ok: Bool[Array, ""]
    memories: Memories | None = None
    stopped: Bool[Array, ""] | None = None
    events: EventMemories | None = None

    @property
    def saved(self) -> tuple[PyTree[Array], PyTree[Array] | None]:
        """What a loop keeps at each save time, for `Stepper.finish`."""
        return self.y, None if self.memories is None else self.memories.saved

    @property
    def has_ended(self) -> Bool[Array, ""]:
        """Whether a stage has stopped it, or an event has failed."""
        stopped = jnp.asarray(False) if self.stopped is None else self.stopped
        return stopped if self.events is None else stopped | (self.events.fault != 0)


class Solved(NamedTuple):
    """What a solver's step gives. `error` is its estimate, if it has one."""

    y: PyTree[Array]
    error: PyTree[Array] | None
    state: Any
    ok: Any
