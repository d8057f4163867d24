"""Derivatives of an adaptive run, with its steps held fixed.

The run itself tells how long each path is. Reverse mode then takes paths of like length
side by side, tapes their steps, and goes back along the tape. A tape has a fixed size,
so longer paths are taken a stretch at a time, from O(log steps) checkpoints.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..._numerics import at
from ...tracing import linear_map
from ._driver import by_lane, rows_of
from ._queue import Batch, Run, run_queue

_TAPE_BYTES = 2**22
_TAPE_ROWS = 64, 4096
_CHECKPOINTS = 8


def _inputs(batch: Batch) -> tuple[Any, Any, Any]:
    """What a derivative may pass through."""
    return batch.driver.attempt, batch.starts, batch.own


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def run(batch: Batch) -> Run:
    """`run_queue`, with derivatives in both modes."""
    return _run(_floats(_inputs(batch)), jax.lax.stop_gradient(batch))


def _with_inputs(batch: Batch, floats: Any) -> Batch:
    inputs = eqx.combine(floats, _inputs(batch))
    return eqx.tree_at(_inputs, batch, inputs, is_leaf=lambda x: x is None)


@jax.custom_jvp
def _run(floats: Any, batch: Batch) -> Run:
    return run_queue(_with_inputs(batch, floats))


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(primals: tuple[Any, Batch], tangents: Any) -> tuple[Run, Run]:
    floats, batch = primals
    result = _run(floats, batch)
    is_zero = lambda x: isinstance(x, jax.custom_derivatives.SymbolicZero)
    moving = jax.tree.map(lambda x: not is_zero(x), tangents[0])
    varied, held = eqx.partition(floats, moving)

    def forward(data: Any, changes: Any) -> PyTree:
        varied, held, batch, _ = data
        solve = lambda x: _floats(
            run_queue(_with_inputs(batch, eqx.combine(x, held)))[:2]
        )
        return jax.jvp(solve, (varied,), (changes,))[1]

    def backward(data: Any, cotangents: Any) -> PyTree:
        varied, held, batch, lengths = data
        batch = _with_inputs(batch, eqx.combine(varied, held))
        return eqx.filter(_pull_back(batch, varied, lengths, *cotangents), moving)

    def curvature(data: Any, changes: Any, cotangents: Any) -> PyTree:
        """Second derivatives are symmetric, so forward mode over the pull-back serves."""
        varied, held, batch, lengths = data

        def pulled(varied: Any) -> PyTree:
            floats = eqx.combine(varied, held)
            return _pull_back(_with_inputs(batch, floats), floats, lengths, *cotangents)

        found = jax.jvp(pulled, (varied,), (changes,))[1]
        return eqx.partition(found, moving), jax.tree.map(jnp.zeros_like, data[2:])

    data = varied, held, batch, result.progress.accepted + result.progress.rejected
    changes = eqx.filter(tangents[0], moving)
    changes = linear_map(
        forward, backward, curvature, data, changes, _floats(result[:2])
    )
    none = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), result)
    return result, eqx.combine(Run(*changes, None), none)  # pyright: ignore


class _Entry(NamedTuple):
    """An iteration on the tape: the carry before it, its step, and what came of that."""

    carry: Any
    step: Any
    kept: Array
    row: Array


def _pull_back(
    batch: Batch,
    varied: Any,
    lengths: Int[Array, " paths"],
    of_ends: Any,
    of_saved: Any,
) -> tuple[Any, Any, Any]:
    """The cotangents of the `_inputs` in `varied`, from those of a `Run`."""
    groups = -(-batch.paths // batch.lanes)
    # Spare paths have taken no steps, so they come last.
    order = jnp.argsort(-lengths).astype(jnp.int32)
    order = jnp.pad(
        order, (0, groups * batch.lanes - batch.paths), constant_values=batch.paths
    )

    def group(k: Array, totals: Any) -> Any:
        paths = jax.lax.dynamic_slice_in_dim(order, k * batch.lanes, batch.lanes)
        of_shared, of_starts, of_own = totals
        zeros = jax.tree.map(jnp.zeros_like, rows_of(of_own, paths))
        found = of_shared, rows_of(of_ends, paths), zeros
        of_shared, *by_path = _reverse_lanes(batch, varied, paths, of_saved, found)
        write = lambda xs, x: xs.at[paths].set(x, mode="drop")
        return of_shared, *jax.tree.map(write, [of_starts, of_own], by_path)

    of_shared, _, of_own = jax.tree.map(jnp.zeros_like, varied)
    needed = (batch.count + batch.lanes - 1) // batch.lanes
    return jax.lax.fori_loop(jnp.int32(0), needed, group, (of_shared, of_ends, of_own))


def _reverse_lanes(
    batch: Batch, varied: Any, paths: Array, of_saved: Any, found: Any
) -> Any:
    """Carry the cotangents of (shared inputs, carry, own) from the end to the start."""
    driver, first = batch.driver, batch.load(paths)
    safe = first.carry, jax.vmap(driver.safe_step)(rows_of(batch.streams, paths))
    own = eqx.filter(
        first.own, jax.tree.map(eqx.is_array, varied[2], is_leaf=lambda x: x is None)
    )
    blank = _Entry(*safe, first.control.progress.running, paths)
    rows = int(
        np.clip(
            _TAPE_BYTES // sum(x.nbytes for x in jax.tree.leaves(blank)), *_TAPE_ROWS
        )
    )
    is_running = lambda lanes: lanes.control.progress.running.any()

    def record(state: tuple) -> tuple:
        k, (before, scratch), tape = state
        after, scratch, kept, step = driver.iterate(before, scratch)
        row = batch.saved_row(paths, before.control.progress, after.control.progress)
        return (
            k + 1,
            (after, scratch),
            _write(tape, k, _Entry(before.carry, step, kept, row)),
        )

    def back(entry: _Entry, found: Any) -> Any:
        of_shared, of_carry, of_own = found
        if batch.rows:
            read = lambda x: x.at[entry.row].get(mode="fill", fill_value=0)
            total = jax.tree.map(lambda x, xs: x + read(xs), of_carry.saved, of_saved)
            of_carry = eqx.tree_at(_saved_leaves, of_carry, jax.tree.leaves(total))
        # A step that was not kept may hold NaN, which a cotangent of 0 would not stop.
        carry, step = by_lane(entry.kept, entry[:2], safe)

        def advance(shared: Any, floats: Any, own: Any) -> Any:
            attempt = eqx.combine(shared, driver.attempt)
            inputs = eqx.combine((floats, own), (carry, first.own))
            return _floats(jax.vmap(lambda *xs: attempt(*xs)[0])(*inputs, step))

        through = by_lane(entry.kept, of_carry, jax.tree.map(jnp.zeros_like, of_carry))
        shared, earlier, mine = jax.vjp(advance, varied[0], _floats(carry), own)[1](
            through
        )
        of_shared, of_own = jax.tree.map(jnp.add, (of_shared, of_own), (shared, mine))
        return of_shared, by_lane(entry.kept, earlier, of_carry), of_own

    def stretch(state: tuple) -> tuple:
        """Tape stretch `at`, and go back along it if it is the last one not yet done."""
        at, last, lanes, checkpoints, held, tape, found = state
        # As in a binary counter, each place holds checkpoints twice as far apart.
        place = jnp.minimum(31 - jax.lax.clz(at & -at), _CHECKPOINTS - 2) + 1
        checkpoints, held = _write(checkpoints, place, lanes), held.at[place].set(at)
        more = lambda state: (state[0] < rows) & is_running(state[1][0])
        used, lanes, tape = jax.lax.while_loop(
            more, record, (jnp.int32(0), lanes, tape)
        )
        turns = (at == last) | ~is_running(lanes[0])
        used = jnp.where(turns, used, 0)
        undo = lambda k, found: back(_read(tape, used - 1 - k), found)
        found = jax.lax.fori_loop(jnp.int32(0), used, undo, found)
        last = jnp.where(turns, at - 1, last)
        place = jnp.argmax(jnp.where(held <= last, held, -1))
        lanes = jax.lax.cond(turns, lambda: _read(checkpoints, place), lambda: lanes)
        return (
            jnp.where(turns, held[place], at + 1),
            last,
            lanes,
            checkpoints,
            held,
            tape,
            found,
        )

    lanes, held = (
        (first, driver.scratch(batch.lanes)),
        jnp.zeros(_CHECKPOINTS, jnp.int32),
    )
    state = (
        jnp.int32(0),
        jnp.int32(2**31 - 1),
        lanes,
        _repeat(lanes, _CHECKPOINTS),
        held,
    )
    state = *state, _repeat(blank, rows), found
    return jax.lax.while_loop(lambda state: state[1] >= 0, stretch, state)[-1]


def _saved_leaves(carry: Any) -> list[Any]:
    return jax.tree.leaves(carry.saved)


def _repeat(tree: PyTree[Array], count: int) -> PyTree[Array]:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _read(tree: PyTree[Array], k: Array) -> Any:
    return jax.tree.map(lambda x: at(x, k), tree)


def _write(tree: PyTree[Array], k: Array, new: PyTree[Array]) -> Any:
    write = lambda xs, x: jax.lax.dynamic_update_index_in_dim(
        xs, x, k, 0, allow_negative_indices=False
    )
    return jax.tree.map(write, tree, new)
