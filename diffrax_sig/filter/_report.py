"""From a filter's run to its result, and what is said of one that went wrong."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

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
    without_derivatives,
)
from ..engine import PROBED_STATES, Probed, Status
from ..equations import AbstractSDE
from ..events import with_event_warnings
from ..stepping import name_of
from ._plan import Plan, Run, Update
from ._result import Filtered

_CURE = {
    "particle": "Fit this model without derivatives.",
    "member": "Fit it without derivatives, or for a smooth rate use the particle filter.",
}
_NAN = {
    "particle": "log_likelihood must be a number or -inf, but was NaN or +inf, or failed "
    "on a row that is partly NaN{}; define it wherever the state may go, and leave a "
    "datum's NaN entries out with jnp.where",
    "member": "measure must be a number, but was NaN{}; define it wherever the state may "
    "go, or keep the state inside with events.Reflect",
}


def report(
    sde: AbstractSDE, ts: Any, data: PyTree, plan: Plan, run: Run, throw: bool
) -> Filtered:
    """Raise or warn of what went wrong, as far as that is known."""
    kind = "member" if run.updates.ess is None else "particle"
    found, end, probed, is_nan = compiled(_by_row, plan, run._replace(backend=None))
    if is_concrete(run.updates, plan.intervals):
        known = without_derivatives((run.updates, plan.intervals.ends))
        updates, ends = jax.device_get(known)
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
    summed = lambda x: jax.ops.segment_sum(x, later, len(places))
    increments = summed(updates.log_likelihood)
    moments = updates.mean, updates.variance
    rows = jax.tree.map(lambda x: x[places], (moments, updates.ess))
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
    stepped = Stepped(plan.stepper, outline, Count.of(total))
    return check_run(stepped, probed, plan.count, backend)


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
        effect = "Their weight is 0" if kind == "particle" else "The likelihood is 0"
        warn(
            f"By t = {times[first]:.8g}, {updates.failed[first]} of {count} {kind}s "
            f"{cause}. {effect}; .failed counts them."
        )
    is_lost = np.isneginf(updates.log_likelihood)
    is_lost &= updates.failed < (count if kind == "particle" else 1)
    if is_lost.any():
        warn(
            f"No {kind} can explain the datum{when(is_lost)}, so the log-likelihood is "
            "-inf, and the filter skipped it; check that datum, or allow more noise."
        )
    ess: Any = np.zeros(len(times)) if updates.ess is None else updates.ess
    # A hundred particles still give a datum's likelihood to a tenth.
    is_few = (ess > 0) & (ess < np.clip(count / 100, min(10, count / 5), 100))
    if is_few.any():
        warn(
            f"The effective sample size collapsed{when(is_few)}, down to "
            f"{ess[is_few].min():.2g} of {count} particles, so the log-likelihood is noisy "
            "and too low; take more particles, or check the parameters and those data."
        )
