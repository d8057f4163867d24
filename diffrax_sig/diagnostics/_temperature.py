"""Whether the solver heats or cools an oscillation by more than its friction makes up for.

No sample mean is compared with a temperature, so a run that is still relaxing passes.
The drift gives each coordinate's frequency and friction, and `_heating` what steps do.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..engine import flat_states
from ..equations import AbstractSDE, LangevinSDE, ThermostatSDE
from ._heating import Heating
from ._sample import Sample, means_and_errors, signs

# Earlier states may be of a start that the run has forgotten.
_FIRST = 3
# The advised step aims at this share of the limit.
_MARGIN = 0.4

Samples = Float[Array, "pools samples coordinates"]


class Oscillations(NamedTuple):
    """Of some coordinates, under a solver.

    Attributes:
        squares: Their mean is that of z², and their mean square that of z⁴.
        friction: Times the step, so the share of the energy that a step takes.
        is_particle: The friction is exact, and not a difference of the drift.
    """

    squares: Samples
    friction: Samples
    heating: Heating
    is_particle: bool


def may_be_off(heating: Heating, z: float, friction: float, steps: float) -> bool:
    """False if no oscillation up to this frequency, with at least this friction, is off."""
    lasts = min(steps, 1 / friction) if friction > 0 else steps
    z = min(z, 1e3)
    by_gain, by_offset = heating.gain * z**heating.power * lasts, heating.offset * z * z
    # A thermostat's friction may add as much again to the offset.
    return abs(by_gain) + 2 * abs(by_offset) > 0.9 * heating.limit


def oscillations(sde: AbstractSDE, heating: Heating, sample: Sample) -> Oscillations:
    squares, friction = (
        _of_particle(sde, sample) if sde.is_particle else _of_any(sample)
    )
    if isinstance(sde, ThermostatSDE):
        # The friction takes up the solver's heating, and its own size limits the step.
        heating = heating._replace(gain=0, offset=heating.offset or -1 / 4)
        squares, friction = squares + friction**2, abs(friction)
    return Oscillations(squares, friction, heating, sde.is_particle)


def temperature_error(
    sample: Sample, oscillations: Oscillations
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The largest relative error if it counts, or else 0, and a safe step."""
    xp, steps = sample.xp, sample.of_pools(sample.steps, 1)
    squares, friction, heating, is_particle = oscillations
    powers = squares if heating.power == 2 else squares * squares
    values, count = [friction, squares, powers, abs(squares)], squares.shape[-1]
    # The worst of many estimates is too large, so each is cut by its standard error.
    cuts = [max(1, math.sqrt(2 * math.log(count)))] * count
    if is_particle and count > 1:
        # Their mean counts as one more, which has less error.
        both = xp.stack(values)
        values = xp.concatenate([both, both.mean(axis=-1, keepdims=True)], axis=-1)
        cuts.append(1)
    (g, z2, zp, size), errors = means_and_errors(xp, *values)
    errors = errors * np.array([[cuts]], errors.dtype)
    least_z2, least_zp = xp.maximum(z2 - errors[1], 0), xp.maximum(zp - errors[2], 0)
    # An oscillation that feeds itself is held by a nonlinear friction of that size.
    g = g if is_particle else abs(g) + errors[0]
    oscillates = is_particle or least_z2 > g * g / 2

    def lasting(rate: Array) -> Array:
        """Σ exp(−rate · k) over the steps."""
        total = xp.maximum(rate * steps, -10)
        return xp.where(abs(total) < 1e-6, steps, -xp.expm1(-total) / rate)

    # Without noise the friction takes the energy away, and its error with it.
    is_noisy, memory = abs(sample.noise).max() > 0, lasting(g)
    left = xp.where(is_noisy, 1, 1 - g * memory)
    offset = xp.where(is_noisy, heating.offset * g * memory, 0)
    # Friction that acts within a step takes some of the step's error away too.
    gain = heating.gain * least_zp / (1 + g * g)
    if sample.is_adaptive and heating.power == 4:
        # Steps are shorter where the curvature is higher, which evens it out.
        gain *= size / (zp**0.5 + 1e-30)
    heat = left * gain * lasting(g - gain)
    error = xp.maximum(abs(heat), abs(heat + offset * least_z2))
    is_off = oscillates & (error > heating.limit)

    aim = _MARGIN * heating.limit
    by_gain = (aim / abs(heating.gain * zp * memory)) ** (1 / (heating.power - 1))
    # The states of a run that is far off overstate the frequency.
    by_offset = xp.maximum((aim / abs(offset * z2)) ** 0.5, 0.125)
    share = xp.where(is_off, xp.minimum(by_gain, by_offset), np.inf)
    safe_dt = (share * sample.of_pools(sample.h, 1)).min()
    return xp.where(is_off, xp.minimum(error, 1), 0).max(), safe_dt


def friction_of(sde: LangevinSDE, xp: Any) -> Float[Array, " d"]:
    return _by_coordinate(sde.gamma, sde, xp)


def _by_coordinate(value: Any, sde: AbstractSDE, xp: Any) -> Float[Array, " d"]:
    full = lambda c, x: xp.broadcast_to(xp.asarray(c), x.shape)
    return flat_states(jax.tree.map(full, value, sde.y0[0]), xp=xp)


def _of_particle(sde: Any, sample: Sample) -> tuple[Samples, Samples]:
    """From the change in the force as every position moves by ± half of a usual step."""
    xp, states, h = sample.xp, sample.states, sample.of_pools(sample.h, 2)
    is_thermostat = isinstance(sde, ThermostatSDE)
    u = _by_coordinate(sde.mass if is_thermostat else sde.u, sde, xp)[None, None]
    u, d = 1 / u if is_thermostat else u, u.shape[-1]
    moves = abs(sample.drift[:, _FIRST:, :d]) / u**0.5
    shift = moves.mean(axis=(1, 2), keepdims=True) * u**0.5 / 2
    shift = shift * signs(*states.shape[:2], d, dtype=states.dtype)
    scale = xp.where(shift == 0, 0, -h * (u if is_thermostat else 1) / shift)

    def squares_for(moved: Any) -> Samples:
        whole = xp.concatenate([moved * shift, xp.zeros_like(states[..., d:])], -1)
        return scale * sample.response(whole)[..., d : 2 * d]

    squares = squares_for(1)
    friction = (
        states[..., -1:] * u if is_thermostat else friction_of(sde, xp)[None, None]
    )
    friction = sample.pooled(xp.broadcast_to(h * friction, shift.shape), _FIRST)
    if not is_thermostat and sum(x.size for x in jax.tree.leaves(sde.gamma)) > 1:
        # With half of the moves, the rest of a force is as before unless they couple.
        half = (signs(*shift.shape, dtype=shift.dtype, seed=1) + 1) / 2
        power = lambda x: (sample.pooled(x, _FIRST) ** 2).mean(axis=1, keepdims=True)
        coupling = power(squares_for(half) - half * squares) / (power(squares) + 1e-30)
        usual = friction.mean(axis=2, keepdims=True)
        friction = _shared(xp, friction, usual, 20 * coupling)
    return sample.pooled(squares, _FIRST), friction


def _of_any(sample: Sample) -> tuple[Samples, Samples]:
    """From how the drift of a coordinate feeds back on itself, for up to six of them.

    In x″ + γx′ + ω²x = 0 the powers of the Jacobian obey m₃ + γm₂ + ω²m₁ = 0, as do
    m₂, m₁ and 1.
    """
    xp, (paths, states, n) = sample.xp, sample.states.shape
    count = max(k for k in (1, 2, 3, 6) if k <= min(n, paths // sample.pools))
    chosen: Any = (np.arange(states) - _FIRST) % count
    if count < n:
        # The quickest for their size come first, and the rest are spread among the others.
        spread = sample.states.std(axis=(0, 1)) + 1e-30
        pace = abs(sample.drift).mean(axis=(0, 1)) / spread
        places = np.maximum(np.geomspace(1, n, count).astype(int) - 1, np.arange(count))
        chosen = xp.argsort(-pace)[places[chosen]]
    (m1, m2, m3), (first, second, _), unit = sample.powers(chosen.astype(np.int32))
    shape = sample.pools, -1, count
    by_coordinate = lambda x: x[:, _FIRST:].reshape(*shape, *x.shape[2:])
    squares = by_coordinate(m1 * m1 - m2)
    z2 = squares.mean(axis=1, keepdims=True)
    friction = xp.where(z2 > 0, by_coordinate(m3 - m1 * m2) / z2, 0)
    if n > 2:
        # For an oscillator alone, the other coordinates' entries obey it too.
        rest = by_coordinate(second) + friction[..., None] * by_coordinate(first)
        own = unit[chosen[_FIRST : _FIRST + count]][None, None]
        others = (abs(rest) / unit[None, None, None]).sum(axis=-1) * own
        others -= abs(by_coordinate(m2) + friction * by_coordinate(m1))
        coupling = others.mean(axis=1, keepdims=True) / (abs(z2) + 1e-30)
        # The trace gives the mean over the modes, however they are coupled.
        usual = -2 * by_coordinate(m1).mean(axis=(1, 2), keepdims=True)
        mean = friction.mean(axis=1, keepdims=True)
        friction += _shared(xp, abs(mean), usual, 10 * coupling**2) - mean
    return squares, friction


def _shared(xp: Any, friction: Array, usual: Array, coupling: Array) -> Array:
    """A coordinate that feels the others' moves also feels their friction."""
    return friction + xp.minimum(coupling, 1) * xp.maximum(usual - friction, 0)
