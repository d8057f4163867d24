"""The proportional-integral rule of the paper, before no-skip control is added."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._checks import as_scalar, require
from .._numerics import all_finite, like
from ._base import Decision, Time, bounded, too_small_if

_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.3, 0.1
_SAFETY, _SMALLEST_FACTOR, _LARGEST_FACTOR = 0.9, 0.2, 10.0
FIRST_STEP_SHARE = 0.01
# An error of zero would make the rule's ratios undefined.
_SMALLEST_ERROR = 1e-10


class _State(NamedTuple):
    previous_error: Float[Array, ""]
    at_dtmin: Bool[Array, ""]


def rms_norm(tree: PyTree[Array]) -> Float[Array, ""]:
    leaves = jax.tree.leaves(tree)
    with jax.numpy_dtype_promotion("standard"):
        total = sum(jnp.sum(jnp.abs(leaf) ** 2) for leaf in leaves)
    return jnp.sqrt(total / sum(leaf.size for leaf in leaves))


def check_tolerances(rtol: Any, atol: Any) -> tuple[Any, Any]:
    rtol, atol = as_scalar("rtol", rtol), as_scalar("atol", atol)
    holds = (rtol >= 0) & (atol >= 0) & ((rtol > 0) | (atol > 0))
    holds = holds & (rtol < float("inf")) & (atol < float("inf"))
    expected = "rtol and atol must be finite, non-negative and not both zero"
    return require((rtol, atol), holds, expected, rtol=rtol, atol=atol)


class HalvingPI(diffrax.AbstractAdaptiveStepSizeController):
    """See `NoSkipPIController`."""

    rtol: ArrayLike
    atol: ArrayLike
    norm: Callable[[PyTree], Any]
    dtmin: ArrayLike | None
    dtmax: ArrayLike | None
    force_dtmin: bool

    def wrap(self, direction: Any) -> "HalvingPI":
        return self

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
        if dt0 is None:
            dt0 = FIRST_STEP_SHARE * jnp.where(jnp.isfinite(t1), t1 - t0, 1)
        h = like(dt0, t0)
        state = _State(jnp.ones_like(h), self._is_minimal(h))
        return t0 + bounded(h, self.dtmin, self.dtmax), state

    def _is_minimal(self, h: Time) -> Bool[Array, ""]:
        return jnp.asarray(False) if self.dtmin is None else h <= like(self.dtmin, h)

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
        if y_error is None:
            raise ValueError(
                "Adaptive steps need an error estimate, but this solver gives none; "
                "wrap it in diffrax.HalfSolver."
            )

        def scaled(before: Array, after: Array, error: Array) -> Array:
            size = jnp.maximum(jnp.abs(before), jnp.abs(after))
            allowed = like(self.atol, size) + like(self.rtol, size) * size
            return jnp.where(error == 0, 0, jnp.abs(error) / allowed)

        states = jax.lax.stop_gradient((y0, y1_candidate, y_error))
        error = like(self.norm(jax.tree.map(scaled, *states)), t0)
        finite = all_finite(states[1])
        error = jnp.maximum(error, _SMALLEST_ERROR)
        previous, at_dtmin = controller_state
        h = t1 - t0
        at_dtmin = at_dtmin | self._is_minimal(h)
        accurate = error <= 1
        keep = finite & (accurate | (at_dtmin & self.force_dtmin))
        exponent = _INTEGRAL_GAIN * jnp.log(_SAFETY / error)
        exponent = exponent + _PROPORTIONAL_GAIN * jnp.log(previous / error)
        factor = jnp.clip(jnp.exp(exponent), _SMALLEST_FACTOR, _LARGEST_FACTOR)
        h = h * jnp.where(accurate & finite, factor, 0.5)
        previous = jnp.where(keep, jnp.where(accurate, error, 1), previous)
        state = _State(previous, self._is_minimal(h))
        start = jnp.where(keep, t1, t0)
        end = start + bounded(h, self.dtmin, self.dtmax)
        result = too_small_if(~keep & at_dtmin, diffrax.RESULTS.successful)
        return Decision(keep, start, end, False, state, result)
