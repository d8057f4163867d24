"""The checks of a run with fixed steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import SAMPLED_PATHS, Backend, Count, compiled
from ..engine import (
    PROBED_STATES,
    FixedSteps,
    Probed,
    Stepper,
    flat_states,
    make_schedule,
)
from ..equations import AbstractSDE
from ._heating import Heating, heating_of
from ._probe import Hints, Probe, is_concrete, without_derivatives
from ._sample import Sample, States
from ._slow_errors import with_slow_errors
from ._stability import Evidence
from ._temperature import may_be_off
from ._verdict import Checks, checks_of

_ITERATIONS = 5, 13
# From so many steps of all paths on, three more calls of the probe are cheap beside them.
_MUCH_WORK = 2**21


class Stepped(NamedTuple):
    """What the checks read of `FixedSteps`, for a run that has no one schedule."""

    stepper: Stepper
    outline: Any
    steps: Count
    inputs: None = None


def check_run(
    plan: FixedSteps | Stepped,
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
    iterations, stepper = 2 if n <= 2 else iterations, plan.stepper
    counts = np.array([steps, iterations], np.int32)
    probe = Probe(stepper, plan.inputs, probed, plan.outline, counts, "hints")
    probe, heating = (
        without_derivatives(probe),
        heating_of(stepper.solver) if n > 1 else None,
    )
    sizes = steps, iterations, None if backend == "native" else backend
    if not is_concrete(probe):
        history = np.array(earlier, plan.outline.dtype)
        return compiled(
            _traced, probe._replace(finds="modes"), heating, history, *sizes
        )

    found, h = np.asarray(probe.run(*sizes[1:])), float(probe.outline[-1])
    with np.errstate(all="ignore"):
        hints = Hints(*found[..., -len(Hints._fields) :].sum(axis=(0, 1)).tolist())
        length, count = steps + min(earlier[0] / h, earlier[1]), probed.states.size // n
        is_thorough = stepper.sde.is_particle or paths * steps >= _MUCH_WORK
        if stepper.sde.is_particle:
            hints = _with_jumps(hints, found, np.asarray(probe.probed.states))
        if heating and not _may_be_off(heating, hints, count, length, is_thorough):
            heating = None
        if not (heating or hints.suspect):
            return checks_of(np, found.dtype)
        return _judge(probe, found, heating, np.array(earlier), *sizes, np)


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
    probe = Probe(
        stepper, None, probed, schedule.outline(PROBED_STATES), counts, "modes"
    )
    found = probe.run(iterations, None if backend == "native" else backend)
    return _evidence(probe, found, steps)


def _with_jumps(sums: Hints, found: Any, states: np.ndarray) -> Hints:
    """A force too large for its slopes has a jump, which heats by the cube of the step."""
    n = states.shape[-1]
    kicks, v = (x[:-1, 1:, n // 2 : n // 2 * 2].ravel() for x in (found, states))
    # In a smooth potential at equilibrium, this is the mean of z².
    square, count = float(kicks @ kicks / (v @ v)), states.size // n
    if not 4 * sums.fourth < count * square * square:
        return sums
    return sums._replace(fourth=2 * count * min(square, 1e6) ** 1.5)


def _may_be_off(
    heating: Heating, sums: Hints, count: int, steps: float, is_thorough: bool
) -> bool:
    """From the fastest mode. Only a thorough check looks for a slower oscillation."""
    if not (is_thorough or sums.oscillates > 0.4 * count):
        return False
    friction = sums.friction / count if is_thorough else sums.damping / sums.oscillates
    # The later states, which count, may hold all of the sum.
    return may_be_off(heating, (2 * sums.fourth / count) ** 0.25, friction, steps)


def _evidence(probe: Probe, found: Any, steps: int) -> Evidence:
    first = 2 * probe.probed.states.shape[-1]
    *measured, friction = found[..., first : first + 6].transpose(2, 0, 1)
    return Evidence._make([*measured, probe.outline[-1], steps, friction[0, 0]])


def _traced(
    probe: Probe, heating: Heating | None, earlier: Array, *sizes: Any
) -> Checks:
    steps, iterations, backend = sizes
    found = probe.run(iterations, backend)
    return _judge(probe, found, heating, earlier, steps, iterations, backend, jnp)


def _judge(
    probe: Probe,
    found: Any,
    heating: Heating | None,
    earlier: Any,
    steps: int,
    iterations: int,
    backend: Backend | None,
    xp: Any,
) -> Checks:
    stepper, inputs, (paths, states), outline = probe[:4]
    states, outline, n = xp.asarray(states), xp.asarray(outline), states.shape[-1]

    def drift_at(moved: States) -> States:
        probed = Probed(paths, xp.concatenate([moved, states[-1:]]))
        # An eager run reuses its compiled probe, and stops it after the first turn.
        counts, finds = (
            np.array([steps, -1], np.int32),
            "hints" if xp is np else "fields",
        )
        again = probe._replace(probed=probed, counts=counts, finds=finds)
        return xp.asarray(again.run(iterations, backend))[:-1, :, :n]

    h = outline[-1]
    length = (outline[-2] - outline[0]) / h + xp.minimum(earlier[0] / h, earlier[1])
    if stepper.stages is not None and stepper.stages.stops:
        moves = (states[:-1, 1:-1] != states[:-1, 2:]).any(axis=-1)
        length *= moves.mean(dtype=h.dtype)
    pools = len(paths) - 1 if inputs and inputs.has_args else 1
    fields = found[:-1, :, :n], found[:-1, :, n : 2 * n]
    sample = Sample(xp, states[:-1], *fields, drift_at, h, length, pools)
    return with_slow_errors(
        _evidence(probe, found, steps), stepper.sde, heating, sample
    )
