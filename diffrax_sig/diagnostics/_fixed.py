"""The checks of a run with fixed steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend import SAMPLED_PATHS, Backend, compiled
from ..engine import (
    PROBED_STATES,
    FixedSteps,
    Probed,
    Stepper,
    flat_states,
    make_schedule,
)
from ..equations import AbstractSDE, LangevinSDE
from ..stepping import traits_of
from ._heating import Heating, heating_of
from ._probe import Probe, is_concrete, without_derivatives
from ._sample import Sample, States
from ._slow_errors import with_slow_errors
from ._stability import Evidence
from ._temperature import least_friction, may_be_off
from ._verdict import Checks

_ITERATIONS = 5, 13
# From so many steps of all paths on, three more calls of the probe are cheap beside them.
_MUCH_WORK = 2**18


def check_run(
    plan: FixedSteps,
    probed: Probed,
    paths: int,
    backend: Backend | None,
    earlier: tuple[float, int] = (0.0, 0),
) -> Checks:
    """Whether a run's steps can be trusted. `probed` has its farthest end.

    `earlier` bounds the time and the steps of the runs that this one goes on from.
    """
    steps, n = int(plan.steps.value), probed.states.shape[-1]
    # The evaluations are kept to a few per cent of the run's, unless they are cheap.
    allowed = max(paths * steps // 16, 2**14 // n) // PROBED_STATES
    most = min(max(allowed // _ITERATIONS[1], 1), SAMPLED_PATHS)
    iterations = min(max(allowed // (most + 1), _ITERATIONS[0]), _ITERATIONS[1])
    if len(probed.paths) > most + 1:
        picks = np.append(np.linspace(0, len(probed.paths) - 2, most), -1).astype(int)
        probed = Probed(probed.paths[picks], probed.states[picks])
    iterations = 2 if n <= 2 else iterations
    counts = np.array([steps, iterations], np.int32)
    probe = Probe(plan.stepper, plan.inputs, probed, plan.outline, counts, True)
    backend = None if backend == "native" else backend
    probe = without_derivatives(probe)
    arguments = probe, np.array(earlier, plan.outline.dtype), steps, iterations, backend
    if not is_concrete(probe):
        return compiled(_judge, *arguments, True, jnp)
    return _judge(*arguments, paths * steps >= _MUCH_WORK, np)


def evidence_at_start(
    sde: AbstractSDE, stepper: Stepper, steps: int, backend: Backend | None
) -> Evidence:
    """What so many steps would do at y0, at times all over the span, with no path run."""
    y0 = flat_states(jax.device_get(sde.y0), xp=np)
    states: Any = np.broadcast_to(y0, (2, PROBED_STATES, y0.size))
    schedule = make_schedule(sde, steps, np.empty(0, sde.time_dtype))  # pyright: ignore
    probed = Probed(np.zeros(2, np.int32), states)  # pyright: ignore
    iterations = 2 if y0.size <= 2 else _ITERATIONS[1]
    counts = np.array([steps, iterations], np.int32)
    probe = Probe(stepper, None, probed, schedule.outline(PROBED_STATES), counts, True)
    found = probe.run(iterations, None if backend == "native" else backend)
    return _evidence(probe, found, steps)


def _evidence(
    probe: Probe, found: Float[Array, "paths states k"], steps: int
) -> Evidence:
    *measured, friction = found[..., -6:].transpose(2, 0, 1)
    traits = traits_of(probe.stepper.solver)
    limiting = friction[0, 0] * float(traits.langevin and not traits.any_friction)
    return Evidence._make([*measured, probe.outline[-1], steps, limiting])


def _judge(
    probe: Probe,
    earlier: Float[Array, " 2"],
    steps: int,
    iterations: int,
    backend: Backend | None,
    is_thorough: bool,
    xp: Any,
) -> Checks:
    stepper, inputs, (paths, states), outline = probe[:4]
    found, n, h = probe.run(iterations, backend), states.shape[-1], outline[-1]
    found, states, h = xp.asarray(found), xp.asarray(states), xp.asarray(h)
    evidence = _evidence(probe, found, steps)

    def drift_at(moved: States) -> States:
        probed = Probed(paths, xp.concatenate([moved, states[-1:]]))
        # An eager run reuses its compiled probe, and stops it after the first turn.
        counts, reuses = np.array([steps, -1], np.int32), xp is np
        again = probe._replace(probed=probed, counts=counts, finds_modes=reuses)
        return xp.asarray(again.run(iterations, backend))[:-1, :, :n]

    span = outline[-2] - outline[0]
    if stepper.stages is not None and stepper.stages.stops:
        moves = (states[:-1, 1:-1] != states[:-1, 2:]).any(axis=-1)
        span, earlier = (x * moves.mean(dtype=h.dtype) for x in (span, earlier))
    length = span / h + xp.minimum(earlier[0] / h, earlier[1])
    pools = len(paths) - 1 if inputs and inputs.has_args else 1
    fields = found[:-1, :, :n], found[:-1, :, n : 2 * n]
    sample = Sample(xp, states[:-1], *fields, drift_at, h, length, pools)
    heating = heating_of(stepper.solver) if n > 1 else None
    with np.errstate(all="ignore"):
        if heating and xp is np:
            is_near = _may_be_off(stepper.sde, heating, evidence, length, is_thorough)
            heating = heating if is_near else None
        return with_slow_errors(evidence, stepper.sde, heating, sample)


def _may_be_off(
    sde: AbstractSDE,
    heating: Heating,
    evidence: Evidence,
    steps: float,
    is_thorough: bool,
) -> bool:
    """From the fastest mode. Only a thorough check looks for a slower oscillation."""
    real, imaginary, steps = evidence.real[:-1], evidence.imaginary[:-1], float(steps)
    z = float(np.hypot(real, imaginary).max())
    if not may_be_off(heating, z, 0, steps):
        return False
    if isinstance(sde, LangevinSDE):
        return may_be_off(heating, z, least_friction(sde) * float(evidence.h), steps)
    if sde.is_particle or is_thorough:
        return True
    if (oscillates := imaginary > -real).mean() < 0.5:
        return False
    # With more than two coordinates, the mode's damping is known only roughly.
    friction = -2 * real[oscillates].mean() - 0.2 * z * (sde.size > 2)
    return may_be_off(heating, z, float(friction), steps)
