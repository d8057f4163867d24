"""What the checks of a run found, and what is said of it."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import is_traced, warn
from .._numerics import built, unpickling

_FLAGS = "unstable", "overdamped", "rounded"
_ADVICE = {
    "overdamped": "The steps are too long for the friction, so the velocity has the wrong "
    "variance; use dt={dt} or less, or adaptive steps with a tight tolerance.",
    "unstable": "The steps are too long to be stable, so the results are wrong even where "
    "they are finite; use dt={dt} or less, or adaptive steps, or for a stiff equation "
    "SDE(..., stiff=True).",
    "temperature_error": "The solver itself heats or cools an oscillation, so its "
    "temperature (or energy) is off by {error}; use dt={dt} or less (dtmax, with adaptive "
    "steps), or for long averages a LangevinSDE with diffrax_sig.BAOAB().",
    "rounded": "The drift or the noise of a step is lost in the rounding of the state, so "
    "the paths are wrong; use float64 (jax_enable_x64), take longer steps, or shift the "
    "state towards zero.",
}


class Checks(eqx.Module):
    """Whether the steps of a run can be trusted. Outside `jax.jit`, a fault also warns.

    Attributes:
        unstable: Fixed steps amplify a motion that the equation does not.
        overdamped: A Langevin step is so long for its friction that the velocity has the
            wrong variance.
        rounded: Rounding the state adds over 5% to the variance of the noise, or loses
            over 5% of the drift.
        safe_dt: A step that would cure all but the rounding, or infinity if none is needed.
        temperature_error: Roughly the share by which the solver's own heating or cooling
            has changed the energy of an oscillation, up to 1. It is 0 below about 5%.
    """

    unstable: Bool[Array, ""]
    overdamped: Bool[Array, ""]
    rounded: Bool[Array, ""]
    safe_dt: Float[Array, ""]
    temperature_error: Float[Array, ""] = eqx.field(
        default_factory=lambda: np.zeros(())
    )

    __setstate__ = unpickling(temperature_error=np.zeros((), np.float32))

    @property
    def passed(self) -> Bool[Array, ""]:
        """Whether nothing was found."""
        is_off = self.temperature_error > 0
        return ~(self.unstable | self.overdamped | self.rounded | is_off)

    def findings(self) -> str:
        """In a few words. Under `jax.vmap`, they are the worst of all members."""
        error, dt = np.max(self.temperature_error), np.min(self.safe_dt)
        found = [name for name in _FLAGS if np.any(getattr(self, name))]
        found += [f"temperature_error={error:.2g}"] * bool(error > 0)
        found += [f"safe_dt={_rounded_down(float(dt)):.2g}"] * bool(dt < np.inf)
        passed = np.asarray(self.passed)
        some = f" in {np.sum(~passed)} of {passed.size} runs" * bool(passed.ndim)
        return f"failed{some}: {', '.join(found)}" if found else "passed"

    def __repr__(self) -> str:
        return shown(self, lambda checks: f"Checks({checks.findings()})")

    def advice(self) -> list[str]:
        found = {name: getattr(self, name) for name in _ADVICE}
        if is_traced(found) or not any(found.values()):
            return []
        dt, error = _rounded_down(float(self.safe_dt)), float(self.temperature_error)
        numbers = {
            "dt": f"{dt:.2g}",
            "error": f"about {error:.0%}" if error < 0.5 else "half or more",
        }
        return [text.format(**numbers) for name, text in _ADVICE.items() if found[name]]

    def warn(self) -> None:
        for sentence in Checks.advice(self):  # Equinox is slow to bind a method.
            warn(sentence)


def checks_of(xp: Any, dtype: Any, **found: Any) -> Checks:
    """What is left out was not found. `xp` is NumPy, or JAX's."""
    flags = {x: xp.asarray(found.get(x, False)) for x in _FLAGS}
    return built(
        Checks,
        **flags,
        safe_dt=xp.asarray(found.get("safe_dt", np.inf), dtype),
        temperature_error=xp.asarray(found.get("temperature_error", 0), dtype),
    )


def shown(result: Any, text_of: Callable[[Any], str]) -> str:
    """The text of a result, or its structure where its numbers cannot be read.

    They may be traced or on other machines, and a map may put anything in its leaves.
    """
    is_read = lambda x: eqx.is_array(x) and getattr(x, "is_fully_addressable", True)
    if not is_traced(result) and all(map(is_read, jax.tree.leaves(result))):
        with (
            contextlib.suppress(AttributeError, IndexError, TypeError, ValueError),
            jax.ensure_compile_time_eval(),
        ):
            return text_of(result)
    return eqx.tree_pformat(result)


def _rounded_down(x: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(x)) - 1) if 0 < x < math.inf else 0
    return math.floor(x / unit) * unit if unit else x
