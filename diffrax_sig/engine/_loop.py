"""The one fixed-step loop. Its callers differ in steps, noise and what they keep."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from ..backend import Lanes, Turn, path_loop, with_row
from ..brownian import AbstractSource, Interval
from ._carry import Carry
from ._scan import checkpointed_scan
from ._stepper import Stepper

Time = Float[Array, ""]
Index = Int[Array, ""]

# What reverse mode may keep of a batch's steps before it recomputes them in blocks.
_MOST_BYTES_KEPT = 2**23


class Tape(NamedTuple):
    """Keeps a part of the carry over time. Rows start as the first carry's.

    Attributes:
        rows: How many there are.
        row: The one that step k overwrites. It never falls as k rises.
        part: Picks fields of the carry, or paths, and does no arithmetic.
    """

    rows: int
    row: Callable[[Index], Index]
    part: Callable[[Carry], PyTree]


class Position(NamedTuple):
    """All that the loop hands from one step to the next, in the back end's layout."""

    carry: Any
    source: Any
    tapes: list[PyTree[Array]]


@dataclasses.dataclass(frozen=True)
class Loop:
    """The steps of one path, or of a batch side by side.

    Attributes:
        stepper: What all paths share.
        interval: Gives step k.
        own: The leaves of `stepper` that differ by path, as from `equinox.partition`.
        empty_steps: Some steps may have length zero, and are then passed over.
        most_steps: A bound on the steps of a call whose own bounds are traced.
    """

    stepper: Stepper
    interval: Callable[[Index], Interval]
    source: AbstractSource
    lanes: Lanes
    own: Any = None
    tapes: Sequence[Tape] = ()
    empty_steps: bool = False
    most_steps: int | None = None

    def run(self, steps: int | Index) -> tuple[Carry, list[PyTree[Array]], Any]:
        """The last carry, the tapes' rows, and the last state of the source."""
        step, position = self.start()
        carry, source, tapes = self.advance(step, position, 0, steps)
        return step.arrays(carry), self.lanes.by_path(tapes), source

    def start(self) -> tuple[Any, Position]:
        """The step of a carry, laid out for the lanes, and the position before step 0."""

        def begin(own: Any, drawn: Any, t0: Time, t1: Time) -> Carry:
            path, between = self._noise(drawn, t0, t1)
            # Only its shape counts. Reading it would keep the source's buffers as they are.
            between = jax.tree.map(jnp.zeros_like, between)
            return self.stepper.with_own(own).start(t0, t1, path, between)

        def move(carry: Carry, own: Any, drawn: Any, t0: Time, t1: Time) -> Carry:
            return self.stepper.with_own(own).advance(
                carry, t0, t1, *self._noise(drawn, t0, t1)
            )

        k, state = jnp.int32(0), self.source.start()
        if self.empty_steps:
            is_empty = lambda k: jnp.equal(
                *jax.lax.stop_gradient(self.interval(k)[1:3])
            )
            k = jax.lax.while_loop(is_empty, lambda k: k + 1, k)
        first = self.interval(k)
        drawn = self._draw(state, first)[0]
        step, carry = self.lanes.step(move, begin, self.own, drawn, first.t0, first.t1)
        rows = [
            self.lanes.repeated(x.part(step.spread(carry)), x.rows) for x in self.tapes
        ]
        return step, Position(carry, state, rows)

    def advance(
        self, step: Any, position: Position, k0: int | Index, k1: int | Index
    ) -> Position:
        """From before step k0 to before step k1.

        Traced bounds compile once for all. For a batch they allow reverse mode only with
        `most_steps`.
        """
        if self.lanes.count is None:
            return self._advance_alone(step, position, k0, k1)

        def iterate(k: Index, position: Position, write: Any = with_row) -> Position:
            drawn, state = self._draw(position.source, interval := self.interval(k))
            carry = self._moved(step, position.carry, drawn, interval)
            spread, pairs = (
                step.spread(carry),
                zip(position.tapes, self.tapes, strict=True),
            )
            rows = [write(rows, tape.part(spread), tape.row(k)) for rows, tape in pairs]
            return Position(carry, state, rows)

        if self.most_steps is not None:
            return eqxi.while_loop(
                lambda x: x[0] < k1,
                lambda x: (x[0] + 1, iterate(*x)),
                (jnp.int32(k0), position),
                max_steps=self.most_steps,
                kind="bounded",
            )[1]
        if not (isinstance(k0, int) and isinstance(k1, int)):
            return jax.lax.fori_loop(jnp.int32(k0), k1, iterate, position)

        def noting_rows(k: Index, state: tuple[Position, list[Array]]) -> tuple:
            rows = [tape.row(k) for tape in self.tapes]
            are_last = iter(
                (k == k1 - 1) | (tape.row(k + 1) != row)
                for tape, row in zip(self.tapes, rows, strict=True)
            )
            write = lambda *xs: _with_row_once(*xs, next(are_last))
            written = [
                with_row(x, np.True_, row)
                for x, row in zip(state[1], rows, strict=True)
            ]
            return iterate(k, state[0], write), written

        # A gradient keeps the inputs of each step, and recomputes the rest.
        drawn = jax.eval_shape(
            lambda: self._draw(position.source, self.interval(jnp.int32(0)))[0]
        )
        kept = sum(
            x.size * x.dtype.itemsize for x in jax.tree.leaves((position.carry, drawn))
        )
        start = position._replace(tapes=jax.lax.stop_gradient(position.tapes))
        start = start, [jnp.zeros(tape.rows, bool) for tape in self.tapes]
        turn = lambda x, k: (noting_rows(k0 + k, x), None)
        fits = (k1 - k0) * kept <= _MOST_BYTES_KEPT
        (end, written), _ = checkpointed_scan(turn, start, k1 - k0, keeps_all=fits)
        return end._replace(
            tapes=list(map(_where_rows, written, end.tapes, position.tapes))
        )

    def _advance_alone(
        self, step: Any, position: Position, k0: Any, k1: Any
    ) -> Position:
        def prepare(control: tuple) -> tuple:
            k, state = control
            drawn, state = self._draw(state, self.interval(k))
            return (k + 1, state), (k, drawn)

        turn = Turn(
            lambda control: control[0] < k1,
            prepare,
            lambda carry, x: (
                self._moved(step, carry, x[1], self.interval(x[0])),
                None,
            ),
            lambda control, x, _: (
                control,
                None,
                [tape.row(x[0]) for tape in self.tapes],
            ),
        )
        start = (jnp.int32(k0), position.source), position.carry, position.tapes
        control, carry, tapes = path_loop(turn, start, [x.part for x in self.tapes])
        return Position(carry, control[1], tapes)

    def _moved(self, step: Any, carry: Any, drawn: Any, interval: Interval) -> Any:
        _, t0, t1, _ = interval
        move = lambda carry: step(carry, self.own, drawn, t0, t1)
        if self.empty_steps:
            return jax.lax.cond(t1 > t0, move, lambda x: x, carry)
        return move(carry)

    def _draw(self, state: Any, interval: Interval) -> tuple[Any, Any]:
        drawn, state = self.source.draw(state, interval)
        return (drawn, self.source.between(drawn, interval)), state

    def _noise(self, drawn: Any, t0: Time, t1: Time) -> tuple[Any, Any]:
        return self.source.path(drawn[0], t0, t1), drawn[1]


@jax.custom_jvp
def _with_row_once(rows: PyTree, row: PyTree, k: Index, is_last: Array) -> PyTree:
    """`with_row`, for rows that have no derivative until they are written the last time.

    The derivative can then be added. To go back over a write, XLA copies all the rows.
    """
    return with_row(rows, row, k)


@functools.partial(_with_row_once.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple:
    def added(rows: Any, row: Any) -> Any:
        if isinstance(row, SymbolicZero):
            return rows
        if isinstance(rows, SymbolicZero):
            rows = jnp.zeros(rows.shape, row.dtype)
        return rows.at[primals[2]].add(jnp.where(primals[3], row, 0))

    return _with_row_once(*primals), jax.tree.map(added, *tangents[:2])


def _where_rows(flags: Array, first: PyTree[Array], second: PyTree[Array]) -> PyTree:
    choose = lambda a, b: jnp.where(flags.reshape(-1, *[1] * (a.ndim - 1)), a, b)
    return jax.tree.map(choose, first, second)
