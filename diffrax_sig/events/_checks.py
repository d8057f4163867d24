"""What can be told of an equation's events before any path is run."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._checks import is_traced, warn
from ..backend import compiled, is_transforming
from ..equations import AbstractSDE
from ..observe import Stretch
from ..stepping import name_of, traits_of, unwrapped
from ._base import AbstractJumpEvent, Occurrences, Time
from ._group import Events
from ._jumps import Jumps
from ._reflect import Reflect
from ._reset import Reset


def cuts_steps(sde: AbstractSDE) -> bool:
    """Whether an event may cut a step."""
    return any(isinstance(x, AbstractJumpEvent) for x in sde.event_list)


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


def check_events(sde: AbstractSDE) -> None:
    """Raise if every path would fail at its start. Under jit, the paths themselves do."""
    is_checked = any(isinstance(x, Jumps | Reflect) for x in sde.event_list)
    if not is_checked or is_transforming() or is_traced(sde):
        return
    ends = np.array([sde.t0, sde.t1], sde.time_dtype)
    rates, is_outside = compiled(_at_start, sde.without_span(), ends, is_brief=True)
    for rate in np.asarray(rates):
        if not 0 <= rate < np.inf:
            raise ValueError(
                f"Jumps's rate must be finite and not negative, but is {rate:g} at the "
                "start; clip it with jnp.maximum(rate, 0), or change y0 or args."
            )
    if is_outside:
        raise ValueError(
            "y0 must start inside the walls, but Reflect's fn is negative there; move y0, "
            "or change the sign of fn."
        )


def warn_of_full_records(results: PyTree[Occurrences]) -> None:
    """If a path had more events than its record holds, as far as that is known."""
    pairs = jax.tree.leaves_with_path(results, lambda x: isinstance(x, Occurrences))
    for path, x in pairs:
        record = x.times.shape[-1]
        if record and not is_traced(x.count) and (most := np.max(x.count)) > record:
            warn(
                f"A path had {most} of events{jax.tree_util.keystr(path)}, which are all "
                f"counted, but .times has room for record={record}; raise record to keep "
                "the later ones."
            )


def _at_start(
    sde: AbstractSDE, ends: Float[Array, " 2"]
) -> tuple[Float[Array, " jumps"], Bool[Array, ""]]:
    t0: Time = ends[0]
    step = Stretch(t0, ends[1], sde.y0, sde.y0, None, None, None, sde)
    events = Events(step)
    rates = [step.value(x.rate, t0, sde.y0).ravel() for _, x in events.of_kind(Jumps)]
    is_outside = events.walls.is_outside(t0, sde.y0) if events.walls else False
    return jnp.concatenate([ends[:0], *rates]), jnp.asarray(is_outside)
