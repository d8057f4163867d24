"""Scrambled Sobol points for the fixed-step loop."""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics import select, sign
from ..signature import Increment, SwingLevyArea, increment_of, join, pieces_of
from ._batch import Points, SobolNoise
from ._cell import CellNoise
from ._sources import AbstractSource, Between, Index, Interval, Time
from ._views import OneStep

Normals = Float[Array, "fields noises ..."]


class SobolSource(AbstractSource):
    """The points are laid on a tree over the first `steps` intervals between `times`.

    Attributes:
        samples_between: The stages take Sobol coordinates too.
        halves: The solver samples the halves of its step, or the step before it too.
        alone: There is one point, and what is drawn has no axis over the paths.
    """

    noise: CellNoise
    points: Points
    times: Float[Array, " times"]
    steps: Index | int
    samples_between: bool = eqx.field(static=True)
    halves: bool = eqx.field(static=True)
    alone: bool = eqx.field(static=True)

    @property
    def tree(self) -> SobolNoise:
        times, parts = self.times, 1 + self.halves
        halved = lambda k: (times[k >> 1] + times[(k + 1) >> 1]) / 2
        time = halved if self.halves else lambda k: times[k]
        grid: Any = parts * self.steps, time, parts * (len(times) - 1)
        return SobolNoise(
            self.noise, self.points, *grid, extras=int(self.samples_between)
        )

    def start(self) -> Any:
        if not self.halves:
            return self.tree.start()
        normals = self._own(jnp.zeros((2, *self.tree.shape), jnp.float32))
        return self.tree.start(), _Halves(normals, self.times[0])

    def draw(self, state: Any, step: Interval) -> tuple[Any, Any]:
        k, t0, t1, _ = step
        if not self.halves:
            normals, state = self.tree.normals(state, k)
            return self._own(normals), state
        half: Any = lambda walk, j: self.tree.normals(walk, 2 * k + j)[::-1]
        walk, normals = jax.lax.scan(half, state[0], jnp.arange(2, dtype=k.dtype))
        last, normals = state[1], self._own(normals)
        drawn = _Halves(jnp.concatenate([last.normals, normals]), last.earlier)
        return drawn, (walk, select(t1 > t0, _Halves(normals, t0), last))

    def path(self, drawn: Any, t0: Time, t1: Time) -> diffrax.AbstractBrownianPath:
        if not self.halves:
            return OneStep(t0, t1, self._increment(drawn, t1 - t0))
        times = drawn.earlier, (drawn.earlier + t0) / 2, t0, (t0 + t1) / 2, t1
        pairs = enumerate(drawn.normals)
        pieces = [self._increment(z, times[i + 1] - times[i]) for i, z in pairs]
        return _Pieces(times, pieces)  # pyright: ignore[reportCallIssue]

    def between(self, drawn: Any, step: Interval) -> Between | None:
        normals = drawn.normals[-1] if self.halves else drawn
        return Between(normals[-1]) if self.samples_between else None

    def _own(self, normals: Array) -> Array:
        return normals[..., 0] if self.alone else normals

    def _increment(self, normals: Normals, h: Time) -> Increment:
        return self.noise.of_normals(list(normals[: self.noise.fields]), h)


class _Halves(NamedTuple):
    """The normals of the halves of the last step and of this one, and that one's start."""

    normals: Float[Array, "4 fields noises ..."]
    earlier: Time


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
