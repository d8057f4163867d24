"""Whether rounding the state loses the noise or the drift of a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._sample import Sample, means_and_errors

# The share of the noise's variance that rounding may add, or of the drift that it may lose.
_MOST_SHARE = 0.05
# The loss that is negligible: a share of a coordinate's range, or units in the last place.
_OF_RANGE, _FEW_UNITS = 0.02, 8
# A path stalls some units short of an equilibrium, where its steps are under half of one.
_NEAR_EQUILIBRIUM = 256


def is_near_rounding(x: Array, drift: Array, noise: Array) -> Bool[Array, ""]:
    """At one state. Nothing is lost unless this holds at some."""
    least, drift, noise = (
        float(np.finfo(x.dtype).eps) / _MOST_SHARE * abs(x),
        abs(drift),
        abs(noise),
    )
    step = jnp.where(noise > 0, 8 * noise, drift)
    return ((step > 0) & (step < least)).any()


def may_be_rounded(sizes: np.ndarray, ranges: np.ndarray, steps: float) -> bool:
    """False if so many steps could not lose enough, whatever the fields are."""
    most = steps * float(np.finfo(sizes.dtype).eps) / 2 / _OF_RANGE
    return steps > 2 * _FEW_UNITS and bool((most * sizes > ranges).any())


def is_noise_lost(sample: Sample) -> Any:
    xp, xs, noise = sample.xp, sample.states, sample.noise
    squares, eps = (xs * xs).reshape(-1, xs.shape[-1]), float(np.finfo(xs.dtype).eps)
    variance = (noise * noise).sum(axis=(0, 1)) / len(squares)
    is_lost = lambda rounding: (variance > 0) & (rounding > _MOST_SHARE * variance)
    # The median passes over the few paths that blow up.
    rounding = eps**2 / 24 * xp.median(squares, axis=0)
    # It does no harm to a coordinate whose spread comes from the others.
    harmless = rounding * sample.of_pools(sample.steps, 0).max() < _MOST_SHARE * xs[
        :, -1
    ].var(axis=0)
    return (is_lost(rounding) & ~harmless).any()


class Small(NamedTuple):
    """The steps of the drift that rounding may change by a share that counts.

    Attributes:
        coordinates: Those with the most such steps, one for each state of a path.
        feedback: For those, the `entries` of `Powers`.
    """

    steps: Bool[Array, "paths states n"]
    coordinates: Int[Array, " states"]
    feedback: Float[Array, "3 paths states"]


def small_steps(sample: Sample) -> Small | None:
    """None if there are known to be none."""
    xp, step = sample.xp, abs(sample.drift)
    unit = float(np.finfo(step.dtype).eps) * abs(sample.states)
    small = (_MOST_SHARE * step < unit) & (step > 0)
    if xp is np and not small.any():
        return None
    # Noise of a unit or more makes rounding go both ways.
    small &= abs(sample.noise).max(axis=1, keepdims=True) < unit
    if xp is np and not small.any():
        return None
    _, states, n = small.shape
    chosen = np.arange(states, dtype=np.int32) % n
    if n > states:
        chosen = xp.argsort(-small.sum(axis=(0, 1)))[:states].astype(np.int32)
    return Small(small, chosen, sample.powers(chosen).entries)  # pyright: ignore


def is_drift_lost(sample: Sample, small: Small) -> Any:
    """Whether a coordinate's steps are rounded one way, by more than is negligible."""
    xp, steps = sample.xp, sample.of_pools(sample.steps, 1)
    states, drift, counts = (
        x[..., small.coordinates] for x in (sample.states, sample.drift, small.steps)
    )
    step, unit = abs(drift), xp.spacing(abs(states))
    gaps = xp.where(counts, xp.round(step / unit) - step / unit, 0)
    values = gaps, step, unit
    (gap, step, unit), errors = means_and_errors(
        xp, *(sample.pooled(x, 1) for x in values)
    )
    loss = (abs(gap) - 2 * errors[0]) * unit
    extent = xp.ptp(sample.pooled(states), axis=1)
    negligible = xp.maximum(_OF_RANGE * extent, _FEW_UNITS * unit)
    # Near an equilibrium the loss stops growing, as the drift feeds back on itself.
    rate = sum(abs(x) ** (1 / k) for k, x in enumerate(small.feedback, 1))
    rate = rate.reshape(sample.pools, -1, states.shape[-1]).mean(axis=1)  # pyright: ignore
    settles = loss < rate * xp.maximum(negligible, _NEAR_EQUILIBRIUM * unit)
    return ((loss > _MOST_SHARE * step) & (loss * steps > negligible) & ~settles).any()
