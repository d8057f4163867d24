"""The time of a passage, averaged over what a path does between its steps."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import horner, like, safe_divide
from ..equations import AbstractSDE
from ._base import AbstractFunctionObserver
from ._derivatives import survival_flaw, warning_in_derivatives
from ._integral import compensated_sum
from ._level import Level
from ._line_search import Number
from ._stage import AbstractStage, Flag, Saved
from ._stretch import Function, Stretch, Time, Y

# Chebyshev's interpolant of (4 + x) Φ(−x)/φ(x) in (4 − x)/(4 + x), within 1e-7 for x ≥ 0.
_MILLS = (
    1.8932190553,
    1.5237707946,
    0.9704099528,
    0.4675467943,
    0.1513886003,
    0.0188529918,
    -0.0087135323,
    -0.0039498247,
    0.0003242076,
    0.0004076187,
)


class _Memory(NamedTuple):
    survival: Number
    time: Time
    lost: Time


class MeanPassageTime(AbstractFunctionObserver, AbstractStage):
    """The mean of min(τ, t1) given the steps, where τ is the first time that fn ≤ 0.

    It is t0 + ∫ S dt, with S the probability of no passage so far. Its mean over the paths
    is that of `minimum(FirstPassage(fn).time, t1)`, with weak order 2, but it is smooth in
    the parameters. So choose it to differentiate a mean passage time. A function of it,
    such as its square, is not that function of τ.

    A step whose ends are A and B standard deviations before the barrier adds
    h S [1 − p + p A Φ(−x)/φ(x)], with x = A + |B| and p = exp(−2 A max(B, 0)), which is
    exact for a Brownian bridge. That costs about as much as `FirstPassage` does. No path
    may stop, so each one runs to t1.

    Attributes:
        fn: Returns one real number, as for `FirstPassage`. It is smooth only if the noise
            drives fn directly, which it does not for a particle's position.
    """

    fn: Function
    samples_between: ClassVar[bool] = True
    needs_whole_path: ClassVar[bool] = True
    most_values: ClassVar[int | None] = 1

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.fn,)

    def init(self, empty: Stretch) -> tuple[_Memory, Flag]:
        t, clear = empty.t0, empty.value(self.fn, empty.t0, empty.y0).reshape(()) > 0
        return _Memory(like(clear, t), t, jnp.zeros_like(t)), False

    def apply(self, memory: _Memory, step: Stretch) -> tuple[_Memory, Y, Flag]:
        level = Level.of(step, self.fn)
        chance = level.passage()[1]
        now = memory.survival * jnp.stack([chance, _share_before(level, chance)])
        # Past the barrier fn need not be defined.
        survival, share = jnp.where(memory.survival == 0, 0, now)
        sums = compensated_sum(memory.time, memory.lost, step.t1 - step.t0, share)
        return _Memory(survival, *sums), step.y1, False

    def apply_jump(self, memory: _Memory, jump: Stretch) -> tuple[_Memory, Flag]:
        passes = jump.value(self.fn, jump.t1, jump.y1).reshape(()) <= 0
        return memory._replace(survival=jnp.where(passes, 0, memory.survival)), False

    def limit_step(self, memory: _Memory, step: Stretch) -> Flag:
        return (memory.survival > 0) & Level.of(step, self.fn).is_crowded

    def finish(self, memory: _Memory, saved: Saved) -> Time:
        return memory.time

    def with_warnings(self, result: Array, sde: AbstractSDE) -> Array:
        if flaw := survival_flaw(self.fn, sde):
            return warning_in_derivatives(result, flaw)
        return result


def _share_before(level: Level, chance: Number) -> Number:
    """The mean share of the step before a passage, which it escapes with this chance."""
    cubic = level.cubic
    end = jnp.where(cubic(trough := cubic.trough()) <= 0, trough, 1)
    # Without noise, a secant finds the time to second order.
    share = jnp.clip(end * safe_divide(cubic.d0, cubic.d0 - cubic(end)), 0, 1)
    share = jnp.where(chance == 1, 1, share)
    if level.driven:
        share = jnp.where(level.bridge.moves, _bridge_share(level, chance), share)
        if level.step.wall is not None:
            share = jnp.where(level.ends_on_barrier, 1, share)
    return jnp.where(cubic.d0 <= 0, 0, share)


def _bridge_share(level: Level, chance: Number) -> Number:
    low, high = (jnp.clip(x, -1e6, 1e6) for x in level.deviations)
    A, B = jnp.where(level.rises, low, high), jnp.where(level.rises, high, low)
    whole = chance + (1 - chance) * _mean_fraction(A, B)
    if level.between.halves is None:
        return whole
    # The same mean, but given the midpoint that the finer level of mlmc has.
    middle = low + jnp.minimum(level.middle[0] * jax.lax.rsqrt(level.step.h), 1e6)
    A, middle, B = (2**0.5 * x for x in (A, middle, B))
    (escapes, first), (_, second) = _half(A, middle), _half(middle, B)
    split = jnp.where(level.is_decided, whole, (first + escapes * second) / 2)
    return level.between.either(split, whole)


def _half(A: Number, B: Number) -> tuple[Number, Number]:
    """The chance that a bridge escapes, and its mean share before a passage."""
    touch = jnp.exp(-2 * jnp.maximum(A, 0) * jnp.maximum(B, 0))
    return 1 - touch, 1 - touch + touch * _mean_fraction(A, B)


def _mean_fraction(A: Number, B: Number) -> Any:
    """When a standard bridge from A to B first reaches 0 on average, given that it does."""
    A = jnp.maximum(A, 0)
    inverse = 1 / (4 + A + jnp.abs(B))
    return A * inverse * horner(_MILLS, 8 * inverse - 1)
