from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks import as_function, as_scalar
from .._numerics import like
from ._base import Decision, Time, as_time_list, bounded, check_bounds, too_small_if


class PrevisibleController(diffrax.AbstractStepSizeController):
    """Takes each step's size from the state at its start: h = step_size_fn(t, y, args).

    No step is rejected and none depends on its own noise, so every solver that runs on
    a tree is valid, Euler included, with no error estimate. Choose it when you know
    where the equation is hard. `dt0` is ignored. Gradients treat the steps as fixed. A
    size that is NaN, or too small to advance the time, ends the solve with
    `dt_min_reached`.

    Source: Foster, section 5.2.3.

    Args:
        step_size_fn: Returns a positive number, also in a backward solve.
        dtmin: The shortest step to propose. Keep it above the tree's `tol`.
        dtmax: The longest step.
        step_ts: Times to step on, such as the save times.
    """

    step_size_fn: Callable[[Any, PyTree, PyTree], ArrayLike]
    dtmin: ArrayLike | None
    dtmax: ArrayLike | None
    step_ts: Float[Array, " times"] | None
    _direction: ArrayLike

    def __init__(
        self,
        step_size_fn: Callable[[Any, PyTree, PyTree], ArrayLike],
        *,
        dtmin: ArrayLike | None = None,
        dtmax: ArrayLike | None = None,
        step_ts: ArrayLike | None = None,
    ):
        as_function("step_size_fn", step_size_fn, "t, y, args")
        check_bounds(dtmin, dtmax)
        self.step_size_fn, self.dtmin, self.dtmax = step_size_fn, dtmin, dtmax
        self.step_ts, self._direction = as_time_list("step_ts", step_ts), 1

    def wrap(self, direction: ArrayLike) -> "PrevisibleController":
        return eqx.tree_at(lambda x: x._direction, self, direction)

    def _next_end(self, t: Time, y: PyTree, args: PyTree) -> Time:
        direction = like(self._direction, t)
        h = as_scalar("step_size_fn's value", self.step_size_fn(direction * t, y, args))
        end = t + bounded(jax.lax.stop_gradient(like(h, t)), self.dtmin, self.dtmax)
        if self.step_ts is None:
            return end
        stops = direction * like(self.step_ts, t)
        return jnp.minimum(end, jnp.min(stops, where=stops > t, initial=jnp.inf))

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
    ) -> tuple[Time, Time]:
        end = self._next_end(t0, y0, args)
        # An empty first step lets adapt_step_size report a bad size.
        return jnp.where(end > t0, end, t0), t1

    def adapt_step_size(
        self,
        t0: Time,
        t1: Time,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Any,
        controller_state: Time,
    ) -> Decision:
        end = self._next_end(t1, y1_candidate, args)
        advances = end > t1
        stuck = ~advances & (t1 < controller_state)
        result = too_small_if(stuck, diffrax.RESULTS.successful)
        end = jnp.where(advances, end, t1)
        return Decision(True, t1, end, False, controller_state, result)
