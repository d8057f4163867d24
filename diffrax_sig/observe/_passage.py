"""The first time that a path reaches a barrier.

The loop only finds the step in which that happens, and keeps it. The time and the state
inside that step are worked out once, when the path is finished.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._checks import describe, is_traced
from .._numerics import add, combine, like, safe_divide, safe_sqrt, select
from .._printing import summarised
from ..backend import is_staging
from ..equations import AbstractSDE
from ..signature import flatten
from ._base import AbstractFunctionObserver
from ._derivatives import NO_NOISE, TIME, influence, warning_in_derivatives
from ._level import Cubic, Level, heading
from ._line_search import Number, line_minimum
from ._stage import AbstractStage, Flag, Saved, Stop, clock_order
from ._stretch import Between, Function, Stretch, Time, Y

_NEWTON_STEPS = 4


class _Pair(NamedTuple):
    time: Float[Array, "..."]
    survival: Float[Array, "..."]


class Passage(_Pair):
    """What `FirstPassage` finds.

    Attributes:
        time: The first time that fn ≤ 0, or infinity. It jumps with the parameters, so
            its derivative is biased and warns; see `MeanPassageTime`.
        survival: The probability of no passage given the steps, which is continuous in
            the parameters. It is 0 or 1 where paths stop, or no noise drives fn.
    """

    __slots__ = ()

    @property
    def time(self) -> Float[Array, "..."]:
        time = super().time
        if not is_traced(time) or is_staging():
            return time
        # In forward mode outside jit, that it is read is all that shows of its use.
        return warning_in_derivatives(time, TIME, staged=False)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.time, self.survival))

    def __getitem__(self, index: Any) -> Any:
        return self.survival if index in (1, -1) else tuple(self)[index]

    def __repr__(self) -> str:
        return summarised("Passage", time=super().time, survival=self.survival)


class PassageMemory(NamedTuple):
    """The memory of a passage. `last` is its step once it has `passed`.

    `earlier` is the time that was found by the run that this one goes on from.
    """

    passed: Bool[Array, ""]
    survival: Number
    last: tuple[Time, Time, Y, Y, PyTree[Array], Between | None]
    earlier: Time | None = None

    def step(self, like_this: Stretch) -> Stretch:
        fields = dict(zip(_KEPT, self.last, strict=True))
        return dataclasses.replace(like_this, **fields)


_KEPT = "t0", "t1", "y0", "y1", "W", "between"


class FirstPassage(AbstractFunctionObserver, AbstractStage):
    """The first time that fn(t, y, args) ≤ 0, as a `Passage`, with weak order 2.

    With a₀ and a₁ the distances of a step's ends from the barrier in units of the noise,
    the path touches it in between with probability exp(−2 a₀ a₁/h). The time is drawn
    from the law of that bridge's passage. What the noise does not drive directly, such
    as a position, is interpolated by a cubic. A path that starts at fn ≤ 0 has time t0.

    Attributes:
        fn: Returns one real number, such as y − 90 or 1 − |y|². It is differentiated
            three times. For several barriers, take the least of their distances.
        stop: End the path there. Later saved states are the state on the barrier, other
            observers see nothing later, and adaptive steps go on to another path.
    """

    fn: Function
    stop: bool = eqx.field(static=True, default=False)
    samples_between: ClassVar[bool] = True
    most_values: ClassVar[int | None] = 1

    def __check_init__(self) -> None:
        if not isinstance(self.stop, bool | np.bool_):
            raise TypeError(
                f"stop must be True or False, but got {describe(self.stop)}."
            )

    @property
    def stops(self) -> bool:
        return bool(self.stop)

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.fn,)

    def init(self, empty: Stretch) -> tuple[PassageMemory, Flag]:
        memory = self.start(empty)
        return memory, self.stops and memory.passed

    def start(self, empty: Stretch) -> PassageMemory:
        clear = empty.value(self.fn, empty.t0, empty.y0).reshape(()) > 0
        # Only the shapes of these count, and a kernel should not draw them twice.
        empty = dataclasses.replace(
            empty, between=jax.tree.map(jnp.ones_like, empty.between)
        )
        last: Any = tuple(getattr(empty, name) for name in _KEPT)
        return PassageMemory(~clear, like(clear, empty.t0), last)

    def resume(
        self, first: PassageMemory, earlier: list[Array]
    ) -> tuple[PassageMemory, Flag]:
        time, survival = earlier
        passed = first.passed | (time != np.inf)
        memory = PassageMemory(passed, first.survival * survival, first.last, time)
        return memory, self.stops and passed

    def apply(
        self, memory: PassageMemory, step: Stretch
    ) -> tuple[PassageMemory, Y, Flag]:
        memory = self.update(memory, step)
        return memory, step.y1, self.stops and memory.passed

    def update(self, memory: PassageMemory, step: Stretch) -> PassageMemory:
        passed, survival = Level.of(step, self.fn).passage()
        now = tuple(getattr(step, name) for name in _KEPT)
        last = select(memory.passed, memory.last, now)
        passed, survival = memory.passed | passed, memory.survival * survival
        return PassageMemory(passed, survival, last, memory.earlier)

    def hold(
        self, old: PassageMemory, new: PassageMemory, was_done: Flag, done: Flag
    ) -> PassageMemory:
        # The last step may hold this passage too. `cut` sets the survival.
        return select(was_done, old, new._replace(survival=old.survival))

    def limit_step(self, memory: PassageMemory, step: Stretch) -> Flag:
        return self.is_crowded(memory, step)

    def is_crowded(self, memory: PassageMemory, step: Stretch) -> Flag:
        """Whether noise that leads away from the barrier could meet another in the step."""
        crowded = Level.of(step, self.fn).is_crowded
        # The survival goes on falling after a passage has been sampled.
        matters = ~memory.passed | (not self.stops and memory.survival > 0)
        return crowded is not False and matters & crowded

    def locate(
        self, memory: PassageMemory, blank: Stretch
    ) -> tuple[Passage, Stop | None]:
        time, part = self.located(memory, blank)
        stop = None if part is None else Stop(time, part, memory.passed)
        return Passage(time, memory.survival), stop

    def located(
        self, memory: PassageMemory, like_this: Stretch
    ) -> tuple[Time, Stretch | None]:
        """The time of the passage, and with `stop` the part of its step up to then."""
        step = memory.step(like_this)
        # Only a path that starts past the barrier, or has not moved, has an empty step.
        empty = step.h == 0
        t1 = jnp.where(empty, step.t0 + step.sde.direction, step.t1)
        level = Level.of(dataclasses.replace(step, t1=t1), self.fn)
        d0, d1 = level.values
        c, leaps = self._fraction(level)
        c = jnp.where(empty | (d0 <= 0), 0, c)
        t = step.t0 + c * (step.t1 - step.t0)
        broken = jnp.isnan(d0) | (~empty & jnp.isnan(d1))
        time = jnp.where(memory.passed, jnp.where(broken, np.nan, t), np.inf)
        if memory.earlier is not None:
            time = jnp.where(memory.earlier != np.inf, memory.earlier, time)
        if not self.stop:
            return time, None
        y, W, wall = _on_barrier(level, c, t, leaps)
        y, W = select(empty, (step.y0, step.W), (y, W))
        return time, dataclasses.replace(step, t1=t, y1=y, W=W, wall=wall)

    def _fraction(self, level: Level) -> tuple[Number, Any]:
        """That of its step at which the passage lies, and whether the step `_leaps`."""
        if level.smooth:
            c = _first_root(level.cubic)
        else:
            c = jnp.clip(safe_divide(level.cubic.d0, -level.cubic.r), 0, 1)
        leaps = _leaps(level)
        if level.driven:
            bridge = *level.deviations, level.rises, level.exponential_draw
            c = jnp.where(level.bridge.moves, _bridge_passage(*bridge, leaps), c)
        return c, leaps

    def cut(self, memory: Passage, stop: Stop) -> Passage:
        mine, end = (clock_order(t, stop.part.sde) for t in (memory.time, stop.time))
        time = jnp.where(mine <= end, memory.time, np.inf)
        return Passage(time, like(time == np.inf, time))

    def finish(self, memory: Passage, saved: Saved) -> Passage:
        return memory

    def with_warnings(self, result: Passage, sde: AbstractSDE) -> Passage:
        if (noise := influence(self.fn, sde)) == "none":
            return result
        if noise == "indirect":
            return warning_in_derivatives(result, NO_NOISE)
        time, survival = jax.tree.leaves(result)
        return Passage(warning_in_derivatives(time, TIME, eager=is_staging()), survival)


class _UndatedPassage(FirstPassage):
    def _fraction(self, level: Level) -> tuple[Number, Any]:
        return jnp.zeros_like(level.step.h), False


def undated(stage: AbstractStage) -> AbstractStage:
    """The stage for a run that never stops, and reads no passage's time but for a NaN.

    Finding the time inside a step costs more than a few steps do.
    """
    return _UndatedPassage(stage.fn) if type(stage) is FirstPassage else stage


@jax.jit
def _first_root(cubic: Cubic) -> Number:
    """By bisection, and a step of Newton's method that carries the derivative."""
    fixed = jax.lax.stop_gradient(cubic)
    trough = fixed.trough()
    end = jnp.where(fixed(trough) <= 0, trough, 1)

    def halve(_: Any, bracket: tuple[Number, Number]) -> tuple[Number, Number]:
        c, width = bracket[0], bracket[1] / 2
        return jnp.where(fixed(c - width) <= 0, c - width, c), width

    c, width = jax.lax.fori_loop(0, 16, halve, (end, end))
    slope = fixed.r + c * (2 * fixed.b + 3 * c * fixed.a)
    falls = (slope < 0) & (jnp.abs(fixed(c)) <= -2 * width * slope)
    return jnp.clip(
        c - jnp.where(falls, cubic(c), 0) / jnp.where(falls, slope, 1), 0, 1
    )


def _leaps(level: Level) -> Bool[Array, ""] | bool:
    """Whether the ends lie on either side of a target's middle, so a passage is sure."""
    if not level.bends:
        return False
    return level.opposed & line_minimum(level.d, *level.step.ends).touches


@jax.jit  # One trace serves every barrier of a run.
def _bridge_passage(
    low: Number, high: Number, rises: Any, draw: Number, leaps: Any
) -> Number:
    """The fraction c of the step at which a bridge that reaches the barrier first does.

    With A and B the distances of its ends in standard deviations, x = c/(1 − c) is an
    inverse Gaussian, and α = B √x − A/√x has a law that depends on A B alone. Given a
    passage, the uniform behind the minimum is uniform below the passage's probability.
    So it serves again, and a nearer barrier is always reached first.
    """
    exponent = jnp.where(leaps, 0, 2 * jnp.maximum(low, 0) * high) - draw
    quantile = jnp.clip(jnp.exp(jnp.minimum(exponent, 0)), 1e-10, 1 - 1e-6)
    ends = jnp.minimum(jnp.abs(low), 1e6), jnp.minimum(high, 1e6)
    A, B = select(rises, ends, ends[::-1])
    alpha = _inverse_gaussian_score(quantile, A * B)
    # √x solves a quadratic. Each form of its root is free of cancellation on one side.
    total = safe_sqrt(alpha * alpha + 4 * A * B) + jnp.abs(alpha)
    above, below = select(alpha > 0, (total, 2 * B), (2 * A, total))
    return safe_divide(above * above, above * above + below * below)


def _inverse_gaussian_score(quantile: Number, k: Number) -> Number:
    """Solve Φ(α) + exp(2k) Φ(−β) = quantile with β² = α² + 4k, by Newton on its log."""
    normal_cdf = lambda x: jax.lax.erfc(-x * 0.5**0.5) / 2

    def improved(alpha: Number, quantile: Number, k: Number) -> Number:
        beta = jnp.sqrt(alpha * alpha + 4 * k + 1e-12)
        density = jnp.exp(-alpha * alpha / 2) / math.sqrt(2 * math.pi)
        near = jnp.minimum(beta, 8)
        mills = normal_cdf(-near) * jnp.exp(near * near / 2) * math.sqrt(2 * math.pi)
        mills = jnp.where(beta < 8, mills, beta / (1 + beta * beta))
        below = normal_cdf(alpha) + density * mills
        slope = jnp.maximum(density * (1 - alpha / beta), 1e-20)
        return jnp.clip(alpha - jnp.log(below / quantile) * below / slope, -7, 6)

    # The uniform has no more digits than float32, which finds the root far faster.
    rough = [jax.lax.stop_gradient(x).astype(np.float32) for x in (quantile, k)]
    first = math.sqrt(2) * jax.lax.erf_inv(jnp.maximum(rough[0], 1e-6) - 1)
    alpha = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: improved(x, *rough), first)
    return improved(like(alpha, k), quantile, k)


def _on_barrier(
    level: Level, c: Number, t: Time, leaps: Any
) -> tuple[Y, PyTree[Array], Any]:
    """The state at the passage, the noise up to it, and the `Stretch.wall` there."""
    step, d, wall = level.step, level.d, None
    if step.jumps:
        t = jnp.clip(t, *jnp.sort(jnp.stack([end[0] for end in step.ends])))
    y = combine((1 - c, step.y0), (c, step.y1))
    normals, halves, _ = level.between
    if halves is not None:
        normals = level.between.either((normals + halves[1]) * 0.5**0.5, normals)
    normals, spread = like(normals, c), safe_sqrt(c * (1 - c) * step.h)
    push = step.diffusion(t, y)
    if step.sde.size > 1:  # Coordinates with no noise of their own follow a cubic.
        dt = step.t1 - step.t0
        rates = [combine((dt, step.drift(*end))) for end in step.ends]
        smooth = lambda x, kick, *ends: jnp.where(
            kick == 0, Cubic.hermite(*ends)(like(c, x)), x
        )
        kicks = push(step.as_noise(normals))
        y = jax.tree.map(smooth, y, kicks, step.y0, step.y1, *rates)
    w, normal = spread * normals, jnp.zeros_like(normals)
    if level.driven:
        # Along the barrier the bridge is free. Across it, it is wherever the barrier is.
        normal = jnp.where(level.bridge.moves, level.bridge.normal, 0)
        # A step that leaps over a target meets it on the side from which it came.
        back = jnp.where(leaps, c, 0) * flatten(step.W)
        w = w - normal * jnp.sum(normal * (w + back))
    y = add(y, push(step.as_noise(w)))
    if level.driven:
        s, wall, move = heading(step, d, t, y)
        moves = level.bridge.moves & (s > 0)
        wall, move = select(moves, (wall, move), (0 * normal, combine((0, y))))

        def improved(_: Any, a: Number) -> Number:
            along = lambda a: d(t, combine((1, y), (a, move)))
            value, slope = jax.jvp(along, (a,), (jnp.ones_like(a),))
            works = (slope > 0) & jnp.isfinite(value)
            shift = jnp.where(works, value, 0) / jnp.where(works, slope, 1)
            return a - jnp.clip(shift, -level.reach, level.reach)

        a = jax.lax.fori_loop(0, 2 * _NEWTON_STEPS, improved, jnp.zeros_like(c))
        y, w = combine((1, y), (a, move)), w + a * wall
    return _not_short(d, t, y), combine((c, step.W), (1, step.as_noise(w))), wall


def _not_short(d: Any, t: Time, y: Y) -> Y:
    """y, moved over the barrier if rounding has left it just before."""
    value, slope = jax.value_and_grad(lambda y: d(t, y))(y)
    # In units of the steepest slope, whose square might not be a float.
    unit = jnp.abs(flatten(slope)).max()
    value, slope = jax.tree.map(lambda x: x / like(unit, x), (value, slope))
    leaves = jax.tree.leaves(slope)
    square = sum(jnp.sum(jnp.abs(x) ** 2) for x in leaves)
    scale = sum(
        jnp.sum(jnp.abs(g * x)) for g, x in zip(leaves, jax.tree.leaves(y), strict=True)
    )
    excess = value + 2 * float(np.finfo(value.dtype).eps) * scale
    short = (value > 0) & (square > 0) & jnp.isfinite(excess + square)
    back = combine((-excess / square, jax.tree.map(jnp.conj, slope)))
    back = jax.tree.map(lambda x: jnp.where(short, x, 0), back)
    return add(y, jax.lax.stop_gradient(back))
