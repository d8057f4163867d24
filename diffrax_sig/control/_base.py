"""What the controllers share."""

from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks import as_positive, describe, is_traced, require

Time = Float[Array, ""]


class Decision(NamedTuple):
    """What `adapt_step_size` returns."""

    keep: Bool[ArrayLike, ""]
    t0: Time
    t1: Time
    made_jump: Bool[ArrayLike, ""]
    state: Any
    result: diffrax.RESULTS


class AbstractWrapper(diffrax.AbstractAdaptiveStepSizeController):
    """An adaptive controller that takes its tolerances from another."""

    controller: eqx.AbstractVar[diffrax.AbstractAdaptiveStepSizeController]

    @property
    def rtol(self) -> Any:
        return self.controller.rtol

    @property
    def atol(self) -> Any:
        return self.controller.atol

    @property
    def norm(self) -> Any:
        return self.controller.norm

    def wrap(self, direction: Any) -> Self:
        return eqx.tree_at(
            lambda x: x.controller, self, self.controller.wrap(direction)
        )


def too_small_if(condition: Any, result: diffrax.RESULTS) -> diffrax.RESULTS:
    return diffrax.RESULTS.where(condition, diffrax.RESULTS.dt_min_reached, result)


def check_bounds(dtmin: ArrayLike | None, dtmax: ArrayLike | None) -> None:
    for name, bound in (("dtmin", dtmin), ("dtmax", dtmax)):
        if bound is not None:
            as_positive(name, bound)
    if dtmin is not None and dtmax is not None and not is_traced(dtmin, dtmax):
        expected = "dtmin must not exceed dtmax"
        require(None, float(dtmin) <= float(dtmax), expected, dtmin=dtmin, dtmax=dtmax)  # pyright: ignore


def bounded(h: Time, dtmin: ArrayLike | None, dtmax: ArrayLike | None) -> Time:
    low, high = (x if x is None else jnp.asarray(x, h.dtype) for x in (dtmin, dtmax))
    return jnp.clip(h, low, high)


def as_time_list(name: str, times: Any) -> Float[Array, " times"] | None:
    if times is None:
        return None
    array = (jnp if is_traced(times) else np).asarray(times)
    if array.ndim != 1 or array.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} must be a sequence of times, but got {describe(times)}."
        )
    return jnp.asarray(array, None if array.dtype.kind == "f" else float)
