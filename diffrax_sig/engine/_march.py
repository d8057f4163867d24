"""The one fixed-step loop. Its callers differ in what they feed it and what they keep."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ..backend import LaneStep, from_cells
from ..observe import Between
from ._feeds import AbstractFeed, Index, Time
from ._stepper import Carry, Stepper

# What reverse mode may keep of a batch's steps before it recomputes them in blocks.
_MOST_BYTES_KEPT = 2**23


class Tape(NamedTuple):
    """Keeps a part of the carry over time. Rows start as the first carry's.

    Attributes:
        rows: How many there are.
        row: The one that step k overwrites.
        part: Picks fields of the carry, and does no arithmetic.
        lanes: The paths to keep.
    """

    rows: int
    row: Callable[[Index], Index]
    part: Callable[[Carry], PyTree] = lambda carry: carry.y
    lanes: slice = slice(None)


def march(
    stepper: Stepper,
    feed: AbstractFeed,
    steps: int | Int[Array, ""],
    *,
    own: Any = None,
    tapes: Sequence[Tape] = (),
    empty_steps: bool = False,
    between: Callable[[Index, Any], Between | None] = lambda k, drawn: None,
) -> tuple[Carry, list[PyTree[Array]], Any]:
    """Step a batch of paths side by side: the last carry [path, ...], and the tapes.

    The third result is the last state of the feed.

    Args:
        stepper: What all paths share.
        feed: The times and the noise.
        steps: A traced number compiles once for all, but allows no reverse mode.
        own: The leaves of `stepper` that differ by path, along their first axis, as from
            `equinox.partition`.
        tapes: Each comes back with the axes [path, row, ...].
        empty_steps: Some steps may have length zero, and are then passed over.
        between: What the observers of step k sample from, given what the feed drew for
            it; see `Stepper.between`.
    """
    mine = lambda own: stepper if own is None else eqx.combine(own, stepper)

    def draw(state: Any, k: Index, t0: Time, t1: Time) -> tuple[Any, Any]:
        drawn, state = feed.draw(state, k, t0, t1)
        return (drawn, between(k, drawn)), state

    def noise(drawn: Any, t0: Time, t1: Time) -> tuple[Any, ...]:
        path = feed.path(drawn[0], t0, t1)
        return (path,) if drawn[1] is None else (path, drawn[1])

    def start(own: Any, drawn: Any, t0: Time, t1: Time) -> Carry:
        return mine(own).start(t0, t1, *noise(drawn, t0, t1))

    def advance(carry: Carry, own: Any, drawn: Any, t0: Time, t1: Time) -> Carry:
        return mine(own).advance(carry, t0, t1, *noise(drawn, t0, t1))

    first, state = jnp.int32(0), feed.start()
    if empty_steps:
        is_empty = lambda k: jnp.equal(*jax.lax.stop_gradient(feed.times(k)))
        first = jax.lax.while_loop(is_empty, lambda k: k + 1, first)
    times = feed.times(first)
    drawn = draw(state, first, *times)[0]
    step, carry = LaneStep.of(advance, start, own, drawn, *times)

    def parts(carry: Carry) -> list[PyTree]:
        carry = step.spread(carry)
        return [
            jax.tree.map(lambda x, lanes=tape.lanes: x[lanes], tape.part(carry))
            for tape in tapes
        ]

    def iterate(k: Index, loop: tuple) -> tuple:
        carry, state, kept = loop
        t0, t1 = feed.times(k)
        drawn, state = draw(state, k, t0, t1)
        move = lambda carry: step(carry, own, drawn, t0, t1)
        carry = (
            jax.lax.cond(t1 > t0, move, lambda x: x, carry)
            if empty_steps
            else move(carry)
        )
        rows = [tape.row(k) for tape in tapes]
        return carry, state, list(map(_write, kept, parts(carry), rows))

    kept = [
        jax.tree.map(lambda x, n=tape.rows: jnp.broadcast_to(x, (n, *x.shape)), part)
        for tape, part in zip(tapes, parts(carry), strict=True)
    ]
    loop = carry, state, kept
    if isinstance(steps, int):
        # A gradient keeps the inputs of each step, and recomputes the rest.
        inputs = jax.tree.leaves((carry, drawn))
        loop = _scan(
            iterate, loop, steps, sum(x.size * x.dtype.itemsize for x in inputs)
        )
    else:
        loop = jax.lax.fori_loop(jnp.int32(0), steps, iterate, loop)
    kept = jax.tree.map(lambda x: x.swapaxes(0, 1), from_cells(loop[2]))
    return step.arrays(loop[0]), kept, loop[1]


def finish_paths(
    stepper: Stepper, own: Any, carry: Carry, saved: Any, t1: Time | None = None
) -> tuple[PyTree[Array], PyTree[Array], Any]:
    """`Stepper.finish` for a batch, whose paths lie along the first axes."""
    mine = lambda own: stepper if own is None else eqx.combine(own, stepper)
    finish = lambda own, carry, saved: mine(own).finish(carry, saved, t1)
    return jax.vmap(finish)(own, carry, saved)


def _scan(iterate: Callable[..., Any], loop: Any, steps: int, bytes_a_step: int) -> Any:
    """A loop whose gradient, past a budget, keeps only about 2 √steps of its states."""

    def run(loop: Any, first: Any, count: int) -> Any:
        each = lambda loop, k: (iterate(first + k, loop), None)
        return jax.lax.scan(each, loop, jnp.arange(count, dtype=jnp.int32))[0]

    if steps < 16 or steps * bytes_a_step <= _MOST_BYTES_KEPT:
        return run(loop, 0, steps)
    # Blocks that leave no remainder spare the step a second compilation.
    root = math.isqrt(steps)
    sizes = range(root // 2, 2 * root + 1)
    size = min(sizes, key=lambda n: (steps % n > 0, n + steps // n))
    block = jax.checkpoint(lambda x, k: (run(x, k, size), None), prevent_cse=False)
    done = steps - steps % size
    loop, _ = jax.lax.scan(block, loop, jnp.arange(0, done, size, dtype=jnp.int32))
    return loop if done == steps else run(loop, done, steps - done)


def _write(kept: PyTree, part: PyTree, row: Index) -> PyTree:
    write = lambda xs, x: jax.lax.dynamic_update_index_in_dim(
        xs, x, row, 0, allow_negative_indices=False
    )
    return jax.tree.map(write, kept, part)
