"""What an equation needs to know of its events, which `diffrax_sig.events` has."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._checks import describe
from ..tracing import FieldReading

if TYPE_CHECKING:
    from ._problem import AbstractSDE


class AbstractEvent(eqx.Module):
    """Changes a path's state, at the end of a step or inside it.

    Attributes:
        keeps_survival_smooth: The chance of no passage stays continuous in the parameters.
    """

    keeps_survival_smooth: ClassVar[bool] = False

    @abc.abstractmethod
    def traced(self, sde: "AbstractSDE") -> "AbstractEvent":
        """The event with its functions as they are now, checked against the equation."""

    @abc.abstractmethod
    def fits(self, sde: "AbstractSDE") -> bool:
        """Whether it has traces that suit the equation."""

    def is_random(self, sde: "AbstractSDE") -> bool:
        """Whether it has randomness of its own."""
        return False

    @property
    @abc.abstractmethod
    def watched(self) -> tuple[Any, FieldReading] | None:
        """Once traced, the function of (t, y, args) that it reads all along a path."""


def is_event(x: Any) -> bool:
    return isinstance(x, AbstractEvent)


def as_events(events: PyTree) -> PyTree[AbstractEvent]:
    for x in jax.tree.leaves(events, is_event):
        if not is_event(x):
            raise TypeError(
                "events must be an event, or a list or dict of them, but got "
                f"{describe(x)}; write, say, diffrax_sig.events.Jumps(rate, jump)."
            )
    return events
