"""What both filters share: moving an ensemble from each time to the next."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import as_float
from .._numerics import at, like
from ..backend import (
    SAMPLED_PATHS,
    Backend,
    Job,
    Lanes,
    Mapped,
    check_backend,
    default_batch_size,
    even_batch_size,
    map_paths,
)
from ..brownian import BrownianTree, Slot, Stream
from ..engine import (
    Outcome,
    Status,
    Stepper,
    Transition,
    break_times,
    checkpointed_scan,
    count_steps,
    flat_states,
    tree_for,
)
from ..equations import AbstractSDE, as_field, choose_solver
from ..events import EventGroup, check_events, check_solver_for_events, new_state
from ..stepping import traits_of
from ..tracing import TracedFunction
from ._data import Intervals

Y = PyTree[Array]
Time = Float[Array, ""]

# What reverse mode may keep of the ensembles before it recomputes them in blocks.
_MOST_BYTES_KEPT = 2**30
# Interval k takes the stream numbered k.
_INITIAL, _FORECAST = -1, -2


class Update(NamedTuple):
    """What a filter reports of one time.

    Attributes:
        log_likelihood: That of the datum, given the earlier ones.
        failed: How many paths failed on the way to it.
        status: The highest `Status` among those.
        sampled: A few of the states, for the checks of the steps.
    """

    log_likelihood: Float[Array, ""]
    mean: Y
    variance: Y
    ess: Float[Array, ""] | None
    failed: Int[Array, ""]
    status: Int[Array, ""]
    sampled: Float[Array, "paths n"]

    @staticmethod
    def of(term: Array, y: Y, weights: Array, status: Array, ess: Any) -> "Update":
        """From the states and their weights, which add up to 1."""
        column = lambda x: jnp.expand_dims(weights, range(1, x.ndim))
        average = lambda x: (like(column(x), x) * x).sum(0)
        square = lambda x, mean: ((x := x - mean[None]) * x.conj()).real
        live = jax.tree.map(lambda x: jnp.where(column(x) > 0, x, 0), y)
        mean = jax.tree.map(average, live)
        variance = jax.tree.map(average, jax.tree.map(square, live, mean))
        picks = np.linspace(0, len(status) - 1, SAMPLED_PATHS + 2)[1:-1].astype(int)
        sampled = flat_states(jax.tree.map(lambda x: x[picks], y), 1)
        failed = jnp.sum(status != 0, dtype=np.int32)
        found = term, mean, variance, ess, failed, status.max()
        return Update(*found, jax.lax.stop_gradient(sampled))


class Run(NamedTuple):
    """An `Update` for each interval, and equally likely states after the last."""

    updates: Update
    y: Y
    scheduled: dict[str, list[Array]]
    backend: Backend


class Observation(NamedTuple):
    """function(t, y, *rest), or zeros where there is no datum.

    There the function need not be defined, nor have a derivative.
    """

    function: TracedFunction
    t: Time
    rest: tuple[Any, ...]
    has_datum: Array

    def __call__(self, y: Y) -> Array:
        value = lambda: self.function(self.t, y, *self.rest)
        zeros = lambda: jnp.zeros_like(self.function.traced.shapes)
        return jax.lax.cond(self.has_datum, value, zeros)


class _Path(NamedTuple):
    """One member's transition, and then its observation."""

    transition: Transition
    observe: Observation

    def __call__(self, indices: Array, rows: tuple[Any, Y]) -> tuple[Outcome, None]:
        def run(numbers: Array, y: Y) -> Outcome:
            outcome = self.transition(numbers, y)
            observed = Lanes.of(numbers).map(self.observe)(outcome.ys)
            return outcome._replace(observed=observed)

        # The kernel's reverse mode starts from these inputs alone, and so must XLA's.
        run = jax.checkpoint(run, prevent_cse=False) if indices.ndim else run
        return run(indices if rows[0] is None else rows[0], rows[1]), None


class Plan(NamedTuple):
    """A filter's checked arguments, for an ensemble of `count` paths."""

    stepper: Stepper
    intervals: Intervals
    most_steps: int
    stream: Stream
    tree: BrownianTree | None
    initial: TracedFunction | None
    count: int
    quasi: bool
    backend: Backend | None

    @staticmethod
    def of(
        sde: AbstractSDE,
        ts: Any,
        solver: diffrax.AbstractSolver | None,
        key: Any,
        count: int,
        dt: float,
        initial: Any,
        backend: Backend | None,
        *,
        quasi: bool = False,
    ) -> "Plan":
        check_backend(backend)
        count_steps(sde, dt)
        dt, stream = abs(as_float("dt", dt)), Stream.from_key(key)
        intervals = Intervals.of(sde, ts, break_times(sde, found=solver is None), dt)
        solver = choose_solver(sde, solver, adaptive=False)
        check_solver_for_events(sde, solver)
        check_events(sde, min(dt, abs(sde.t1 - sde.t0)), shared=initial is None)
        if initial is not None:
            as_field("initial", initial, "key, args")
            example = sde.y0, np.zeros(2, np.uint32), sde.args
            initial = TracedFunction.of("initial", initial, *example, call=_drawn)
        traits, tree = traits_of(solver), None
        if traits.inner_times:
            tree, quasi = tree_for(sde, traits.levy_area, None, stream), False
        steps = Stepper(sde.without_span(), solver), intervals, intervals.bound(sde, dt)
        return Plan(*steps, stream, tree, initial, count, quasi, backend)

    def stream_of(self, number: Any) -> Stream:
        return Stream(*self.stream.words(jnp.asarray(number, np.int32), Slot.WINDOW))

    @property
    def forecast_key(self) -> Array:
        return jnp.stack(self.stream_of(_FORECAST))

    def first_states(self) -> Y:
        sde, initial = self.stepper.sde, self.initial
        numbers = jnp.arange(self.count, dtype=np.int32)
        words = jnp.stack(self.stream_of(_INITIAL).child(numbers), axis=-1)
        draw = lambda key: sde.y0 if initial is None else initial(sde.y0, key, sde.args)
        return jax.vmap(draw)(words)

    def run(self, first: Any, data: PyTree[Array], update: Any) -> tuple[Any, Run]:
        """The filter's last state, and its run, which has no `y` yet.

        `update(turn, state)` gives the next state, an `Update`, and the `Turn.moved`.
        """
        backends, sde = [], self.stepper.sde

        def turn(state: Any, k: Array) -> Any:
            t0, t1, steps, row = (at(x, k) for x in self.intervals[:4])
            span = t0, t1, steps, self.most_steps, self.stream_of(k)
            move = Transition(self.stepper, *span, self.tree, state[1], self.quasi)
            datum = jax.tree.map(lambda x: at(x, jnp.maximum(row, 0)), data)
            now = Turn(self, move.prepared(), sde.direction * t1, datum, row >= 0)
            after, found, moved = update(now, state[0])
            backends.append(moved.backend)
            scheduled = jax.tree.map(jnp.max, moved.each.end.memories)
            return (after, jax.lax.stop_gradient(scheduled)), found

        turns, start = len(self.intervals.ends), (first, EventGroup.last_scheduled(sde))
        kept = 4 * turns * sum(x.nbytes for x in jax.tree.leaves(first))
        (last, scheduled), updates = checkpointed_scan(
            turn, start, turns, keeps_all=kept <= _MOST_BYTES_KEPT
        )
        return last, Run(updates, None, scheduled, backends[0])


class Turn(NamedTuple):
    """One interval, which ends at t. Its datum means nothing unless it `has_row`."""

    plan: Plan
    transition: Transition
    t: Time
    datum: PyTree[Array]
    has_row: Array

    def moved(
        self, y: Y, observe: Observation, numbers: Any = None, **options: Any
    ) -> Mapped:
        """To t. Each path has the noise of its place, or of its entry in `numbers`."""
        plan, size = self.plan, self.plan.stepper.sde.size
        batch = even_batch_size(plan.count, default_batch_size(size), None)
        sizes = plan.count, plan.most_steps, size, size + 2, batch
        job = Job(_Path(self.transition, observe), *sizes, rows=(numbers, y), **options)
        return map_paths(job, plan.backend)


def with_nan_observed(status: Int[Array, " count"], are_numbers: Array) -> Array:
    """For sound paths, at whose states the user's function failed."""
    return jnp.where((status == 0) & ~are_numbers, Status.OBSERVED_NAN.value, status)


def _drawn(initial: Any, y: Y, words: Array, args: PyTree) -> Y:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return new_state("initial", lambda *_: initial(key, args), None, y)  # pyright: ignore
