"""What is said of paths that failed."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import is_traced
from ..engine import MOST_EVENTS_IN_A_STEP, Outcome, Status
from ._verdict import Checks

_CAUSES = {
    Status.NOT_FINITE: "became infinite or NaN: the solution explodes, the drift or "
    "the diffusion is not defined where the path went, or the steps are too long to be "
    "stable",
    Status.STEP_TOO_SMALL: "needed steps below the minimum size: the solution explodes "
    "or the tolerance cannot be met, so loosen rtol and atol or set dtmin (on the "
    "controller too, if you pass one); if the equation is stiff, pass stiff=True to SDE; "
    "if float32 cannot tell the times apart, shift them towards zero or use float64",
    Status.TOO_MANY_STEPS: "needed more than max_steps steps, of which each save time "
    "takes one: raise it, or loosen rtol and atol; if the equation is stiff, pass "
    "stiff=True to SDE",
    Status.SOLVER_FAILED: "failed inside the solver: shorten the steps",
    Status.OBSERVED_NAN: "gave an observer NaN: its function is not defined where the "
    "path went, which for a barrier may be one step past it",
    Status.FAILED_EARLIER: "had already failed in the run passed as start",
    Status.BAD_RATE: "met a rate of Jumps that is negative, infinite or NaN: clip it with "
    "jnp.maximum(rate, 0), and define it wherever a step may go",
    Status.OUTSIDE: "started outside a wall of Reflect, or could not be pushed back: "
    "start where every entry of its fn is at least 0, and define fn, with a gradient, "
    "a step past the wall",
    Status.STILL_TRUE: "had a Reset whose jump left its condition true, so that it would "
    "fire forever: return a state where fn is positive",
    Status.PILED_UP: f"had more than {MOST_EVENTS_IN_A_STEP} events in one step: they pile "
    "up without end, or else the steps must be shorter",
}
_ADVICE = "Pass throw=False to keep the other paths, and read .failed."
_MESSAGES = [f"Some paths {cause}. {_ADVICE}" for cause in _CAUSES.values()]


def cause_of(status: int) -> str:
    """What a path with this status did, and what to change."""
    return _CAUSES[Status(int(status))]


def raised_if_stuck(status: Array) -> Array:
    """One path's status, unless it is a failure that takes many steps to reach."""
    is_stuck = (status == Status.STEP_TOO_SMALL.value) | (
        status == Status.TOO_MANY_STEPS.value
    )
    return eqx.branched_error_if(
        status, is_stuck, jnp.maximum(status - 1, 0), _MESSAGES
    )


def report_failures(outcome: Outcome, paths: int, checks: Checks) -> PyTree[Array]:
    """The states, if no path failed."""
    if is_traced(outcome.status):
        worst = outcome.status.max()
        index = jnp.maximum(worst - 1, 0)
        return eqx.branched_error_if(outcome.ys, worst > 0, index, _MESSAGES)
    status = np.asarray(outcome.status)
    if status.any():
        causes = [
            f"At least {count} of {paths} paths (the first is path "
            f"{np.argmax(status == value)}) {cause}."
            for value, cause in _CAUSES.items()
            if (count := np.sum(status == value))
        ]
        raise RuntimeError(" ".join([*causes, *checks.advice(), _ADVICE]))
    return outcome.ys
