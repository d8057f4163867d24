"""Steps that are the nodes of a binary tree, walked with a stack.

An iteration halves the current node if it is too long, keeping the later half on the
stack, and tries what it then holds if that is short enough. After a kept step it pops
the next node. So noise costs O(1) a step, and no sampled time is ever skipped. A node's
normals are keyed by its place as in `BrownianTree`, so every tolerance follows one path.
Each segment between two stops is a tree of its own.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._numerics import all_finite, at, like, select
from ...backend import Turn, Unrolled, from_cells, unroll, unwritten, with_row
from ...brownian import GAUSSIAN_FIELDS, OneStep, Stream, leaves_of, scaled
from ...observe import Between
from ...signature import Increment, Piece, half, increment_of, reverse
from ...stepping import for_step, size
from .._carry import Carry
from .._outcome import Status
from .._stepper import Stepper
from ._drift_errors import foreseen_errors
from ._driver import (
    AbstractDriver,
    Lanes,
    Progress,
    blank_between,
    by_lane,
    draw_between,
    rows_of,
    with_rows,
)
from ._sizes import Memory, Sizes
from ._stops import Stops

Noise = Float[Array, "fields noises"]
_SEGMENT_SHIFT = 10  # Below it, a key is offset by the high bits of a node's number.


class DyadicInterval(NamedTuple):
    """The part of its segment from `place` on, of 2^−`level` of its length.

    A place counts the shortest nodes. `is_new` says that the noise is still to be had:
    from the stack, or for a root from its own normals.
    """

    place: Int[Array, ""]
    level: Int[Array, ""]
    is_new: Bool[Array, ""]
    noise: Noise


class Control(NamedTuple):
    progress: Progress
    stream: Stream
    node: DyadicInterval
    memory: Memory


class HalvingStep(NamedTuple):
    """`saved` says that it ends on a save time, and `between` is for the observers."""

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    h: Float[Array, ""]
    noise: Noise
    saved: Bool[Array, ""]
    between: Between | None = None


class Verdict(NamedTuple):
    """Squared errors over the tolerance: the solver's, and those known before the noise."""

    square: Float[Array, ""]
    foreseen: Float[Array, ""]
    finite: Bool[Array, ""]
    solved: Bool[Array, ""]
    ended: Bool[Array, ""]


class Halving(eqx.Module):
    """The rules for one path.

    Attributes:
        depth: The most levels below a root.
        previsible: No step is rejected for its error, which depends on its own noise.
        forced: A shortest step is kept whatever its error.
        restarts: Earlier estimates are forgotten at each stop, where a field may jump.
        at_rest: The longest step of a path that has never moved. It has no error, but
            its derivatives do.
    """

    stops: Stops
    sizes: Sizes
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    max_steps: Int[Array, ""]
    at_rest: Float[Array, ""]
    levy_area: type[Increment] = eqx.field(static=True)
    direction: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    previsible: bool = eqx.field(static=True)
    forced: bool = eqx.field(static=True)
    restarts: bool = eqx.field(static=True)

    def driver(self, stepper: Stepper, own: Any) -> "Stack":
        """`own` is shaped for one path."""
        step = self._first_step(stepper)
        noise, shape = step.noise, step.noise.shape
        control = self.first(Stream(jnp.uint32(0), jnp.uint32(0)), noise)
        mine = stepper.with_own

        def start(own: Any, step: HalvingStep) -> Carry:
            return mine(own).start(*step[:2], self.path(stepper, step), step.between)

        start = unroll(start, own, step, budget=0)  # pyright: ignore
        carry = jax.eval_shape(start, own, step)
        attempt = lambda carry, own, step: self.attempt(mine(own), carry, step)
        attempt = unroll(attempt, carry, own, step)
        flag, number = jnp.asarray(False), step.t0
        normals = [jnp.zeros(shape[1], jnp.float32)] * shape[0]
        prepare = unroll(self.prepare, control, noise, normals)
        verdict = Verdict(number, number, flag, flag, flag)
        decide = unroll(self.decide, control, step.h, flag, verdict)
        between = draw_between(stepper)
        return Stack(self, start, attempt, prepare, decide, step, between)  # pyright: ignore

    def alone(self, stepper: Stepper, stream: Stream) -> tuple[Turn, tuple, Carry]:
        """For `run_alone`: one path's turn, its control and stack, and its first carry."""
        first = self._first_step(stepper)

        def prepare(state: tuple) -> tuple:
            before, stack = state
            stream, index = self.address(before)
            normals = stream.draws(index, *first.noise.shape)
            level, accepted = before.node.level, before.progress.accepted
            control, late, step, tried = self.prepare(before, at(stack, level), normals)
            stack = with_row(stack, late, _pushed_row(level, control.node.level))
            step = step._replace(between=stepper.between(control.stream, accepted))
            return (control, stack), (step, tried)

        def decide(state: tuple, step: tuple, verdict: Verdict) -> tuple:
            control, kept = self.decide(state[0], step[0].h, step[1], verdict)
            return (control, state[1]), kept

        move = lambda carry, step: self.attempt(stepper, carry, step[0])
        state = self.first(stream, first.noise), unwritten(first.noise, self.depth + 1)
        carry = stepper.start(*first[:2], self.path(stepper, first), first.between)
        return Turn(None, prepare, move, decide), state, carry

    def _first_step(self, stepper: Stepper) -> HalvingStep:
        shape = GAUSSIAN_FIELDS[self.levy_area], size(stepper.sde.noise_shape)
        noise = jnp.zeros(shape, stepper.sde.time_dtype)
        t0, h = jnp.asarray(self.stops.times[0]), jnp.asarray(self.sizes.shortest)
        return HalvingStep(
            t0, t0 + h, h, noise, jnp.asarray(False), blank_between(stepper)
        )

    def first(self, stream: Stream, noise: Noise) -> Control:
        place = jnp.zeros((), np.int32 if self.depth <= 30 else np.int64)
        root = DyadicInterval(place, jnp.int32(0), jnp.asarray(True), noise)
        return Control(Progress.first(), stream, root, self.sizes.start())

    def _width(self, node: DyadicInterval) -> Array:
        """In places."""
        return jnp.ones_like(node.place) << like(self.depth - node.level, node.place)

    def address(self, control: Control) -> tuple[Stream, Array]:
        """The stream and index of the node's normals. Those of a new root are number 0."""
        node, segment, whole = control.node, control.progress.segment, 2**self.depth
        place = node.place
        if self.direction < 0:  # The same trees, walked from their other ends.
            place, segment = (
                whole - place - self._width(node),
                self.stops.count - 1 - segment,
            )
        number = (whole + place) >> like(self.depth - node.level, place)
        number = jnp.where(node.is_new & (node.level == 0), 0, number)
        offset = segment.astype(jnp.uint32) << _SEGMENT_SHIFT
        if self.depth > 30:
            offset = offset + (number >> 32).astype(jnp.uint32)
        key0, key1 = control.stream
        return Stream(key0, key1 + offset), number.astype(jnp.uint32)

    def prepare(
        self, control: Control, popped: Noise, normals: list[Array]
    ) -> tuple[Control, Noise, HalvingStep, Array]:
        """Halve the node if need be. Also its later half, a step, and if to try it."""
        node, stops, segment = control.node, self.stops, control.progress.segment
        start, end = (stops.at(stops.times, segment, k) for k in (0, 1))
        unit = (end - start) * 2.0**-self.depth
        h, z = unit * like(self._width(node), unit), [like(x, unit) for x in normals]
        is_root = node.is_new & (node.level == 0)
        noise = jnp.where(node.is_new, popped, node.noise)
        halved = (
            ~is_root & ~self.sizes.suits(control.memory, h) & (node.level < self.depth)
        )
        early, late = (
            _fields(half(Piece(h, *noise), z, side))
            for side in (self.direction, -self.direction)
        )
        noise = jnp.where(
            is_root, _fields(scaled(z, h)), jnp.where(halved, early, noise)
        )
        level, h = node.level + like(halved, node.level), jnp.where(halved, h / 2, h)
        node = DyadicInterval(node.place, level, jnp.asarray(False), noise)
        last = node.place + self._width(node)
        lands = last == 2**self.depth
        t1 = jnp.where(lands, end, start + unit * like(last, unit))
        saved = lands & stops.at(stops.saved, segment, 1)
        control = control._replace(node=node)
        step = HalvingStep(start + unit * like(node.place, unit), t1, h, noise, saved)
        ready = self.sizes.suits(control.memory, h) | (level == self.depth)
        return control, late, step, ready & control.progress.running

    def path(self, stepper: Stepper, step: HalvingStep) -> OneStep:
        shape, pieces = stepper.sde.noise_shape, []
        for leaf in leaves_of(shape):
            part = step.noise[:, leaf.offset : leaf.offset + leaf.struct.size]
            pieces.append(Piece(step.h, *(x.reshape(leaf.shape) for x in part)))
        increment = increment_of(pieces, shape)
        return OneStep(
            step.t0, step.t1, increment if self.direction > 0 else reverse(increment)
        )

    def attempt(
        self, stepper: Stepper, carry: Carry, step: HalvingStep
    ) -> tuple[Carry, Verdict]:
        stepper = dataclasses.replace(
            stepper, solver=for_step(stepper.solver, saved=step.saved)
        )
        path = self.path(stepper, step)
        after, error = stepper.attempt(
            carry, step.t0, step.t1, path, between=step.between
        )
        if error is None:
            raise ValueError(
                "Adaptive steps need an error estimate, but this solver gives none; "
                "wrap it in diffrax.HalfSolver."
            )
        rests = eqx.tree_equal(after.y, stepper.sde.y0) & (step.h > self.at_rest)
        too_long = rests | stepper.limit_step(carry, step.t0, step.t1, path)
        tolerance = jnp.maximum(self.rtol, self.atol)
        too_long |= stepper.limit_for_events(carry.y, step.t0, step.t1, tolerance)
        gaps = foreseen_errors(stepper, carry.y, step.h, path, self.previsible)
        squares = (self._square(x, carry.y, carry.y) for x in gaps)
        foreseen = sum(squares, 2 * like(too_long, step.h))
        square = self._square(error, carry.y, after.y)
        verdict = Verdict(
            square, foreseen, all_finite(after.y), after.ok, after.has_ended
        )
        return after, jax.lax.stop_gradient(verdict)

    def _square(self, error: PyTree, before: PyTree, after: PyTree) -> Float[Array, ""]:
        def leaf(error: Array, before: Array, after: Array) -> Array:
            allowed = self.atol + self.rtol * jnp.maximum(abs(before), abs(after))
            return jnp.sum(jnp.where(error == 0, 0, abs(error) / allowed) ** 2)

        leaves = jax.tree.map(leaf, *jax.lax.stop_gradient((error, before, after)))
        return sum(jax.tree.leaves(leaves), jnp.zeros_like(self.atol)) / size(before)

    def decide(
        self, control: Control, h: Array, tried: Array, verdict: Verdict
    ) -> tuple[Control, Array]:
        """The next control, and whether the step is kept."""
        node, sound = control.node, verdict.finite & verdict.solved
        last = self.sizes.is_shortest(h) | (node.level == self.depth)
        accurate = (verdict.square <= 1) | self.previsible | (last & self.forced)
        kept = tried & sound & accurate & (~(verdict.foreseen > 1) | last)
        stuck = ~kept & last
        place = node.place + self._width(node)
        lands = place == 2**self.depth
        progress = control.progress.after(
            self.stops,
            self.max_steps,
            tried=tried,
            kept=kept,
            landed=lands,
            ended=verdict.ended,
            failures=(
                (stuck & ~verdict.solved, Status.SOLVER_FAILED),
                (stuck & ~verdict.finite, Status.NOT_FINITE),
                (stuck, Status.STEP_TOO_SMALL),
            ),
        )
        # The next node is as wide as the lowest set bit of its place.
        level = jax.lax.clz(place & -place) - (
            8 * place.dtype.itemsize - 1 - self.depth
        )
        following = (
            jnp.where(lands, 0, place),
            like(level, node.level),
            jnp.asarray(True),
        )
        node = DyadicInterval._make((*select(kept, following, node[:3]), node.noise))
        # The estimate of a rejected step tells of noise that is still to come.
        learns = kept if self.previsible else sound
        square = jnp.where(learns, verdict.square, control.memory.square)
        memory = self.sizes.after(
            control.memory, h, square, kept, control.node.level == 0
        )
        if self.restarts:
            memory = select(kept & lands, self.sizes.start(), memory)
        return Control(
            progress, control.stream, node, select(tried, memory, control.memory)
        ), kept


class Stack(AbstractDriver):
    """Runs the rules of `Halving` on lanes."""

    rules: Halving
    start: Unrolled
    attempt: Unrolled
    prepare: Unrolled
    decide: Unrolled
    first_step: HalvingStep
    between: Callable[..., Any] = eqx.field(static=True)

    @property
    def stops(self) -> Stops:
        return self.rules.stops

    def begin(self, stream: Stream, carry: Any, own: Any) -> Control:
        return self.decide.pack(self.rules.first(stream, self.first_step.noise))

    def safe_step(self, stream: Stream) -> HalvingStep:
        return self.prepare.pack(self.first_step._replace(between=None))._replace(
            between=self.first_step.between
        )

    def scratch(self, lanes: int) -> Float[Array, "rows numbers"]:
        return jnp.zeros(
            (lanes * (self.rules.depth + 1), self.first_step.noise.size),
            self.first_step.noise.dtype,
        )

    def iterate(
        self, lanes: Lanes, scratch: Array
    ) -> tuple[Lanes, Array, Array, HalvingStep]:
        carry, own, control = lanes
        level, (fields, noises) = control.node.level, self.first_step.noise.shape
        rows = (self.rules.depth + 1) * jnp.arange(len(level), dtype=level.dtype)
        streams, index = jax.vmap(self.rules.address)(control)
        normals = streams.draws(index, fields, noises)
        popped = rows_of(scratch, rows + level).reshape(-1, fields, noises)
        control, late, step, tried = jax.vmap(self.prepare, (0, 0, 1))(
            control, popped, normals
        )
        rows = rows + _pushed_row(level, control.node.level)
        scratch = with_rows(scratch, rows, from_cells(late).reshape(len(level), -1))
        step = step._replace(between=self.between(control.stream, control.progress))
        after, verdict = jax.vmap(self.attempt)(carry, own, step)
        control, kept = jax.vmap(self.decide)(control, step.h, tried, verdict)
        return Lanes(by_lane(kept, after, carry), own, control), scratch, kept, step


def _pushed_row(before: Array, after: Array) -> Array:
    """Row 0 is never popped, so it takes the half of a node that was not halved."""
    return jnp.where(after > before, after, 0)


def _fields(piece: Piece) -> Noise:
    return jnp.stack([x for x in piece[1:] if x is not None])
