"""How one path ended, and how failures are reported."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._checks import is_traced


class Status(enum.IntEnum):
    OK = 0
    NOT_FINITE = 1
    STEP_TOO_SMALL = 2
    TOO_MANY_STEPS = 3
    SOLVER_FAILED = 4


_CAUSES = {
    Status.NOT_FINITE: "became infinite or NaN: the solution explodes, a field is not "
    "defined where the path went, or the steps are too long to be stable",
    Status.STEP_TOO_SMALL: "needed steps below the minimum size: the solution explodes "
    "or the tolerance cannot be met, so loosen rtol and atol or set dtmin (on the "
    "controller too, if you pass one)",
    Status.TOO_MANY_STEPS: "needed more than max_steps steps: raise it, or loosen rtol "
    "and atol",
    Status.SOLVER_FAILED: "failed inside the solver: shorten the steps",
}
_ADVICE = "Pass throw=False to keep the other paths, and read .failed."


class Outcome(NamedTuple):
    """Saved states, a `Status` and step counts, for one path or with a leading axis."""

    ys: PyTree[Array]
    status: Int[Array, "..."]
    accepted: Int[Array, "..."]
    rejected: Int[Array, "..."]


def status_of(*cases: tuple[Array, Status]) -> Int[Array, ""]:
    """The status of the first case that holds."""
    status = jnp.int32(Status.OK.value)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(value.value), status)
    return status


def report_failures(outcome: Outcome, paths: int) -> PyTree[Array]:
    """The states, if no path failed."""
    if is_traced(outcome.status):
        messages = [f"Some paths {cause}. {_ADVICE}" for cause in _CAUSES.values()]
        worst = outcome.status.max()
        index = jnp.maximum(worst - 1, 0)
        return eqx.branched_error_if(outcome.ys, worst > 0, index, messages)
    status = np.asarray(outcome.status)
    if status.any():
        causes = [
            f"At least {count} of {paths} paths (the first is path "
            f"{np.argmax(status == value)}) {cause}."
            for value, cause in _CAUSES.items()
            if (count := np.sum(status == value))
        ]
        raise RuntimeError(" ".join([*causes, _ADVICE]))
    return outcome.ys
