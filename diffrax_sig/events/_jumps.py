"""Jumps at random times."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._checks import as_scalar, describe, is_traced, require
from .._numerics import combine, like, replaced, safe_sqrt
from ..equations import AbstractSDE, as_field
from ..observe import Integral, Stretch, compensated_sum
from ..tracing import FieldReading, count_words
from ._base import (
    AbstractJumpEvent,
    Function,
    Mask,
    Memory,
    Time,
    Y,
    as_record,
    has_trace,
    point_of,
    read_numbers,
)
from ._draws import Draws

# An adaptive step is shortened to expect no more jumps than this.
_MOST_EXPECTED = 1000
# Every path pays for these Sobol words, and those of later jumps gain little.
_MOST_SOBOL_JUMPS, _MOST_WORDS_OF_A_MARK, _MOST_SOBOL_WORDS = 5, 3, 16


class _Constant(eqx.Module):
    value: Array

    def __call__(self, t: Any, y: Y, args: PyTree) -> Array:
        return self.value


class _Clock(NamedTuple):
    """Rings when its level reaches 0.

    Attributes:
        level: The integral of the rate, less the exponential draws so far.
        lost: What rounding has lost of that.
        logs: If the jumps are `scored`, the sum of the logarithms of their rates.
    """

    level: Float[Array, ""]
    lost: Float[Array, ""]
    logs: Float[Array, ""] | None


class Jumps(AbstractJumpEvent):
    """Jumps at the times of a Poisson process, whose rate may depend on time and state.

    Jump n comes when ∫ rate dt has grown by an exponential draw since the one before. The
    step is cut there, noise and all, so a solver keeps its order: up to 1.5 (strong) and
    2 (weak) if the rate varies. A step may hold many jumps, each at the cost of a few
    steps. Nothing is compensated: the drift is taken as it is written.

    Source: Bruti-Liberati and Platen, "Strong approximations of stochastic differential
    equations with jumps"; Anderson, "A modified next reaction method".

    Args:
        rate: A number, or rate(t, y, args). It must be finite and not negative.
        jump: jump(t, y, args, key) returns the new state. Draw its size from the key.
        record: How many of each path's times to keep.
    """

    rate: Function
    jump: Callable[..., Y]
    record: int = eqx.field(static=True)
    reading: Any = eqx.field(static=True, repr=False)
    scored: bool = eqx.field(static=True, repr=False)
    keeps_survival_smooth: ClassVar[bool] = True

    def __init__(
        self, rate: ArrayLike | Function, jump: Callable[..., Y], record: int = 0
    ):
        if callable(rate):
            self.rate = as_field("Jumps's rate", rate)
        else:
            as_scalar("Jumps's rate, unless it is a function of (t, y, args),", rate)
            if not is_traced(rate):
                expected = "Jumps's rate must be finite and not negative"
                require(rate, 0 <= float(rate) < np.inf, expected, rate=rate)  # pyright: ignore
                rate = np.asarray(rate, float)
            self.rate = _Constant(rate)  # pyright: ignore
        self.jump = as_field("Jumps's jump", jump, "t, y, args, key")
        self.record, self.reading, self.scored = as_record(record), None, False

    def traced(self, sde: AbstractSDE) -> "Jumps":
        rate, reading = read_numbers("Jumps's rate", self.rate, sde)
        if (value := rate.traced.shapes).size != 1:
            raise ValueError(
                f"Jumps's rate must return one number, but gave {describe(value)}; pass "
                "a list with one Jumps for each rate."
            )
        return replaced(self, rate=rate, jump=self.traced_jump(sde), reading=reading)

    def fits(self, sde: AbstractSDE) -> bool:
        return has_trace(self.rate, *point_of(sde)) and super().fits(sde)

    @property
    def watched(self) -> tuple[Any, FieldReading]:
        return self.rate, self.reading

    def is_random(self, sde: AbstractSDE) -> bool:
        return True

    @property
    def varies(self) -> bool:
        return self.reading.reads_state or self.reading.reads_time

    @property
    def is_given(self) -> bool:
        """Whether the rate is a known number, which no derivative can move."""
        rate: Any = self.rate
        return isinstance(rate.function, _Constant) and not is_traced(rate)

    def _rate(self, t: Time, y: Y, step: Stretch) -> Float[Array, ""]:
        return step.value(self.rate, t, y).reshape(())

    def first(self, draws: Draws, step: Stretch) -> _Clock:
        draw = draws.exponential(jnp.int32(0), step.t0)
        zero = jnp.zeros_like(draw)
        return _Clock(-draw, zero, zero if self.scored else None)

    def advanced(self, own: _Clock, step: Stretch) -> tuple[_Clock, Any, Any]:
        rates = [self._rate(t, y, step) for t, y in step.ends]
        if self.varies:  # The integral is signed, and the clock is not.
            signed = lambda sums: combine((step.sde.direction, sums))
            rate = lambda t, y, _: self._rate(t, y, step)
            sums = signed(Integral(rate).update(signed(own[:2]), step))
        else:
            sums = compensated_sum(own.level, own.lost, step.h, rates[0])
        level, lost = sums if self.scored else jax.lax.stop_gradient(sums)
        is_bad = ~((jnp.minimum(*rates) >= 0) & (rates[0] + rates[1] < np.inf))
        return _Clock(level, lost, own.logs), level >= 0, is_bad

    def next_time(self, own: _Clock, t: Time, y: Y, step: Stretch) -> Time:
        """By the rate and its slope along the drift, and so before the noise is seen.

        What that misses stays on the clock, and moves the next jump the other way.
        """
        left, t, y = jax.lax.stop_gradient((jnp.maximum(-own.level, 0), t, y))
        inside, way = step.inside(t), step.sde.direction
        mean = self._rate(inside, y, step)
        if self.varies:
            along = like(way, t), combine((way, step.drift(inside, y)))
            slope = jax.jvp(lambda t, y: self._rate(t, y, step), (inside, y), along)[1]
            square = mean**2 + 2 * jnp.where(jnp.isfinite(slope), slope, 0) * left
            mean = jnp.where(square < 0, 0, (mean + safe_sqrt(square)) / 2)
        return jax.lax.stop_gradient(way * t + jnp.where(mean > 0, left / mean, np.inf))

    def happens(self, t: Time, y: Y, step: Stretch) -> Mask:
        return self._rate(step.inside(t), y, step) > 0

    def rewound(
        self, memory: Memory, draws: Draws, t: Time, y: Y, step: Stretch
    ) -> _Clock:
        level, lost, logs = memory.own
        if self.scored:
            logs = logs + jnp.log(self._rate(step.inside(t), y, step))
        return _Clock(level - draws.exponential(memory.count, t), lost, logs)

    def is_too_long(self, step: Stretch, tolerance: Any) -> Any:
        """For the clock, along the drift and at the noise's usual reach to either side."""
        (t0, y), (t1, _) = step.ends
        h, first = step.h, self._rate(t0, y, step)
        if not self.varies:
            return h * first > _MOST_EXPECTED
        move = combine((t1 - t0, step.drift(t0, y)))
        spread = jax.tree.map(lambda w: jnp.full_like(w, jnp.sqrt(h)), step.W)
        kick = step.diffusion(t0, y)(spread)
        at = lambda c, side: self._rate(
            t0 + c * (t1 - t0), combine((1, y), (c, move), (side, kick)), step
        )
        # No whole number of a forcing's periods brings this share of it into phase again.
        c, last = (3 - 5**0.5) / 2, at(1, 0)
        bend = abs(at(c, 0) - first - c * (last - first))
        bend += abs(at(1, 1) + at(1, -1) - 2 * last) / 12
        # The error is relative, so that it does not add up over many jumps.
        allowed = tolerance * jnp.maximum(first + last, 1 / h)
        return (bend > allowed) | (h * first > _MOST_EXPECTED)


def sobol_shapes(sde: AbstractSDE) -> list[tuple[int, int]]:
    """For each event, how many jumps take a Sobol point's words, and how many each."""

    def width(event: Any) -> int:
        if not isinstance(event, Jumps):
            return 0
        jump: Any = event.jump
        return 1 + min(count_words(jump.traced), _MOST_WORDS_OF_A_MARK)

    widths = list(map(width, sde.event_list))
    jumps = min(_MOST_SOBOL_JUMPS, _MOST_SOBOL_WORDS // max(sum(widths), 1))
    return [(jumps, x) for x in widths]


def count_sobol_words(sde: AbstractSDE) -> int:
    """Those that all of an equation's jumps take."""
    return sum(jumps * width for jumps, width in sobol_shapes(sde))
