"""How each path of a run ended."""

import enum
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..events import Fault
from ._carry import Carry
from ._resume import End


class Status(enum.IntEnum):
    OK = 0
    NOT_FINITE = 1
    STEP_TOO_SMALL = 2
    TOO_MANY_STEPS = 3
    SOLVER_FAILED = 4
    OBSERVED_NAN = 5
    FAILED_EARLIER = 6
    BAD_RATE = Fault.BAD_RATE
    OUTSIDE = Fault.OUTSIDE
    STILL_TRUE = Fault.STILL_TRUE
    PILED_UP = Fault.PILED_UP


class Outcome(NamedTuple):
    """Saved states, a `Status` and step counts, with a first axis over the paths.

    `FixedSteps` gives its counts apart, and alone gives `EventGroup.log_likelihood`.
    """

    ys: PyTree[Array]
    status: Int[Array, "..."]
    accepted: Any
    rejected: Any
    observed: PyTree[Array] = None
    end: End | None = None
    events: PyTree = None
    log_likelihood: Array | None = None


def status_of(*cases: tuple[Array, Status]) -> Int[Array, ""]:
    """The status of the first case that holds."""
    status = jnp.int32(Status.OK.value)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(value.value), status)
    return status


def with_fault(status: Int[Array, ""], carry: Carry) -> Int[Array, ""]:
    """An event's fault is the cause of whatever else went wrong."""
    if carry.events is None:
        return status
    return jnp.where(carry.events.fault != 0, carry.events.fault, status)


def has_nan(observed: PyTree[Array]) -> Bool[Array, ""]:
    """For one path. Infinity is a result, as of a passage that never came."""
    flags = (jnp.isnan(x).any() for x in jax.tree.leaves(observed) if x.size)
    return functools.reduce(operator.or_, flags, jnp.asarray(False))
