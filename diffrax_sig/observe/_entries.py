"""Many functions of a path over one step, at a cost that is linear in their number.

A gradient for each entry would make it quadratic. Where there are few noises, or each
entry has one of its own, a few derivatives along the noise serve all the entries at once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from .._numerics import add, safe_divide, safe_sqrt, sign
from ..signature import flatten
from ..tracing import depends_on, sparsity
from ._level import Level, kinds
from ._line_search import LineMinimum, line_minimum
from ._scale import Distance, Heading, Scale
from ._stretch import Noises, Stretch, Time, Y


def by_entry(
    step: Stretch,
    values: Distance,
    count: int,
    read: Callable[[Level], Any],
    form: tuple[bool, ...] | None = None,
) -> Any:
    """What is read from a `Level`, for each entry of a vector. `form` is from `kinds`."""
    form = form or kinds(step, values)
    if count == 1:
        level = Level.over(step, lambda t, y: values(t, y)[0], form)
        return jax.tree.map(lambda x: x[None], read(level))
    if step.reflection is None and (level := _together(step, values, count, form)):
        return read(level)
    one = lambda k: read(Level.over(step, entry_of(values, count, k), form))
    return jax.vmap(one)(jnp.arange(count))


def entry_of(values: Distance, count: int, k: Int[Array, ""]) -> Distance:
    """Entry k of the vector, where k may be traced."""
    chosen = jnp.arange(count, dtype=k.dtype) == k
    return lambda t, y: jnp.where(chosen, values(t, y), 0).sum()


def _together(step: Stretch, values: Distance, count: int, form: Any) -> Level | None:
    (t, y), w, (driven, smooth, varies, bends) = step.ends[0], flatten(step.W), form
    if not driven:
        return Level(step, values, *form)

    def moved(w: Noises) -> Array:
        """It reads every noise that the derivatives in a `Scale` do."""
        x = y
        for _ in range(3 if varies else 1):
            x = add(y, step.diffusion(t, x)(step.as_noise(w)))
        return values(t, x)

    noises, coordinates = only_reads(moved, w), None
    if bends:  # Each entry searches a line, so it needs a coordinate of its own.
        is_real = not any(map(jnp.iscomplexobj, jax.tree.leaves(y)))
        if noises is None or not is_real or depends_on(lambda t: values(t, y), t):
            return None
        flat, unravel = ravel_pytree(y)
        coordinates = only_reads(lambda x: values(t, unravel(x)), flat)
        if coordinates is None or len(np.unique(coordinates)) < count:
            return None
    if noises is None and w.size ** (3 if varies else 1) > count:
        return None
    return _Entries(step, values, driven, smooth, varies, bends, noises, coordinates)


def only_reads(function: Callable[[Array], Array], x: Array) -> np.ndarray | None:
    """For each entry of the result the one of x that it reads, if none reads more."""
    pattern = sparsity(function, x)
    if pattern is None or (pattern.sum(axis=1) > 1).any():
        return None
    return pattern @ np.arange(x.size, dtype=np.int32)


@dataclasses.dataclass(frozen=True, eq=False)
class _Entries(Level):
    """A `Level` of a vector. Its normals have an axis over directions, then the entries.

    Attributes:
        noises: The one that drives each entry, so that all noises make one direction.
            With None, each noise is a direction.
        coordinates: If it bends, the one of the flat state that each entry reads.
    """

    noises: Int[np.ndarray, " entries"] | None
    coordinates: Int[np.ndarray, " entries"] | None

    @functools.cached_property
    def measured(self) -> list[tuple[Heading, Scale]]:
        def measure(t: Time, y: Y) -> tuple[Heading, Scale]:
            found = (at := functools.partial(self._heading, t))(y)
            fixed = Scale(found.s, None, None)
            return found, Scale.at(at, _along, y) if self.varies else fixed

        return [measure(*end) for end in self.step.ends]

    def _heading(self, t: Time, y: Y, *, signed: bool = False) -> Heading:
        """`move` has that of each direction, whatever the normal."""
        step, w = self.step, flatten(self.step.W)
        directions = np.eye(w.size) if self.noises is None else np.ones((1, w.size))
        push = step.diffusion(t, y)
        moves = jax.vmap(lambda w: push(step.as_noise(w)))(directions.astype(w.dtype))
        b = _slopes(lambda y: self.d(t, y), y, moves)[1]
        if len(b) == 1:
            normal = jnp.ones_like(b) if signed else sign(b)
            return Heading(normal[0] * b[0], normal, moves)
        s = safe_sqrt(jnp.sum(b * b, 0))
        return Heading(s, b * safe_divide(1, s)[None], moves)

    def of_entries(self, noises: Noises) -> Array:
        return (
            noises[:, None] if self.noises is None else _at(noises, self.noises)[None]
        )

    @property
    def leaps(self) -> Any:
        return (
            self.bends
            and self.opposed & self.search(jnp.zeros_like(self.lower)).touches
        )

    def search(self, way: Array) -> LineMinimum:
        (t, y), where = self.step.ends[0], self.coordinates
        assert where is not None
        flat, unravel = ravel_pytree(y)
        own = lambda tree: _at(ravel_pytree(tree)[0], where)
        ends = [(jnp.zeros_like(way), own(y)) for _, y in self.step.ends]
        moves = [x.normal[0] * own(x.move) for x in self.headings]
        # The entry that each coordinate takes its value from, if any.
        source = np.full(flat.size, -1, np.int32)
        source[where] = np.arange(len(where))

        def d(_: Any, z: Array) -> Array:
            return self.d(t, unravel(jnp.where(source < 0, flat, _at(z, source))))

        return line_minimum(d, *self.line(ends, moves, way))


def _along(function: Callable[[Y], Any], y: Y, heading: Heading) -> Any:
    value, slopes = _slopes(function, y, heading.move)
    return value, jax.tree.map(lambda x: jnp.sum(heading.normal * x, 0), slopes)


def _slopes(function: Callable[[Y], Any], y: Y, moves: Y) -> Any:
    along = lambda move: jax.jvp(function, (y,), (move,))
    return jax.vmap(along, out_axes=(None, 0))(moves)


def _at(x: Array, places: np.ndarray) -> Array:
    """x[places], as a slice if they are in a row, which XLA vectorises."""
    first, count = int(places[0]), len(places)
    if first >= 0 and np.array_equal(places, first + np.arange(count)):
        return x[first : first + count]
    return x[places]
