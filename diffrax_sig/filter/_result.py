"""What a filter returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import is_traced
from ..backend import Backend
from ..diagnostics import (
    Checks,
    shown,
)
from ..observe import warning_in_derivatives
from ..simulation import SimulationState
from ._showing import plot_filtered, summary

_RESAMPLED = (
    "This derivative is biased: a state's particles were chosen by weights that depend on "
    "the parameters, which a derivative along them misses; differentiate the filter's "
    ".mean, with a row of NaN at the time of the forecast."
)


class Filtered(eqx.Module):
    """What a filter returns. Printing it shows its main numbers.

    Attributes:
        ts: The times of the data.
        data: The data, as arrays.
        log_likelihood: The log-likelihood of all the data.
        increments: For each time, the log-likelihood of its datum given the earlier ones,
            or 0 if it is missing. They add up to `log_likelihood`.
        mean: The state's mean at each time, given the data up to and including that time.
        variance: The variance of each coordinate, given the same data.
        ess: The effective number of particles at each time, before they are resampled.
            It is None for the ensemble Kalman filter.
        failed: How many particles or members failed on the way to each time. A failed
            particle has weight 0, and a failed member makes `log_likelihood` −inf.
        checks: Whether the steps were stable and fine enough to trust.
        solver: The name of the solver that was used.
        backend: "native" or "xla", whichever moved the ensemble.
    """

    ts: Float[Array, " times"]
    data: PyTree[Array]
    log_likelihood: Float[Array, ""]
    increments: Float[Array, " times"]
    mean: PyTree[Float[Array, "times ..."]]
    variance: PyTree[Float[Array, "times ..."]]
    ess: Float[Array, " times"] | None
    failed: Int[Array, " times"]
    checks: Checks
    solver: str = eqx.field(static=True)
    backend: Backend = eqx.field(static=True)
    _end: tuple[Any, ...] = eqx.field(repr=False)
    _direction: int = eqx.field(static=True, repr=False)

    @property
    def state(self) -> SimulationState:
        """Equally likely states at the last time, for `simulate(..., start=)`."""
        last = () if is_traced(self.ts) else np.unique(np.asarray(self.ts)[..., -1])
        if len(last) != 1:
            raise TypeError(
                ".state needs one known time, but these ts are traced or end at different "
                "times; pass ts as a list or a NumPy array, or read the .state of one "
                "series outside jit."
            )
        y, failed, key, scheduled = jax.tree.map(jnp.asarray, self._end)
        if self.ess is not None and is_traced(y):
            y = warning_in_derivatives(y, _RESAMPLED)
        # The shortest decimal of a float32 is the time as it was written.
        known = float(str(last[0])), self._direction, (0, 0), self.solver
        return SimulationState(y, failed, key, scheduled, None, *known)

    def plot(self, data: PyTree = None, panels: int = 6) -> Any:
        """A matplotlib figure: each coordinate's mean, with two standard deviations.

        Each column of the data is drawn over the coordinate that it follows, or apart.
        Pass other `data` to put it on the state's scale, such as its logarithm. This needs
        the "plot" extra.
        """
        return plot_filtered(self, self.data if data is None else data, panels)

    def __repr__(self) -> str:
        return shown(self, summary)
