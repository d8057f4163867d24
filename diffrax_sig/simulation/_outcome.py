"""How one path ended, and how failures are reported."""

import enum
import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._checks import is_traced
from ._probe import Probed
from ._soundness import Checks


class Status(enum.IntEnum):
    OK = 0
    NOT_FINITE = 1
    STEP_TOO_SMALL = 2
    TOO_MANY_STEPS = 3
    SOLVER_FAILED = 4
    OBSERVED_NAN = 5


_CAUSES = {
    Status.NOT_FINITE: "became infinite or NaN: the solution explodes, a field is not "
    "defined where the path went, or the steps are too long to be stable",
    Status.STEP_TOO_SMALL: "needed steps below the minimum size: the solution explodes "
    "or the tolerance cannot be met, so loosen rtol and atol or set dtmin (on the "
    "controller too, if you pass one); if the equation is stiff, pass stiff=True to SDE; "
    "if float32 cannot tell the times apart, shift them towards zero or use float64",
    Status.TOO_MANY_STEPS: "needed more than max_steps steps: raise it, or loosen rtol "
    "and atol; if the equation is stiff, pass stiff=True to SDE",
    Status.SOLVER_FAILED: "failed inside the solver: shorten the steps",
    Status.OBSERVED_NAN: "gave an observer NaN: its function is not defined where the "
    "path went, which for a barrier may be one step past it",
}
_ADVICE = "Pass throw=False to keep the other paths, and read .failed."


class Outcome(NamedTuple):
    """Saved states, a `Status` and step counts, with a first axis over the paths.

    That of `probed` is over batches. `FixedSteps` gives its counts apart.
    """

    ys: PyTree[Array]
    status: Int[Array, "..."]
    accepted: Any
    rejected: Any
    probed: Probed | None = None
    observed: PyTree[Array] = None


def status_of(*cases: tuple[Array, Status]) -> Int[Array, ""]:
    """The status of the first case that holds."""
    status = jnp.int32(Status.OK.value)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(value.value), status)
    return status


def has_nan(observed: PyTree[Array]) -> Bool[Array, ""]:
    """For one path. Infinity is a result, as of a passage that never came."""
    flags = (jnp.isnan(x).any() for x in jax.tree.leaves(observed))
    return functools.reduce(operator.or_, flags, jnp.asarray(False))


def report_failures(
    outcome: Outcome, paths: int, checks: Checks | None
) -> PyTree[Array]:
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
        found = checks.advice() if checks else []
        raise RuntimeError(" ".join([*causes, *found, _ADVICE]))
    return outcome.ys
