"""What a filter returns, and what it says of a run that went wrong."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import is_traced, warn
from .._numerics import all_finite, built, like
from ..backend import Backend, Count, compiled, is_transforming, on_device
from ..diagnostics import (
    Checks,
    Stepped,
    cause_of,
    check_run,
    checks_of,
    is_concrete,
    shown,
    without_derivatives,
)
from ..engine import PROBED_STATES, Probed, Status
from ..equations import AbstractSDE
from ..events import with_event_warnings
from ..observe import warning_in_derivatives
from ..simulation import SimulationState
from ..stepping import name_of
from ._plan import Plan, Run, Update
from ._showing import plot_filtered, summary

# Fewer particles than this, and than a fifth of all, have collapsed.
_LEAST_ESS = 10
_CURE = {
    "particle": "Fit this model without derivatives.",
    "member": "Fit it without derivatives, or for a smooth rate use the particle filter.",
}
_RESAMPLED = (
    "This derivative is biased: a state's particles were chosen by weights that depend on "
    "the parameters, which a derivative along them misses; differentiate the filter's "
    ".mean, with a row of NaN at the time of the forecast."
)
_NAN = {
    "particle": "log_likelihood must be a number or -inf, but was NaN or +inf, or failed "
    "on a row that is partly NaN{}; define it wherever the state may go, and leave a "
    "datum's NaN entries out with jnp.where",
    "member": "measure must be a number, but was NaN{}; define it wherever the state may "
    "go, or keep the state inside with events.Reflect",
}


class Filtered(eqx.Module):
    """What a filter returns. Printing it shows its main numbers.

    Attributes:
        ts: The times of the data.
        data: The data, as arrays.
        log_likelihood: That of all the data.
        increments: For each time, that of its datum given the earlier ones, or 0 if it is
            missing. They add up to `log_likelihood`.
        mean: Of the state at each time, given the data up to and including that time.
        variance: The same, for each coordinate.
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
        if (
            is_traced(self.ts)
            or len(last := np.unique(np.asarray(self.ts)[..., -1])) > 1
        ):
            raise TypeError(
                "A state has one known time, but these ts are traced or end apart; pass ts "
                "as a list or a NumPy array, or read .state outside jit, of one series."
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


def report(
    sde: AbstractSDE, ts: Any, data: PyTree, plan: Plan, run: Run, throw: bool
) -> Filtered:
    """Raise or warn of what went wrong, as far as that is known."""
    kind = "member" if run.updates.ess is None else "particle"
    found, end, probed, is_nan = compiled(_by_row, plan, run._replace(backend=None))
    if is_concrete(run.updates, plan.intervals):
        updates, ends = jax.device_get(
            without_derivatives((run.updates, plan.intervals.ends))
        )
        _judge(updates, sde.direction * ends, kind, plan.count, throw)
    elif throw:
        # As a factor, the check is also part of a program that keeps only a derivative.
        one = eqx.error_if(jnp.ones(()), is_nan, _NAN[kind].format("") + ".")
        times_one = lambda x: x * like(one, x) if eqx.is_inexact_array(x) else x
        found, end = jax.tree.map(times_one, (found, end))
    if is_transforming():
        found, end = with_event_warnings(sde, None, (found, end), _CURE[kind])
    checks = _checks(sde, plan, probed, run.backend)
    Checks.warn(checks)
    (total, increments), (mean, variance), ess, failed = found
    return built(
        Filtered,
        ts=ts if is_transforming() else on_device(ts),
        data=data if is_transforming() else on_device(data),
        log_likelihood=total,
        increments=increments,
        mean=mean,
        variance=variance,
        ess=ess,
        failed=failed,
        checks=checks,
        solver=name_of(plan.stepper.solver),
        backend=run.backend,
        _end=end,
        _direction=sde.direction,
    )


def _by_row(plan: Plan, run: Run) -> tuple[Any, ...]:
    """With the end of a state, what the checks read, and whether a function gave NaN."""
    updates, places = run.updates, plan.intervals.places
    # What failed before a break counts at the next datum.
    later = jnp.searchsorted(places, jnp.arange(len(updates.failed), dtype=np.int32))
    summed = lambda x: jax.ops.segment_sum(
        x, later, len(places), indices_are_sorted=True
    )
    increments = summed(updates.log_likelihood)
    rows = jax.tree.map(
        lambda x: x[places], ((updates.mean, updates.variance), updates.ess)
    )
    found = (increments.sum(), increments), *rows, summed(updates.failed)
    scheduled = jax.tree.map(lambda x: jnp.full(plan.count, x), run.scheduled)
    end = run.y, ~jax.vmap(all_finite)(run.y), plan.forecast_key, scheduled
    states = updates.sampled[_probed(plan)].swapaxes(0, 1)
    probed = Probed(jnp.zeros(len(states), np.int32), states).with_farthest(run.y)
    return found, end, probed, (updates.status == Status.OBSERVED_NAN.value).any()


def _probed(plan: Plan) -> np.ndarray:
    return np.linspace(0, len(plan.intervals.ends) - 1, PROBED_STATES).astype(int)


def _checks(sde: AbstractSDE, plan: Plan, probed: Probed, backend: Backend) -> Checks:
    starts, ends, steps = without_derivatives(plan.intervals)[:3]
    xp: Any = jnp if is_traced(ends) else np
    if xp is np and not steps.any():
        return checks_of(np, ends.dtype)
    h = ((ends - starts) / xp.maximum(steps, 1).astype(ends.dtype)).max()
    outline = xp.append(ends[_probed(plan)], h)
    total = plan.most_steps if xp is jnp else int(steps.sum())
    probed = probed if is_traced(probed) else jax.device_get(probed)
    return check_run(
        Stepped(plan.stepper, outline, Count.of(total)), probed, plan.count, backend
    )


def _judge(
    updates: Update, times: np.ndarray, kind: str, count: int, throw: bool
) -> None:
    def when(flags: Any) -> str:
        more = int(flags.sum()) - 1
        others = f" (and at {more} more of the times)" if more else ""
        return f" at t = {times[flags][0]:.8g}{others}"

    is_nan, has_failed = updates.status == Status.OBSERVED_NAN, updates.failed > 0
    if throw and is_nan.any():
        raise ValueError(_NAN[kind].format(when(is_nan)) + ".")
    if has_failed.any():
        first = np.argmax(has_failed)
        cause = "gave NaN" if is_nan[first] else cause_of(int(updates.status[first]))
        effect = (
            "They have weight 0" if kind == "particle" else "The log-likelihood is -inf"
        )
        warn(
            f"By t = {times[first]:.8g}, {updates.failed[first]} of {count} {kind}s "
            f"{cause}. {effect}; .failed counts them."
        )
    is_lost = np.isneginf(updates.log_likelihood)
    is_lost &= updates.failed < (count if kind == "particle" else 1)
    if is_lost.any():
        warn(
            f"No {kind} can explain the datum{when(is_lost)}, so the log-likelihood is "
            "-inf, and the filter passed over it; check that datum, or allow more noise."
        )
    ess: Any = updates.ess
    if (
        ess is not None
        and (is_few := (ess > 0) & (ess < min(_LEAST_ESS, count / 5))).any()
    ):
        warn(
            f"The effective sample size collapsed{when(is_few)}, down to "
            f"{ess[is_few].min():.2g} of {count} particles, so the log-likelihood is noisy "
            "and too low; take more particles, or check the parameters and those data."
        )
