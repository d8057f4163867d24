"""What the grid and the tree share: argument checks and Diffrax's query protocol."""

import abc
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks import as_scalar, describe, is_traced, require
from ..signature import Increment, SpaceSpaceLevyArea, SwingLevyArea, scale_fields
from ._layout import leaves_of
from ._stream import Stream

# How many of (W, H, K) each type of increment holds, from the poorest type up.
GAUSSIAN_FIELDS = {
    diffrax.BrownianIncrement: 1,
    diffrax.SpaceTimeLevyArea: 2,
    diffrax.SpaceTimeTimeLevyArea: 3,
    SwingLevyArea: 3,
    SpaceSpaceLevyArea: 3,
}


def check_levy_area(levy_area: Any, shape: PyTree[jax.ShapeDtypeStruct]) -> None:
    if not isinstance(levy_area, type) or levy_area not in GAUSSIAN_FIELDS:
        names = ", ".join(kind.__name__ for kind in GAUSSIAN_FIELDS)
        raise ValueError(
            f"levy_area must be one of the classes {names}, "
            f"but got {describe(levy_area)}."
        )
    is_complex = any(leaf.is_complex for leaf in leaves_of(shape))
    if is_complex and levy_area in (SwingLevyArea, SpaceSpaceLevyArea):
        raise ValueError(
            f"{levy_area.__name__} needs a real path, but got a complex dtype; "
            "use separate real and imaginary parts."
        )


def as_times(**times: ArrayLike) -> list[Any]:
    """The times in the dtype that `diffeqsolve` would choose, in NumPy if concrete."""
    values = [as_scalar(name, value) for name, value in times.items()]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*values, float)
    dtype = np.float64 if dtype == np.float64 else np.float32
    backend = jnp if is_traced(values) else np
    return [backend.asarray(value, dtype) for value in values]


def check_interval(t0: Any, t1: Any) -> tuple[Any, Any]:
    holds = (abs(t0) < np.inf) & (abs(t1) < np.inf) & (t0 != t1)
    expected = f"t0 and t1 must be finite and distinct in {t0.dtype}"
    return require((t0, t1), holds, expected, t0=t0, t1=t1)


def rounding_error(t0: Any, t1: Any, *dtypes: Any) -> Any:
    """A bound on the error of a time in [t0, t1] that was computed from the ends."""
    eps = max(float(jnp.finfo(dtype).eps) for dtype in (t0.dtype, *dtypes))
    return eps * (abs(t0 + t1) / 2 + 2.5 * (t1 - t0))


@jax.custom_jvp
def _undifferentiated(t: Array) -> Array:
    return t


def _refuse_tangent(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        raise ValueError(
            "Brownian motion has no derivative in time, but a query time is being "
            "differentiated; rescale the SDE to a fixed interval instead."
        )
    return primals[0], tangents[0]


_undifferentiated.defjvp(_refuse_tangent, symbolic_zeros=True)


class AbstractCountedPath(diffrax.AbstractBrownianPath):
    """A path whose noise is a pure function of a key and a position."""

    shape: eqx.AbstractVar[PyTree[jax.ShapeDtypeStruct]]
    stream: eqx.AbstractVar[Stream]

    @abc.abstractmethod
    def _increment(self, start: Float[Array, ""], end: Float[Array, ""]) -> Increment:
        """The increment over [start, end], where start ≤ end."""

    def evaluate(
        self,
        t0: ArrayLike,
        t1: ArrayLike | None = None,
        left: bool = True,
        use_levy: bool = False,
    ) -> Any:
        """W over [t0, t1], or with `use_levy` the whole increment.

        Without `t1` the interval runs from the path's start to `t0`. If t1 < t0, every
        field but H changes sign, as in Diffrax.
        """
        del left
        t0, t1 = (self.t0, t0) if t1 is None else (t0, t1)
        increment = _query(self, *as_times(t0=t0, t1=t1))
        return increment if use_levy else increment.W


@eqx.filter_jit
def _query(path: AbstractCountedPath, t0: Array, t1: Array) -> Increment:
    path = jax.lax.stop_gradient(path)
    t0, t1 = _undifferentiated(t0), _undifferentiated(t1)
    increment = path._increment(jnp.minimum(t0, t1), jnp.maximum(t0, t1))
    direction = jnp.where(t1 < t0, -1, 1)
    return scale_fields(increment, ("dt", "W", "K", "swing", "A"), direction)
