"""The errors that build up over many sound steps, whether fixed or adaptive."""

from typing import Any

import numpy as np

from ..equations import AbstractSDE
from ._deferred import deferred
from ._heating import Heating
from ._rounding import Small, is_drift_lost, is_noise_lost, small_steps
from ._sample import Sample
from ._stability import Evidence
from ._temperature import Oscillations, oscillations, temperature_error
from ._verdict import Checks, checks_of


def with_slow_errors(
    first: Checks | Evidence, sde: AbstractSDE, heating: Heating | None, sample: Sample
) -> Checks:
    """The first checks, with the rounding, and given `heating` the temperature."""
    measured = small_steps(sample), heating and oscillations(sde, heating, sample)
    if sample.xp is np:
        return _verdict(first, sample, *measured)
    template = checks_of(np, sample.states.dtype)
    return deferred(
        _verdict, template, first, sample._replace(drift_at=None), *measured
    )


def _verdict(
    first: Checks | Evidence,
    sample: Sample,
    small: Small | None,
    oscillations: Oscillations | None,
) -> Checks:
    xp = sample.xp
    checks = first.verdict(xp) if isinstance(first, Evidence) else first
    rounded = is_noise_lost(sample) | (
        small is not None and is_drift_lost(sample, small)
    )
    found: dict[str, Any] = vars(checks) | {"rounded": rounded & ~checks.unstable}
    if oscillations is not None:
        error, safe_dt = temperature_error(sample, oscillations)
        counts = ~(checks.unstable | checks.overdamped)
        found["temperature_error"] = xp.where(counts, error, 0)
        found["safe_dt"] = xp.where(counts, safe_dt, checks.safe_dt)
    return checks_of(xp, sample.states.dtype, **found)
