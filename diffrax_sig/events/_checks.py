"""What can be told of an equation's events before any path is run."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import is_traced, warn
from ..backend import compiled, is_transforming
from ..equations import AbstractSDE
from ..observe import Stretch
from ..stepping import name_of, traits_of, unwrapped
from ._base import AbstractJumpEvent, Occurrences, cuts_steps, is_occurrences
from ._group import EventGroup
from ._jumps import Jumps
from ._reflect import Reflect
from ._reset import Reset


def count_cuts(sde: AbstractSDE, results: PyTree[Occurrences]) -> Any:
    """How many events have cut the steps of one path, or None if none can."""
    each = jax.tree.leaves(results, is_occurrences)
    pairs = zip(sde.event_list, each, strict=True)
    counts = [y.count.sum() for x, y in pairs if isinstance(x, AbstractJumpEvent)]
    return sum(counts) if counts else None


def check_solver_for_events(
    sde: AbstractSDE, solver: diffrax.AbstractSolver, *, quasi: bool = False
) -> None:
    """Raise if a solver cannot take the parts of a step."""
    name = name_of(solver)
    if sde.event_list and isinstance(unwrapped(solver), diffrax.LeapfrogMidpoint):
        raise ValueError(
            f"{name} steps from the state before the last, which an event leaves behind; "
            "leave solver=None to have a valid one chosen."
        )
    is_cut = any(isinstance(x, Reset) for x in sde.event_list) or quasi
    if is_cut and cuts_steps(sde) and traits_of(solver).inner_times:
        raise ValueError(
            f"{name} samples the noise inside its step, which it cannot once "
            f"{'a jump has cut a step of quasi=True' if quasi else 'Reset has cut it'}; "
            "leave solver=None to have a valid one chosen."
        )


def check_events(sde: AbstractSDE, h: float = 0.0, *, shared: bool = True) -> None:
    """Raise if every path would fail at its start, and warn if steps of h are too long.

    Unless y0 and args are `shared` by all paths, or under jit, each path fails by itself.
    """
    is_checked = any(isinstance(x, Jumps | Reflect) for x in sde.event_list)
    if not is_checked or is_transforming() or is_traced(sde):
        return
    ends = np.array([sde.t0, sde.t0 + sde.direction * h], sde.time_dtype)
    rates, is_outside, are_narrow = compiled(
        _at_start, sde.without_span(), ends, is_brief=True
    )
    for rate in np.asarray(rates) if shared else ():
        if not 0 <= rate < np.inf:
            raise ValueError(
                f"Jumps's rate must be finite and not negative, but is {rate:g} at the "
                "start; clip it with jnp.maximum(rate, 0), or change y0 or args."
            )
    if is_outside and shared:
        raise ValueError(
            "y0 must start inside the walls, but Reflect's fn is negative there; move y0, "
            "or change the sign of fn."
        )
    if are_narrow and not is_outside:
        warn(
            f"The noise of a step of {h:g} can take a path from one wall to another, but a "
            "step reflects it off each wall only once; shorten dt."
        )


def warn_of_full_records(results: PyTree[Occurrences]) -> None:
    """If a path had more events than its record holds, as far as that is known."""
    pairs = jax.tree.leaves_with_path(results, is_occurrences)
    for path, x in pairs:
        record = x.times.shape[-1]
        if record and not is_traced(x.count) and (most := np.max(x.count)) > record:
            warn(
                f"A path had {most} of events{jax.tree_util.keystr(path)}, which are all "
                f"counted, but .times has room for record={record}; raise record to keep "
                "the later ones."
            )


def _at_start(sde: AbstractSDE, ends: Float[Array, " 2"]) -> tuple[Any, ...]:
    """The rates, whether y0 is outside the walls, and whether those are narrow."""
    W = sde.zero_noise()
    step = Stretch(t := ends[0], ends[1], sde.y0, sde.y0, W, None, None, sde)
    walls, jumps = EventGroup(step).walls, EventGroup(step).of_kind(Jumps)
    rates = [step.value(x.rate, t, sde.y0).ravel() for _, x in jumps]
    flags = (
        (walls.is_outside(t, sde.y0), walls.are_narrow(step))
        if walls
        else (False, False)
    )
    return jnp.concatenate([ends[:0], *rates]), *flags
