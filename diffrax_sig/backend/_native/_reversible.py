"""Reverse mode for a `path_loop`, whose length need not be known.

JAX cannot go back through a while loop, and would keep far more of a scan than is needed.
Here a step leaves its start and its noise on a tape, and the rest is worked out again. A
path too long for the tape is taken a stretch at a time, from O(√steps) checkpoints.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int, PyTree

from ...tracing import rewritten
from .._markers import block_max, in_memory, in_registers, unwritten
from .._path_loop import Entry, PathLoop, State, Turn
from .._scalars import Unfit
from .._xla import with_row

Count = Int[Array, ""]

# For each lane. A longer tape would leave the cache, which is slower than repeating steps.
_TAPE_BYTES = 2**15


def reversible(program: Any, most_steps: int) -> Any:
    """The jaxpr with loops that have reverse mode in place of forward mode."""

    def rewrite(equation: Any) -> Any:
        if equation.primitive.name != "path_loop":
            return None
        rules = _Reverse(equation.params["loop"], most_steps)
        run = jax.custom_vjp(rules.loop.run)
        run.defvjp(rules.forward, rules.backward, symbolic_zeros=True)
        (call,) = jax.make_jaxpr(jax.jit(run))(*(x.aval for x in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return rewritten(program, rewrite)


class _Recorded(NamedTuple):
    """The last stretch, in `used` rows of the tape, and the start of each stretch."""

    tape: Entry
    used: Count
    checkpoints: Any = None
    stretches: Any = None


class _Cotangents(NamedTuple):
    """Of what `Turn.move` closes over, the carry and the saved rows. None is zero."""

    shared: Any
    carry: list[Any]
    saved: list[list[Any]]


@dataclasses.dataclass(frozen=True)
class _Reverse:
    loop: PathLoop
    most_steps: int

    def forward(self, *inputs: Any) -> tuple[list[Array], Any]:
        moving, flags = self.loop.layout.unflatten(x.perturbed for x in inputs)
        if any(jax.tree.leaves((moving._replace(move=None), flags.control))):
            raise Unfit("a derivative in the times of the steps")
        turn, state = self.loop.layout.unflatten(x.value for x in inputs)
        entry = jax.eval_shape(self.loop.iterate, turn, state)[1]
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(entry))
        rows = max(_TAPE_BYTES // size, math.isqrt(self.most_steps))

        def stretch(x: tuple[State, _Recorded]) -> tuple[State, _Recorded]:
            state, (tape, _, checkpoints, count) = x
            # It is read now, before the steps change any buffer of it in place.
            start = in_registers(state._replace(saved=[]))
            checkpoints = with_row(checkpoints, start, count)
            state, tape, used = self._record(turn, state, tape, rows)
            return state, _Recorded(tape, used, checkpoints, count + 1)

        if self.most_steps <= rows:
            state, tape, used = self._record(turn, state, unwritten(entry, rows), rows)
            recorded = _Recorded(tape, used)
        else:
            room = unwritten(state._replace(saved=[]), -(-self.most_steps // rows))
            start = _Recorded(unwritten(entry, rows), jnp.int32(0), room, jnp.int32(0))
            goes_on = lambda x: turn.goes_on(x[0].control)
            state, recorded = lax.while_loop(goes_on, stretch, (state, start))
        shared = eqx.filter(turn.move, moving.move)
        return jax.tree.leaves(state), (turn, shared, recorded)

    def _record(
        self, turn: Turn, state: State, tape: Entry, most: Any
    ) -> tuple[State, Entry, Count]:
        def record(x: tuple[State, Entry, Count]) -> tuple[State, Entry, Count]:
            state, entry = self.loop.iterate(turn, x[0])
            return state, with_row(x[1], entry, x[2]), x[2] + 1

        goes_on = lambda x: (x[2] < most) & turn.goes_on(x[0].control)
        return lax.while_loop(goes_on, record, (state, tape, jnp.int32(0)))

    def backward(self, kept: tuple[Turn, Any, _Recorded], cotangents: Any) -> tuple:
        turn, shared, (tape, used, checkpoints, stretches) = kept
        _, given = self.loop.layout.unflatten([*jax.tree.leaves(turn), *cotangents])
        is_zero = lambda x: isinstance(x, SymbolicZero)
        filled = lambda x: jnp.zeros(x.shape, x.dtype) if is_zero(x) else x
        found = _Cotangents(
            jax.tree.map(jnp.zeros_like, shared),
            [filled(x) if _is_real(x) else None for x in given.carry],
            in_memory(
                eqx.filter(given.saved, lambda x: _is_real(x) and not is_zero(x))
            ),
        )
        undo = functools.partial(self._undo, turn.move, shared)

        def stretch(x: tuple[Count, Entry, _Cotangents]) -> tuple:
            """A lane's last stretch is still on the tape. It sits out any later ones."""
            at, tape, found = x
            most = jnp.where(at < stretches - 1, jnp.int32(len(tape.carry[0])), 0)
            _, tape, count = self._record(turn, _row(checkpoints, at), tape, most)
            count = jnp.where(at == stretches - 1, used, count)
            return at - 1, tape, undo(tape, count, found)

        if stretches is None:
            found = undo(tape, used, found)
        else:
            start = block_max(stretches) - 1, tape, found
            found = lax.while_loop(lambda x: x[0] >= 0, stretch, start)[2]
        blank = jax.tree.map(lambda _: None, (turn, given))
        blank = (
            blank[0]._replace(move=found.shared),
            State(blank[1].control, *found[1:]),
        )
        return tuple(self.loop.layout.flatten_up_to(blank))

    def _undo(
        self, move: Any, shared: Any, tape: Entry, used: Count, found: _Cotangents
    ) -> _Cotangents:
        """Carry the cotangents back over the first rows of the tape."""

        def through(entry: Entry, found: _Cotangents) -> _Cotangents:
            def advance(shared: Any, reals: Any) -> Any:
                step, carry = eqx.combine((shared, reals), (move, entry.carry))
                return eqx.filter(jax.tree.leaves(step(carry, entry.step)[0]), _is_real)

            _, pull_back = jax.vjp(advance, shared, eqx.filter(entry.carry, _is_real))
            more, of_carry = pull_back(found.carry)
            return _Cotangents(jax.tree.map(lax.add, found.shared, more), of_carry, [])

        def back(x: tuple[Count, _Cotangents]) -> tuple[Count, _Cotangents]:
            k, found = x
            entry, holds = _row(tape, k), k < used
            found = self._unsaved(found, entry, holds)
            # A step that was not kept may hold NaN, which a cotangent of 0 would not stop.
            holds = holds if entry.kept is None else holds & entry.kept
            cases = functools.partial(through, entry), lambda x: x
            earlier = lax.cond(holds, *cases, found._replace(saved=[]))
            return k - 1, earlier._replace(saved=found.saved)

        start = block_max(used) - 1, found
        return lax.while_loop(lambda x: x[0] >= 0, back, start)[1]

    def _unsaved(self, found: _Cotangents, entry: Entry, holds: Array) -> _Cotangents:
        """Move the cotangents of the rows that a step wrote to the carry."""
        of_carry, of_saved = list(found.carry), list(map(list, found.saved))
        for xs, picked, row in zip(of_saved, self.loop.picks, entry.rows, strict=True):
            for j, k in itertools.compress(
                enumerate(picked), (x is not None for x in xs)
            ):
                of_row = _row(xs[j], row)
                of_carry[k] += jnp.where(holds, of_row, 0)
                xs[j] = with_row(xs[j], jnp.where(holds, 0, of_row), row)
        return _Cotangents(found.shared, of_carry, of_saved)


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _row(rows: PyTree[Array], k: Count) -> Any:
    read = functools.partial(
        lax.dynamic_index_in_dim, index=k, keepdims=False, allow_negative_indices=False
    )
    return in_registers(jax.tree.map(read, rows))
