"""One path's loop of steps as a primitive, so that a derivative can see its parts.

It is a plain while loop, except to reverse mode: see `_native/_reversible.py`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.interpreters import mlir
from jaxtyping import Array, Bool, Int, PyTree

from ..tracing import jvp_of, program_primitive
from ._xla import with_row

Leaves = list[Array]


class Turn(NamedTuple):
    """The parts of an iteration. `control` is all that has no derivative.

    Attributes:
        goes_on: `control -> bool`.
        prepare: `control -> (control, step)`, which draws the noise.
        move: `(carry, step) -> (carry, verdict)`. Derivatives see nothing else.
        decide: `(control, step, verdict) -> (control, kept, rows)`. A step is kept unless
            that flag is False, and the new carry is saved in one row of each table.
    """

    goes_on: Any
    prepare: Any
    move: Any
    decide: Any


class State(NamedTuple):
    """Between two iterations. `saved` has tables, each with rows of a part of the carry."""

    control: Any
    carry: Any
    saved: list[Any]


class Entry(NamedTuple):
    """What is needed to go back over an iteration."""

    carry: Leaves
    step: Any
    kept: Bool[Array, ""] | None
    rows: list[Int[Array, ""]]


def path_loop(
    turn: Turn,
    start: tuple[Any, Any, list[PyTree[Array]]],
    parts: Sequence[Callable[[Any], PyTree]],
    *,
    holds_steps: bool = False,
    logs: Callable[[Any], PyTree] = lambda _: None,
) -> State:
    """The last `State`. Each of `parts` picks the leaves of the carry for one table.

    With `holds_steps`, a derivative passes over what changes the choice of steps. A step
    that is not kept still changes the leaves that `logs` picks, which saves copying them.
    """
    control, carry, saved = jax.tree.map(jnp.asarray, start)
    goes_on, _ = converted(turn.goes_on, control)
    prepare, (_, step) = converted(turn.prepare, control)
    move, (after, verdict) = converted(turn.move, carry, step)
    dtypes = lambda tree: [x.dtype for x in jax.tree.leaves(tree)]
    if dtypes(carry) != dtypes(after):  # A Python number takes its type from the step.
        carry = jax.tree.map(lambda x, new: x.astype(new.dtype), carry, after)
        move, (_, verdict) = converted(turn.move, carry, step)
    decide, _ = converted(turn.decide, control, step, verdict)
    if holds_steps:
        held = goes_on, prepare, decide, control
        goes_on, prepare, decide, control = lax.stop_gradient(held)
    leaves, structure = jax.tree.flatten(carry)
    numbered = structure.unflatten(range(len(leaves)))
    picks = tuple(tuple(jax.tree.leaves(part(numbered))) for part in parts)
    state = State(control, leaves, list(map(jax.tree.leaves, saved)))
    inputs, layout = jax.tree.flatten((Turn(goes_on, prepare, move, decide), state))
    loop = PathLoop(layout, picks, tuple(jax.tree.leaves(logs(numbered))))
    has_effects = any(x.func.jaxpr.effects for x in (prepare, move, decide))
    results = loop.run(*inputs) if has_effects else _bind(*inputs, loop=loop)
    return jax.tree.structure(State(control, carry, saved)).unflatten(results)


@dataclasses.dataclass(frozen=True, eq=False)
class _Traced:
    jaxpr: Any
    outputs: Any

    def __call__(self, closed_over: Leaves, *arguments: Any) -> Any:
        inputs = jax.tree.leaves(arguments)
        return self.outputs.unflatten(
            jax.core.eval_jaxpr(self.jaxpr, closed_over, *inputs)
        )


def converted(function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
    """The function as a pytree of what it closes over, and the shapes of its results."""
    # Behind jit it is one equation, which is quick to evaluate again.
    closed, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*examples)
    traced = _Traced(closed.jaxpr, jax.tree.structure(shapes))
    return jax.tree_util.Partial(traced, closed.consts), shapes


@dataclasses.dataclass(frozen=True, eq=False)
class PathLoop:
    """`layout` is that of a `Turn` and a `State`, whose carry and tables are flat lists.

    `picks` has each table's leaves of the carry, and `logs` is as in `path_loop`.
    """

    layout: Any
    picks: tuple[tuple[int, ...], ...]
    logs: tuple[int, ...]

    def __repr__(self) -> str:
        return "steps"

    def iterate(self, turn: Turn, state: State) -> tuple[State, Entry]:
        control, step = turn.prepare(state.control)
        after, verdict = turn.move(state.carry, step)
        control, kept, rows = turn.decide(control, step, lax.stop_gradient(verdict))
        after = jax.tree.leaves(after)
        if kept is not None:
            pairs = enumerate(zip(after, state.carry, strict=True))
            after = [x[0] if k in self.logs else lax.select(kept, *x) for k, x in pairs]
        saved = [
            with_row(table, [after[k] for k in picked], row)
            for table, picked, row in zip(state.saved, self.picks, rows, strict=False)
        ]
        return State(control, after, saved), Entry(state.carry, step, kept, rows)

    def run(self, *inputs: Array) -> Leaves:
        turn, state = self.layout.unflatten(inputs)
        goes_on = lambda state: turn.goes_on(state.control)
        body = lambda state: self.iterate(turn, state)[0]
        return jax.tree.leaves(lax.while_loop(goes_on, body, state))


def _run(*inputs: Array, loop: PathLoop) -> Leaves:
    return loop.run(*inputs)


def _shapes(*inputs: Any, loop: PathLoop) -> list[Any]:
    return jax.tree.leaves(loop.layout.unflatten(inputs)[1])


def _batch(inputs: Any, axes: Any, *, loop: PathLoop) -> Any:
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
