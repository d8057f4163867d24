"""A payoff as one vector, and what a trace of it shows."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import as_function, describe
from .._numerics import like, replaced
from ..backend import Backend
from ..engine import FixedSteps, Stages, Stepper
from ..events import Project, Reflect, has_scores, is_occurrences
from ..observe import (
    AbstractFunctionObserver,
    FirstPassage,
    Maximum,
    MeanPassageTime,
    Minimum,
    Passage,
    is_built_in,
    undated,
    with_trace,
)
from ..stepping import size
from ..tracing import TracedFunction, may_jump, read_field, without_closure
from ._jumps import across_jumps, widths_of
from ._pilot import Tuning, centres_of
from ._reads import all_that_is_read, is_plain
from ._roughness import Roughness, any_step

Payoff = Callable[..., Any]
# What a payoff is given: the state, and what was observed if anything was.
End = tuple[PyTree[Array], ...]


def _as_arrays(payoff: Payoff, *end: PyTree[Array]) -> PyTree[Array]:
    """The payoff in the state's precision. A list of numbers is an array."""
    value, dtype = payoff(*end), jnp.finfo(jax.tree.leaves(end)[0].dtype).dtype
    leaves = jax.tree.leaves(value)
    if not leaves or any(
        not eqx.is_array_like(x) or jnp.iscomplexobj(x) for x in leaves
    ):
        raise TypeError(
            "payoff must return a real number, an array or a pytree of them, but "
            f"returned {describe(value)}."
        )
    value = jax.tree.map(lambda x: jnp.asarray(x, dtype), value)
    is_vector = isinstance(value, list) and all(
        np.isscalar(x) or getattr(x, "ndim", 1) == 0 for x in value
    )
    return jnp.stack(value) if is_vector else value


def _traced(payoff: Payoff, end: End) -> TracedFunction:
    return TracedFunction.of("payoff", payoff, *end, call=_as_arrays)


def _flat(payoff: TracedFunction, end: End) -> Float[Array, " values"]:
    return jnp.concatenate([x.ravel() for x in jax.tree.leaves(payoff(*end))])


class FlatPayoff(eqx.Module):
    """Called with the end of one path.

    Attributes:
        roughness: What autodiff would miss, if derivatives may be taken.
    """

    payoff: TracedFunction
    shapes: "_Hashable" = eqx.field(static=True)
    roughness: Roughness = eqx.field(static=True)

    @staticmethod
    def of(payoff: Payoff, stepper: Stepper, *, slopes: bool) -> "FlatPayoff":
        """`slopes` says whether derivatives may be taken."""
        end, roughness = _example(stepper), Roughness()
        as_function("payoff", payoff, ", ".join(["y", "observed"][: len(end)]))
        _check_arity(payoff, end)
        traced = _traced(payoff, end)
        if slopes:
            reading = read_field(lambda _, end, f: f(*end), np.zeros(()), end, traced)
            timed = _reads_passage_time(traced, end)
            timed = timed or _reads_touches(traced, end, stepper.sde.event_list)
            roughness = Roughness.of(reading.in_state, timed, size(end), stepper)
        return FlatPayoff(traced, _Hashable(traced.traced.shapes), roughness)

    @property
    def differenced(self) -> bool:
        return self.roughness.differenced

    @property
    def size(self) -> int:
        return self.shapes.size

    def tuning(
        self, fixed: FixedSteps, scenarios: int, backend: Backend | None
    ) -> Tuning:
        """With the axes [scenario, time] first."""
        widths = widths_of(fixed, scenarios, backend) if self.differenced else None
        if not has_scores(fixed.stepper.sde):
            return Tuning(widths)
        return Tuning(widths, centres_of(fixed, self, scenarios, backend))

    def __call__(
        self, end: End, tuning: Tuning, log_likelihood: Array | None = None
    ) -> Float[Array, " values"]:
        """Of one path. The likelihood of its jumps changes the derivatives alone."""
        payoff, (widths, centres) = functools.partial(_flat, self.payoff), tuning
        values = payoff(end) if widths is None else across_jumps(payoff, end, widths)
        if centres is None or log_likelihood is None:
            return values
        # A likelihood ratio less 1 has mean 0, so any centre will do, and the mean is best.
        excess = jnp.expm1(log_likelihood - jax.lax.stop_gradient(log_likelihood))
        return values + (values - like(centres, values)) * like(excess, values)


def version_of(payoff: FlatPayoff, stepper: Stepper) -> Callable[[], Any]:
    """Gives what changes with the payoff and the observed functions, as they are then."""
    sde, end = stepper.sde, _example(stepper)
    stages = stepper.stages.members if stepper.stages else ()

    def traces() -> Any:
        again = _traced(payoff.payoff, end), [with_trace(x, sde) for x in stages]
        return jax.tree.structure(again)

    sources = [x.source for x in stages]
    if not (is_plain((end, sde.args)) and all(map(is_built_in, sources))):
        return traces
    traced = [x.fn for x in sources if isinstance(x, AbstractFunctionObserver)]
    functions = [x.function for x in (payoff.payoff, *traced)]  # pyright: ignore
    return lambda: all_that_is_read(functions) or traces()


class _Hashable:
    """A pytree of hashable leaves, as a static field."""

    def __init__(self, tree: PyTree, of_leaf: Callable[[Any], Any] = lambda x: x):
        leaves, structure = jax.tree.flatten(tree)
        self._key = (structure, *map(of_leaf, leaves))

    @functools.cached_property
    def tree(self) -> PyTree:
        return self._key[0].unflatten(self._key[1:])

    @functools.cached_property
    def size(self) -> int:
        return size(self.tree)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashable) and self._key == other._key


def _example(stepper: Stepper) -> End:
    if stepper.stages is None:
        return (stepper.sde.y0,)
    return stepper.sde.y0, _observed_ones(outline(stepper))


def outline(tree: PyTree) -> _Hashable:
    """What a compiled program is specialised to: all but the values of the arrays."""
    shape = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x
    return _Hashable(tree, shape)


@functools.lru_cache(64)
def _observed_ones(stepper: _Hashable) -> PyTree[np.ndarray]:
    shapes = eqx.filter_eval_shape(_observed_at_start, stepper.tree)
    return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)


def _observed_at_start(stepper: Stepper) -> PyTree[Array]:
    assert stepper.stages is not None
    rows, carry = stepper.stages.times.size, stepper.start(*any_step(stepper))
    repeat = lambda x: jnp.broadcast_to(x, (rows, *x.shape))
    return stepper.finish(carry, jax.tree.map(repeat, carry.saved))[1]


def _check_arity(payoff: Payoff, end: End) -> None:
    try:
        inspect.signature(payoff).bind(*end)
    except ValueError:  # Built-in functions may not tell their parameters.
        pass
    except TypeError:
        wanted = (
            "(y, observed), since observe is given"
            if end[1:]
            else "y alone, without observe"
        )
        raise TypeError(
            f"payoff must be a function of {wanted}, but got one of "
            f"{inspect.signature(payoff)}."
        ) from None


def thresholds_of(payoff: FlatPayoff, stepper: Stepper) -> list[Array]:
    """The tracers that it closes over and may jump in, such as a digital's strike."""
    if not payoff.differenced:
        return []
    end, held = _example(stepper), []
    flat, _ = without_closure(
        lambda xs: _flat(payoff.payoff, jax.tree.structure(end).unflatten(xs)),
        jax.tree.leaves(end),
        held,
    )

    def jumps_in(k: int) -> bool:
        value = lambda _, x, ends: flat([*ends, *held[:k], x, *held[k + 1 :]])
        reading = read_field(value, np.zeros(()), held[k], jax.tree.leaves(end))
        return may_jump(reading.in_state)

    return [x for k, x in enumerate(held) if eqx.is_inexact_array(x) and jumps_in(k)]


def may_hide_events(payoff: FlatPayoff, stepper: Stepper) -> list[bool]:
    """For each value, whether it may be constant on some paths and not on others."""
    end, found = _example(stepper), []
    for k, x in enumerate(jax.tree.leaves(payoff.shapes.tree)):
        leaf = lambda _, end, f, k=k: jax.tree.leaves(f(*end))[k]
        reading = read_field(leaf, np.zeros(()), end, payoff.payoff)
        is_rough = reading.in_state or Roughness.of((), False, 0, stepper).has_kinks
        found += [reading.reads_state and bool(is_rough)] * math.prod(x.shape)
    return found


def _reads(
    payoff: TracedFunction, end: End, part: Callable[[End], list[Array]]
) -> bool:
    """Whether it depends on those leaves of the end."""
    if not part(end):
        return False
    in_part = lambda _, new, end: _flat(payoff, eqx.tree_at(part, end, new))
    return read_field(in_part, np.zeros(()), part(end), end).reads_state


def _reads_passage_time(payoff: TracedFunction, end: End) -> bool:
    is_passage = lambda x: isinstance(x, Passage)
    times = lambda end: [
        x.time for x in jax.tree.leaves(end, is_passage) if is_passage(x)
    ]
    return _reads(payoff, end, times)


def _reads_touches(payoff: TracedFunction, end: End, events: list[Any]) -> bool:
    """Whether it reads how often or when a wall or a projection acted, which jumps."""

    def touches(end: End) -> list[Array]:
        results = filter(is_occurrences, jax.tree.leaves(end, is_occurrences))
        pairs = zip(results, itertools.cycle(events))
        chosen = (x for x, event in pairs if isinstance(event, Reflect | Project))
        return [leaf for x in chosen for leaf in (x.count, x.times)]

    return _reads(payoff, end, touches)


def stages_for(payoff: TracedFunction, stepper: Stepper) -> Stages | None:
    """The stepper's, without the work on passage times if nothing needs those."""
    stages = stepper.stages
    if stages is None or stages.stops or _reads_passage_time(payoff, _example(stepper)):
        return stages
    return replaced(stages, members=tuple(map(undated, stages.members)))


def reads_jointly(payoff: TracedFunction, stepper: Stepper) -> bool:
    """Whether its mean may need more than the law of one quantity inside a step."""
    stages, end = stepper.stages, _example(stepper)
    assert stages is not None
    pairs = zip(stages.observers, stages.structure.flatten_up_to(end[1]), strict=True)
    (observer, seen), *more = (x for x in pairs if getattr(x[0], "samples_between", 0))
    if not more and type(observer) is MeanPassageTime:
        mean_time = lambda _, x, y: _flat(payoff, (y, x))
        return not read_field(mean_time, np.zeros(()), end[1], end[0]).affine
    if more or type(observer) not in (FirstPassage, Maximum, Minimum):
        return True
    if not isinstance(observer, FirstPassage):
        return size(seen) > 1
    # Given a midpoint, .survival keeps only its mean. That will do for a payoff that is
    # linear in it, with a slope that does not read .time.
    is_passage = lambda x: isinstance(x, Passage)

    def value(time: Any, survival: Any, end: End) -> Array:
        put = lambda x: Passage(time, survival) if is_passage(x) else x
        return _flat(payoff, jax.tree.map(put, end, is_leaf=is_passage))

    slope = lambda _, x, end: jax.jacfwd(value, 1)(*x, end)
    return not observer.stop and bool(
        read_field(value, seen.time, seen.survival, end).in_state
        or read_field(slope, np.zeros(()), seen, end).reads_state
    )
