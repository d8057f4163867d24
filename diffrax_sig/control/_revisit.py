"""A stack of the times at which the path was sampled but not yet stepped on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._numerics import all_finite, select
from ._base import AbstractWrapper, Decision, Time, too_small_if
from ._pi import HalvingPI

# Each rejection adds at most two times and at least halves the step, so this is used up
# only by a step that has shrunk by 2⁻³¹ or more.
_CAPACITY = 64
# A step cut to under this share of its planned size says nothing about the next one.
_SLIVER = 0.1
# diffeqsolve moves any end that is within this many floats of the solve's end.
_END_ZONE = 100
_STEP_BITS = 8


class _State(NamedTuple):
    inner: Any
    pending: Float[Array, " capacity"]  # Descending, from the solve's end at index 0.
    top: Int[Array, ""]
    planned: Time
    end_zone: Time
    shortest: Time


class Revisiting(AbstractWrapper):
    """Shortens a controller's steps so that they end on every rejected sample time."""

    controller: diffrax.AbstractAdaptiveStepSizeController

    def __init__(self, controller: diffrax.AbstractAdaptiveStepSizeController):
        self.controller = controller

    def init(
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        dt0: Time | None,
        args: PyTree,
        func: Callable,
        error_order: Any,
    ) -> tuple[Time, _State]:
        end, inner = self.controller.init(
            terms, t0, t1, y0, dt0, args, func, error_order
        )
        end = jnp.asarray(end, t0.dtype)
        last = jax.lax.stop_gradient(t1)
        finite = jnp.isfinite(last)
        spacing = jnp.maximum(jnp.abs(jnp.spacing(last)), jnp.finfo(t0.dtype).tiny)
        end_zone = jnp.where(finite, last - _END_ZONE * spacing, last)
        scale = jnp.maximum(jnp.abs(t0), jnp.abs(jnp.where(finite, t1, end)))
        shortest = 2 * float(jnp.finfo(t0.dtype).eps) * scale
        pending = jnp.full(_CAPACITY, t1)
        state = _State(inner, pending, jnp.int32(0), end - t0, end_zone, shortest)
        return jnp.where(end > end_zone, t1, end), state

    def adapt_step_size(
        self,
        t0: Time,
        t1: Time,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Any,
        controller_state: _State,
    ) -> Decision:
        state = _resumed(controller_state, t0, t1)

        def ask(start: Time) -> Decision:
            rest = y0, y1_candidate, args, y_error, error_order, state.inner
            return Decision._make(self.controller.adapt_step_size(start, t1, *rest))

        keep, start, end, made_jump, inner, result = ask(t0)
        # Asking as if the whole planned step had been taken lets the controller apply
        # its own limits to the recovery.
        sliver = keep & (t1 - t0 < _SLIVER * state.planned)
        recovered = jnp.minimum(ask(t1 - state.planned).t1, start + state.planned)
        end = jnp.where(sliver, jnp.maximum(end, recovered), end)
        # PIDController divides the error by the state, and both may have overflowed.
        undefined = jnp.isnan(end)
        end = jnp.where(undefined, start + (t1 - t0) / 2, end)
        if isinstance(self.controller, diffrax.PIDController | HalvingPI):
            # Their state is past errors.
            inner = select(sliver | undefined, state.inner, inner)

        midpoint = t0 + 0.5 * (t1 - t0)  # As HalfSolver computes it.
        at_end = midpoint > state.end_zone
        forced = jnp.logical_not(keep) & at_end & all_finite((y1_candidate, y_error))
        keep, start = keep | forced, jnp.where(forced, t1, start)

        pending, top = state.pending, state.top
        nearest = pending[top]
        is_new = t1 < nearest
        above = jnp.arange(_CAPACITY, dtype=top.dtype) - top
        pushed = jnp.where((above == 1) & is_new, t1, midpoint)
        pending = jnp.where(keep | (above <= 0), pending, pushed)
        change = jnp.where(keep, jnp.where(is_new, 0, -1), jnp.where(is_new, 2, 1))
        top = jnp.maximum(top + change, 0)
        stuck = ~keep & (at_end | (t1 - t0 <= state.shortest) | (top >= _CAPACITY))
        top = jnp.minimum(top, _CAPACITY - 1)

        planned = jnp.maximum(end - start, state.shortest / 2)
        # Within rounding of a pending time is on it, or a step of one float would follow.
        end = jnp.maximum(end, start + state.shortest / 2)
        lands = end > pending[top] - state.shortest / 2
        end = jnp.where(lands, pending[top], start + _rounded_down(end - start))
        state = state._replace(inner=inner, pending=pending, top=top, planned=planned)
        return Decision(keep, start, end, made_jump, state, too_small_if(stuck, result))


def _resumed(state: _State, t0: Time, t1: Time) -> _State:
    """Without the times that lie behind.

    A state handed on to a later solve knows only the end of the earlier one, and
    `simulate` keeps the steps of an Itô solver that were rejected here.
    """
    pending, end_zone = (
        jnp.where(state.pending[0] <= t0, jnp.inf, x)
        for x in (state.pending, state.end_zone)
    )
    shortest = jnp.maximum(state.shortest, 2 * float(jnp.finfo(t1.dtype).eps) * abs(t1))
    # A step adds at most two times.
    top = state.top
    for _ in range(2):
        top = jnp.where(pending[top] <= t0, top - 1, top)
    return state._replace(
        pending=pending, top=top, end_zone=end_zone, shortest=shortest
    )


def _rounded_down(h: Time) -> Time:
    """h to a few bits, so that rounding errors seldom change a step.

    On a rough path, a step that differs in its last bit leads to quite other steps. A
    gradient that recomputes from checkpoints would then join pieces of different solves.
    """
    mantissa, exponent = jnp.frexp(h)
    # The margin keeps a size such as dtmax that has lost a bit to a subtraction.
    whole = jnp.floor(mantissa * 2**_STEP_BITS + 1e-2)
    return jnp.minimum(jnp.ldexp(whole, exponent - _STEP_BITS), h)
