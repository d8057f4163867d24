"""Scrambled Sobol points for the fixed-step loop."""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics import select, sign
from ..baselines import OBABO
from ..brownian import CellNoise, OneStep, Points, SobolNoise
from ..observe import Between
from ..signature import Increment, SwingLevyArea, increment_of, join, pieces_of
from ..stepping import name_of, traits_of
from ._feeds import AbstractScheduledFeed, Index, Time
from ._schedule import Schedule

Normals = Float[Array, "fields noises ..."]


class SobolFeed(AbstractScheduledFeed):
    """The points are laid on a tree over the first `steps` of the schedule.

    With `samples_between`, observers take Sobol coordinates too.
    """

    schedule: Schedule
    noise: CellNoise
    points: Points
    steps: Index | int
    samples_between: bool = eqx.field(static=True, default=False)

    @property
    def _source(self) -> SobolNoise:
        times = jnp.append(self.schedule.starts, self.schedule.ends[-1])
        return self._tree(self.steps, lambda k: times[k], len(times) - 1)

    def _tree(self, *grid: Any) -> SobolNoise:
        return SobolNoise(
            self.noise, self.points, *grid, extras=int(self.samples_between)
        )

    def start(self) -> Any:
        return self._source.start()

    def draw(self, state: Any, k: Index, t0: Time, t1: Time) -> tuple[Any, Any]:
        return self._source.normals(state, k)

    def path(self, drawn: Any, t0: Time, t1: Time) -> diffrax.AbstractBrownianPath:
        return OneStep(t0, t1, self._increment(drawn, t1 - t0))

    def between(self, k: Index, drawn: Any) -> Between | None:
        return Between(drawn[-1]) if self.samples_between else None

    def _increment(self, normals: Normals, h: Time) -> Increment:
        return self.noise.of_normals(list(normals[: self.noise.fields]), h)


class _Halves(NamedTuple):
    """The normals of the halves of the last step and of this one, and that one's start."""

    normals: Float[Array, "4 fields noises ..."]
    earlier: Time


class HalvedSobolFeed(SobolFeed):
    """For a solver that samples the halves of its step, or the step before it too."""

    @property
    def _source(self) -> SobolNoise:
        times = jnp.append(self.schedule.starts, self.schedule.ends[-1])
        time = lambda k: (times[k >> 1] + times[(k + 1) >> 1]) / 2
        return self._tree(2 * self.steps, time, 2 * len(times) - 2)

    def start(self) -> Any:
        normals = jnp.zeros((2, *self._source.shape), jnp.float32)
        return self._source.start(), _Halves(
            normals, jnp.asarray(self.schedule.starts)[0]
        )

    def draw(self, state: Any, k: Index, t0: Time, t1: Time) -> tuple[Any, Any]:
        half: Any = lambda walk, j: self._source.normals(walk, 2 * k + j)[::-1]
        walk, normals = jax.lax.scan(half, state[0], jnp.arange(2, dtype=k.dtype))
        last = state[1]
        drawn = _Halves(jnp.concatenate([last.normals, normals]), last.earlier)
        return drawn, (walk, select(t1 > t0, _Halves(normals, t0), last))

    def path(self, drawn: Any, t0: Time, t1: Time) -> diffrax.AbstractBrownianPath:
        times = drawn.earlier, (drawn.earlier + t0) / 2, t0, (t0 + t1) / 2, t1
        pairs = enumerate(drawn.normals)
        pieces = [self._increment(z, times[i + 1] - times[i]) for i, z in pairs]
        return _Pieces(times, pieces)  # pyright: ignore[reportCallIssue]

    def between(self, k: Index, drawn: Any) -> Between | None:
        return super().between(k, drawn.normals[-1])


def sobol_feed_for(solver: diffrax.AbstractSolver) -> type[SobolFeed]:
    """Points are laid out in advance, so the times that a solver asks for must be known."""
    if not traits_of(solver).inner_times:
        return SobolFeed
    if isinstance(solver, diffrax.HalfSolver):
        reads_halves = not traits_of(solver.solver).inner_times
    else:
        reads_halves = isinstance(solver, OBABO | diffrax.LeapfrogMidpoint)
    if not reads_halves:
        raise ValueError(
            "quasi=True draws noise for whole steps and their halves, but "
            f"{name_of(solver)} may ask for other intervals; pass quasi=False."
        )
    return HalvedSobolFeed


class _Pieces(diffrax.AbstractBrownianPath):
    """Answers for any run of a few consecutive increments."""

    times: tuple[Time, ...]
    pieces: list[Any]

    @property
    def t0(self) -> Time:
        return self.times[0]

    @property
    def t1(self) -> Time:
        return self.times[-1]

    @property
    def levy_area(self) -> type[Increment]:
        return type(self.pieces[0])

    def evaluate(
        self,
        t0: ArrayLike,
        t1: ArrayLike | None = None,
        left: bool = True,
        use_levy: bool = False,
    ) -> Any:
        del left
        t0, t1 = (self.t0, t0) if t1 is None else (t0, t1)
        middles = [
            (a + b) / 2 for a, b in zip(self.times, self.times[1:], strict=False)
        ]
        asked = [(t0 < t) & (t < t1) for t in middles]
        zero = jax.tree.map(jnp.zeros_like, self.pieces[0])
        pieces = [select(*pair, zero) for pair in zip(asked, self.pieces, strict=True)]
        whole = functools.reduce(join, pieces)
        if self.levy_area is SwingLevyArea:
            first, second = pieces[-2:]
            both = jax.tree.map(lambda a, b: sign(a - b), first.H, second.H)
            one = jax.tree.map(jnp.add, first.swing, second.swing)
            swing = select(asked[-2] & asked[-1], both, one)
            whole = increment_of(pieces_of(whole), whole.W, swing=swing)
        return whole if use_levy else whole.W
