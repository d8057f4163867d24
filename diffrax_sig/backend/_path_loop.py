"""One path's loop of steps, of any length, with a reverse mode of its own.

JAX cannot go back through a while loop, and would keep far more of a scan than is needed.
Here a step leaves its start and its noise on a tape, and the rest is worked out again. A
path too long for the tape is taken a stretch at a time, from checkpoints.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import mlir
from jaxtyping import Array, Bool, Int, PyTree

from ..tracing import jvp_of, program_primitive, rewritten
from ._markers import block_max, in_memory, in_registers, unwritten
from ._scalars import Unfit
from ._xla import with_row

Leaves = list[Array]

# For each lane. A longer tape would leave the cache, which is slower than repeating steps.
_TAPE_BYTES = 2**15


class Turn(NamedTuple):
    """The parts of an iteration. `control` is all that has no derivative.

    Attributes:
        goes_on: `control -> bool`.
        prepare: `control -> (control, step)`, which draws the noise.
        move: `(carry, step) -> (carry, verdict)`. Derivatives see nothing else.
        decide: `(control, step, verdict) -> (control, kept, rows)`. A step is kept unless
            that flag is False, and each tape takes the new carry in its row.
    """

    goes_on: Any
    prepare: Any
    move: Any
    decide: Any


def path_loop(
    turn: Turn,
    control: Any,
    carry: Any,
    tapes: Sequence[PyTree[Array]],
    parts: Sequence[Callable[[Any], PyTree]],
    *,
    holds_steps: bool = False,
) -> tuple[Any, Any, list[PyTree[Array]]]:
    """The last control, carry and tapes. A tape has rows of a part of the carry.

    With `holds_steps`, a derivative passes over what changes the choice of steps.
    """
    control, carry = jax.tree.map(jnp.asarray, (control, carry))
    goes_on, _ = _converted(turn.goes_on, control)
    prepare, (_, step) = _converted(turn.prepare, control)
    move, (after, verdict) = _converted(turn.move, carry, step)
    if any(
        jax.tree.leaves(jax.tree.map(lambda a, b: a.dtype != b.dtype, carry, after))
    ):
        carry = jax.tree.map(lambda x, new: x.astype(new.dtype), carry, after)
        move, (_, verdict) = _converted(turn.move, carry, step)
    decide, _ = _converted(turn.decide, control, step, verdict)
    if holds_steps:
        held = goes_on, prepare, decide, control
        goes_on, prepare, decide, control = lax.stop_gradient(held)
    leaves, structure = jax.tree.flatten(carry)
    numbered = structure.unflatten(range(len(leaves)))
    picks = tuple(tuple(jax.tree.leaves(part(numbered))) for part in parts)
    inputs = Turn(goes_on, prepare, move, decide), control, leaves
    inputs, layout = jax.tree.flatten((*inputs, list(map(jax.tree.leaves, tapes))))
    loop = _Loop(layout, picks)
    has_effects = any(x.func.jaxpr.effects for x in (prepare, move, decide))
    results = loop.run(*inputs) if has_effects else _bind(*inputs, loop=loop)
    return jax.tree.structure((control, carry, list(tapes))).unflatten(results)


def reversible(program: Any, most_steps: int) -> Any:
    """The program with loops that have reverse mode in place of forward mode."""

    def rewrite(equation: Any) -> Any:
        if equation.primitive.name != "path_loop":
            return None
        run = jax.jit(functools.partial(equation.params["loop"].reversible, most_steps))
        (call,) = jax.make_jaxpr(run)(*(x.aval for x in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return rewritten(program, rewrite)


@dataclasses.dataclass(frozen=True, eq=False)
class _Traced:
    jaxpr: Any
    outputs: Any

    def __call__(self, closed_over: Leaves, *arguments: Any) -> Any:
        inputs = jax.tree.leaves(arguments)
        return self.outputs.unflatten(
            jax.core.eval_jaxpr(self.jaxpr, closed_over, *inputs)
        )


def _converted(function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
    """The function as a pytree of what it closes over, and the shapes of its results."""
    # Behind jit it is one equation, which is quick to evaluate again.
    closed, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*examples)
    traced = _Traced(closed.jaxpr, jax.tree.structure(shapes))
    return jax.tree_util.Partial(traced, closed.consts), shapes


class _Entry(NamedTuple):
    """An iteration on the tape."""

    carry: Leaves
    step: Any
    kept: Bool[Array, ""] | None
    rows: list[Int[Array, ""]]


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    """`layout` is that of the inputs. `picks` has each tape's leaves of the carry."""

    layout: Any
    picks: tuple[tuple[int, ...], ...]

    def __repr__(self) -> str:
        return "steps"

    def iterate(self, turn: Turn, state: tuple) -> tuple[tuple, _Entry]:
        control, carry, tapes = state
        control, step = turn.prepare(control)
        after, verdict = turn.move(carry, step)
        control, kept, rows = turn.decide(control, step, lax.stop_gradient(verdict))
        after = jax.tree.leaves(after)
        if kept is not None:
            after = [lax.select(kept, *x) for x in zip(after, carry, strict=True)]
        tapes = [
            with_row(tape, [after[k] for k in picked], row)
            for tape, picked, row in zip(tapes, self.picks, rows, strict=False)
        ]
        return (control, after, tapes), _Entry(carry, step, kept, rows)

    def run(self, *inputs: Array) -> Leaves:
        turn, *state = self.layout.unflatten(inputs)
        goes_on, body = lambda x: turn.goes_on(x[0]), lambda x: self.iterate(turn, x)[0]
        return jax.tree.leaves(lax.while_loop(goes_on, body, tuple(state)))

    def reversible(self, most_steps: int, *inputs: Array) -> Leaves:
        run = jax.custom_vjp(self.run)
        reverse = _Reverse(self, most_steps)
        run.defvjp(reverse.forward, reverse.backward, symbolic_zeros=True)
        return run(*inputs)


@jax.tree_util.register_static
class _Flags(tuple):
    """Which inputs have derivatives."""


@dataclasses.dataclass(frozen=True)
class _Reverse:
    loop: _Loop
    most_steps: int

    def forward(self, *inputs: Any) -> tuple[Leaves, Any]:
        """It leaves the last stretch on the tape."""
        moving, *held = self.loop.layout.unflatten(x.perturbed for x in inputs)
        if any(jax.tree.leaves((moving._replace(move=None), held[0]))):
            raise Unfit("a derivative in the times of the steps")
        turn, *state = self.loop.layout.unflatten(x.value for x in inputs)
        entry = jax.eval_shape(self.loop.iterate, turn, tuple(state))[1]
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(entry))
        rows = max(_TAPE_BYTES // size, math.isqrt(self.most_steps))
        tape, stretches = unwritten(entry, rows), -(-self.most_steps // rows)
        zero, flags = jnp.int32(0), _Flags(jax.tree.leaves(moving.move))
        if stretches <= 1:
            used, state, tape = self._record(turn, tuple(state), tape, rows)
            return jax.tree.leaves(state), (turn, flags, tape, used, None, None)

        def stretch(x: tuple) -> tuple:
            done, checkpoints, _, state, tape = x
            checkpoints = with_row(checkpoints, state[:2], done)
            return done + 1, checkpoints, *self._record(turn, state, tape, rows)

        start = zero, unwritten(tuple(state[:2]), stretches), zero, tuple(state), tape
        done, checkpoints, used, state, tape = lax.while_loop(
            lambda x: turn.goes_on(x[3][0]), stretch, start
        )
        return jax.tree.leaves(state), (turn, flags, tape, used, checkpoints, done)

    def _record(self, turn: Turn, state: tuple, tape: _Entry, most: Any) -> tuple:
        def record(x: tuple) -> tuple:
            state, entry = self.loop.iterate(turn, x[1])
            return x[0] + 1, state, with_row(x[2], entry, x[0])

        goes_on = lambda x: (x[0] < most) & turn.goes_on(x[1][0])
        return lax.while_loop(goes_on, record, (jnp.int32(0), state, tape))

    def backward(self, kept: Any, cotangents: Any) -> tuple:
        turn, flags, tape, used, checkpoints, done = kept
        is_zero = lambda x: isinstance(x, jax.custom_derivatives.SymbolicZero)
        given = lambda x: None if is_zero(x) or not _is_real(x) else x
        zeros = lambda x: jnp.zeros(x.shape, x.dtype) if _is_real(x) else None
        inputs = *jax.tree.leaves(turn), *cotangents
        _, control, of_carry, of_tapes = self.loop.layout.unflatten(inputs)
        of_carry = [zeros(x) if given(x) is None else x for x in of_carry]
        of_tapes = in_memory([list(map(given, xs)) for xs in of_tapes])
        shared = itertools.compress(jax.tree.leaves(turn.move), flags)
        found = list(map(zeros, shared)), of_carry, of_tapes
        undo = functools.partial(self._undo, turn.move, flags)
        if checkpoints is None:
            found = undo(tape, used, found)
        else:
            rows = len(jax.tree.leaves(tape)[0])

            def stretch(x: tuple) -> tuple:
                at, tape, found = x
                most = jnp.where(at < done - 1, jnp.int32(rows), 0)
                state = *_row(checkpoints, at), []
                again, _, tape = self._record(turn, state, tape, most)
                return (
                    at - 1,
                    tape,
                    undo(tape, jnp.where(at == done - 1, used, again), found),
                )

            start = block_max(done) - 1, tape, found
            found = lax.while_loop(lambda x: x[0] >= 0, stretch, start)[2]
        of_shared, nothing = iter(found[0]), lambda x: [None] * len(jax.tree.leaves(x))
        return (
            *nothing(turn[:2]),
            *(next(of_shared) if flag else None for flag in flags),
            *nothing((turn.decide, control)),
            *found[1],
            *itertools.chain(*found[2]),
        )

    def _undo(
        self, move: Any, flags: _Flags, tape: _Entry, used: Array, found: tuple
    ) -> tuple:
        """Carry the cotangents back over the first rows of the tape."""
        closed_over = jax.tree.leaves(move)
        shared = list(itertools.compress(closed_over, flags))

        def through(entry: _Entry, of_shared: Leaves, of_carry: list) -> tuple:
            is_real = [x is not None for x in of_carry]

            def advance(shared: Leaves, reals: list) -> list:
                after = move.func(
                    _with(closed_over, flags, shared),
                    _with(entry.carry, is_real, jax.tree.leaves(reals)),
                    entry.step,
                )[0]
                return _only(jax.tree.leaves(after), is_real)

            more, of_carry = jax.vjp(advance, shared, _only(entry.carry, is_real))[1](
                of_carry
            )
            return list(map(lax.add, of_shared, more)), of_carry

        def back(x: tuple) -> tuple:
            k, (of_shared, of_carry, of_tapes) = x
            entry, holds = _row(tape, k), k < used
            of_carry, of_tapes = list(of_carry), [list(xs) for xs in of_tapes]
            for xs, picked, row in zip(
                of_tapes, self.loop.picks, entry.rows, strict=True
            ):
                for j in (j for j, x in enumerate(xs) if x is not None):
                    # Whatever wrote this row earlier was written over.
                    of_row = _row(xs[j], row)
                    taken = jnp.where(holds, of_row, 0)
                    of_carry[picked[j]] += taken
                    xs[j] = with_row(xs[j], jnp.where(holds, 0, of_row), row)
            # A step that was not kept may hold NaN, which a cotangent of 0 would not stop.
            holds = holds if entry.kept is None else holds & entry.kept
            step = functools.partial(through, entry)
            return k - 1, (
                *lax.cond(holds, step, lambda *xs: xs, of_shared, of_carry),
                of_tapes,
            )

        return lax.while_loop(lambda x: x[0] >= 0, back, (block_max(used) - 1, found))[
            1
        ]


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, np.floating)


def _only(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [x if flag else None for x, flag in zip(items, flags, strict=True)]


def _with(items: Sequence[Any], flags: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    source = iter(new)
    return [next(source) if flag else x for x, flag in zip(items, flags, strict=True)]


def _row(rows: PyTree[Array], k: Array) -> Any:
    read = lambda x: lax.dynamic_index_in_dim(
        x, k, keepdims=False, allow_negative_indices=False
    )
    return in_registers(jax.tree.map(read, rows))


def _run(*inputs: Array, loop: _Loop) -> Leaves:
    return loop.run(*inputs)


def _shapes(*inputs: Any, loop: _Loop) -> list[Any]:
    return jax.tree.leaves(loop.layout.unflatten(inputs)[1:])


def _batch(inputs: Any, axes: Any, *, loop: _Loop) -> Any:
    results = jax.vmap(loop.run, tuple(axes))(*inputs)
    return results, [0] * len(results)


_bind = program_primitive(
    "path_loop",
    run=_run,
    shapes=_shapes,
    batch=_batch,
    jvp=lambda primals, tangents, loop: jvp_of(loop.run, primals, tangents),
    lowerings={None: mlir.lower_fun(_run)},
)
