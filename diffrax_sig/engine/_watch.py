"""A pytree of observers, run together along one path."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks import describe, describe_shapes, is_traced
from .._numerics import add, like, select
from ..equations import AbstractSDE
from ..observe import (
    AbstractFunctionObserver,
    AbstractObserver,
    At,
    Between,
    FirstPassage,
    Noise,
    Passage,
    Stretch,
    read_observer,
)
from ..tracing import find_jump_times, find_jump_tracers
from ._schedule import for_any_path, ordered_ends, save_times, warn_of_hidden_jumps

Y = PyTree[Array]
Time = Float[Array, ""]
_KINDS = AbstractObserver, FirstPassage, At, Noise


class Seen(NamedTuple):
    """A memory for each observer that has one, and W − W(t0) if `Noise` wants it."""

    memories: tuple[Any, ...]
    W: PyTree[Array] | None


class Watch(eqx.Module):
    """Observers that have been checked against an equation.

    Attributes:
        observers: The leaves of the user's pytree, whose shape is `structure`.
        times: The save times and the fixings, in order. A loop lands on them and saves.
        saves: Where in `times` the save times are.
        fixings: The same for each observer that is an `At`.
        jumps: An observed function may jump in t.
        poles: One divides by something that time may take to zero.
        jumps_in_state: One jumps in y, which its derivatives miss.
        version: Changes with what the observed functions compute.
    """

    observers: tuple[Any, ...]
    times: Float[Array, " times"]
    saves: Int[Array, " saves"]
    fixings: tuple[Int[Array, " fixings"] | None, ...]
    structure: Any = eqx.field(static=True)
    jumps: bool = eqx.field(static=True)
    poles: bool = eqx.field(static=True)
    jumps_in_state: bool = eqx.field(static=True)
    version: int = eqx.field(static=True)

    @staticmethod
    def of(observe: PyTree, sde: AbstractSDE, ts: Float[Array, " saves"]) -> "Watch":
        """`ts` is from `save_times`."""
        is_leaf = lambda x: isinstance(x, _KINDS)
        observers, structure = jax.tree.flatten(observe, is_leaf)
        for x in observers:
            if not is_leaf(x):
                raise TypeError(
                    "observe must be an observer or a pytree of them, but got "
                    f"{describe(x)}; write, say, diffrax_sig.observe.Maximum(fn)."
                )
        readings = [x for x in (read_observer(x, sde) for x in observers) if x]
        wanted = [_fixings(x, sde) if isinstance(x, At) else None for x in observers]
        times, clock = ts, lambda times: sde.direction * times
        xp: Any = jnp if is_traced(ts, wanted) else np
        if more := [x for x in wanted if x is not None]:
            if xp is np:
                more = [np.setdiff1d(np.concatenate(more), ts)]
            times = clock(xp.sort(clock(xp.concatenate([ts, *more]))))
        rows = lambda x: xp.searchsorted(clock(times), clock(x)).astype(np.int32)
        # The fixings are in `times`, where new ones do not recompile.
        bare = lambda x: At(0, x.fn) if isinstance(x, At) else x
        return Watch(
            tuple(map(bare, observers)),
            times,
            rows(ts),
            tuple(jax.tree.map(rows, wanted)),
            structure,
            any(x.jumps_in_time for x in readings),
            any(x.poles_in_time for x in readings),
            any("jump" in x.in_state for x in readings),
            hash(tuple(x.fingerprint for x in readings)),
        )

    def with_jump_times(
        self,
        sde: AbstractSDE,
        breaks: Float[np.ndarray, " breaks"],
        per_path: PyTree = None,
    ) -> Float[np.ndarray, " more"]:
        """The breaks, then the times inside the span at which a function jumps.

        In that order the cuts at the breaks keep their noise.
        """
        if not self.jumps:
            return breaks
        times = for_any_path(self._jump_times, sde, per_path)
        return np.append(breaks, times[~np.isin(times, breaks.astype(times.dtype))])

    def _jump_times(self, sde: AbstractSDE) -> np.ndarray:
        t, span = np.zeros((), sde.time_dtype), sorted([sde.t0, sde.t1])
        value = lambda t, y, parameters: parameters[0](t, y, parameters[1])
        # A fixing reads its function at one time alone.
        calls = [
            (value, t, sde.y0, (x.fn, sde.args))
            for x in self.observers
            if isinstance(x, AbstractFunctionObserver) and not isinstance(x, At)
        ]
        tracers = [x for call in calls for x in find_jump_tracers(*call)]
        warn_of_hidden_jumps(sde, tracers)
        found = [find_jump_times(*call, *span) for call in calls]
        times = np.unique(np.concatenate([np.empty(0), *found]).astype(t.dtype))
        low, high = ordered_ends(sde)
        return times[(low < times) & (times < high)]

    @property
    def samples_between(self) -> bool:
        """Whether a step needs a `Between`."""
        return any(getattr(x, "samples_between", False) for x in self.observers)

    @property
    def stops(self) -> bool:
        return any(map(_stops, self.observers))

    def stopped(self, seen: Seen) -> Bool[Array, ""]:
        pairs = zip(self.observers, seen.memories, strict=True)
        return functools.reduce(operator.or_, [m.passed for x, m in pairs if _stops(x)])

    def stretch(
        self,
        sde: AbstractSDE,
        ends: tuple[Time, Time, Y, Y],
        increment: Any,
        between: Between | None,
    ) -> Stretch:
        """A step whose times are on the solver's clock."""
        t0, t1, y0, y1 = ends
        noise = (getattr(increment, name, None) for name in "WHK")
        fields: Any = (
            sde.direction * t0,
            sde.direction * t1,
            y0,
            y1,
            *noise,
            sde,
            between,
        )
        jumps = self.jumps or sde.jumps_in_time
        poles = self.poles or sde.poles_in_time
        return Stretch(*fields, jumps=jumps, poles=poles, version=self.version)

    def start(self, first: Stretch) -> Seen:
        """What is seen before the first step, of which only t0 and y0 count."""
        zeros = jax.tree.map(jnp.zeros_like, first.W)
        empty = dataclasses.replace(first, t1=first.t0, y1=first.y0, W=zeros)

        def memory(x: Any) -> Any:
            if isinstance(x, FirstPassage):
                return x.start(empty)
            if isinstance(x, AbstractObserver):
                start = x.start(first.t0, first.y0, first.args)
                return jax.tree.map(lambda x: _as_array(x, first.t0), start)
            return None

        wanted = any(isinstance(x, Noise) for x in self.observers)
        return Seen(tuple(map(memory, self.observers)), zeros if wanted else None)

    def update(self, seen: Seen, step: Stretch) -> Seen:
        """The step in which a path stops is left to `finish`, except by the passages."""
        after = Seen(
            tuple(
                map(functools.partial(_updated, step), self.observers, seen.memories)
            ),
            None if seen.W is None else add(seen.W, step.W),
        )
        if not self.stops:
            return after
        earlier, now = self.stopped(seen), self.stopped(after)

        def held(x: Any, old: Any, new: Any) -> Any:
            if isinstance(x, FirstPassage):
                return select(earlier, old, new._replace(survival=old.survival))
            return select(now, old, new)

        memories = map(held, self.observers, seen.memories, after.memories)
        return Seen(tuple(memories), select(now, seen.W, after.W))

    def finish(
        self, sde: AbstractSDE, seen: Seen, ys: Y, Ws: PyTree[Array] | None
    ) -> tuple[Y, PyTree[Array]]:
        """The states at the save times and what was observed, from those at `times`."""
        blank = self.stretch(
            sde, (self.times[0], self.times[0], None, None), None, None
        )
        memories = list(seen.memories)
        passages = {
            k: x.located(memories[k], blank)
            for k, x in enumerate(self.observers)
            if isinstance(x, FirstPassage)
        }
        times = {k: time for k, (time, _) in passages.items()}
        if self.stops:
            # On the solver's clock, with no passage last and NaN first.
            order = lambda t: jnp.where(
                jnp.isfinite(t), sde.direction * t, jnp.where(t > 0, t, -np.inf)
            )
            stoppers = [(t, part) for t, part in passages.values() if part is not None]
            (end, last), stopped = _earliest(order, stoppers), self.stopped(seen)
            times = {
                k: jnp.where(order(t) <= order(end), t, np.inf)
                for k, t in times.items()
            }
            # Its area is unknown, and has mean zero.
            zeros = jax.tree.map(jnp.zeros_like, last.W)
            moved = stopped & (last.h > 0)
            t1 = jnp.where(moved, last.t1, last.t0 + sde.direction)
            part = dataclasses.replace(last, t1=t1, H=zeros, K=zeros)
            for k, x in enumerate(self.observers):
                if isinstance(x, AbstractObserver):
                    after = _updated(part, x, memories[k])
                    memories[k] = select(moved, after, memories[k])
            later = stopped & (sde.direction * (self.times - last.t0) > 0)
            ys = _overwritten(later, ys, last.y1)
            Ws = None if Ws is None else _overwritten(later, Ws, add(seen.W, last.W))
        take = lambda tree, rows: jax.tree.map(lambda x: x[rows], tree)

        def result(k: int, x: Any) -> Any:
            if isinstance(x, FirstPassage):
                never = like(times[k] == np.inf, times[k])
                return Passage(times[k], never if self.stops else memories[k].survival)
            if isinstance(x, At):
                rows = self.fixings[k]
                return x.values(take(self.times, rows), take(ys, rows), sde.args)
            return (
                take(Ws, self.saves) if isinstance(x, Noise) else x.result(memories[k])
            )

        results = [result(*pair) for pair in enumerate(self.observers)]
        return take(ys, self.saves), self.structure.unflatten(results)


def _stops(observer: Any) -> bool:
    return isinstance(observer, FirstPassage) and observer.stop


def _fixings(observer: At, sde: AbstractSDE) -> Float[Array, " fixings"]:
    try:
        return save_times(sde, () if observer.ts is None else observer.ts)
    except ValueError as error:
        raise ValueError(f"At's {error}") from None


def _as_array(x: Any, t: Time) -> Array:
    """A Python float takes the state's precision."""
    weak = jax.typeof(x).weak_type and jnp.issubdtype(jnp.result_type(x), jnp.floating)
    return jnp.asarray(x, t.dtype if weak else jnp.result_type(x))


def _updated(step: Stretch, observer: Any, memory: Any) -> Any:
    if not isinstance(observer, AbstractObserver | FirstPassage):
        return None
    after, name = observer.update(memory, step), type(observer).__name__
    if describe_shapes(after) != describe_shapes(memory):
        raise ValueError(
            f"{name}.update must return the shape that start does, "
            f"{describe_shapes(memory)}, but returned {describe_shapes(after)}."
        )

    def cast(new: Any, old: Array) -> Array:
        if not np.can_cast(jnp.result_type(new), old.dtype, "same_kind"):
            raise TypeError(
                f"{name}.update returned {jnp.result_type(new)} where start returned "
                f"{old.dtype}; have start return that type too, as in 0.0 for 0."
            )
        return like(new, old)

    return jax.tree.map(cast, after, memory)


def _earliest(order: Any, passages: list[tuple[Time, Stretch]]) -> tuple[Time, Stretch]:
    """Of passages that stop the path. They all lie in one step."""
    (end, last), names = passages[0], ("t1", "y1", "W", "wall")
    for time, part in passages[1:]:
        walls = [x.wall for x in (part, last) if x.wall is not None]
        fields = lambda x, walls=walls: (
            *(x.t1, x.y1, x.W),
            0 * walls[0] if walls and x.wall is None else x.wall,
        )
        first = order(time) < order(end)
        end, chosen = select(first, (time, fields(part)), (end, fields(last)))
        last = dataclasses.replace(last, **dict(zip(names, chosen, strict=True)))
    return end, last


def _overwritten(rows: Bool[Array, " times"], table: PyTree, value: PyTree) -> PyTree:
    fill = lambda xs, x: jnp.where(rows.reshape(-1, *[1] * x.ndim), x[None], xs)
    return jax.tree.map(fill, table, value)
