"""The adaptive steps of one path, for the kernel, which refills its lanes by itself."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...backend import path_loop, unwritten
from ...brownian import Stream
from .._carry import Carry
from .._stepper import Stepper
from ._controlled import Controlled
from ._halving import Halving
from ._queue import Run


def run_alone(
    rules: Halving | Controlled,
    stepper: Stepper,
    stream: Stream,
    rows: int,
    lost: Bool[Array, ""] | None,
) -> tuple[Carry, Run]:
    """The first carry, and the run. Rows that the path does not reach hold anything."""
    turn, (control, scratch), first = rules.alone(stepper, stream)
    if lost is not None:
        progress = control.progress._replace(running=~(lost | first.has_ended))
        control = control._replace(progress=progress)

    def decide(state: Any, step: Any, verdict: Any) -> tuple:
        before = state[0].progress
        state, kept = turn.decide(state, step, verdict)
        row = rules.stops.filled_row(before.segment, state[0].progress.segment)
        # One more row takes the steps that fill none.
        return state, kept, [jnp.where(row < 0, rows, row)] * bool(rows)

    whole = turn._replace(goes_on=lambda x: x[0].progress.running, decide=decide)
    tables = [unwritten(first.saved, rows + 1)] * bool(rows)
    start, parts = ((control, scratch), first, tables), [lambda x: x.saved] * bool(rows)
    # What a rejected step has recorded lies past the count of its event.
    logs = lambda x: x.events and [memory.times for memory in x.events.each]
    end = path_loop(whole, start, parts, holds_steps=True, logs=logs)
    (control, _), carry, tables = end
    saved = tables[0] if rows else jax.tree.map(lambda x: x[None], carry.saved)
    return first, Run(carry, jax.tree.map(lambda x: x[:rows], saved), control.progress)
