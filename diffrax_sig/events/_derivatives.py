"""What a derivative along a path misses of its events.

It holds the number of events fixed. So it is right in the size of a jump and in the place
of a wall, but not in anything that makes jumps more or less likely. For a rate, the rest of
a mean's derivative is the payoff times that of the log-likelihood of the jumps' times.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import require
from .._numerics import replaced
from ..equations import AbstractSDE, is_event
from ..observe import influence, warning_in_derivatives
from ..tracing import (
    differentiated,
    may_jump,
    read_field,
    warn_if_differentiated,
    without_closure,
)
from ._base import AbstractJumpEvent, point_of
from ._jumps import Jumps
from ._project import Project
from ._reset import Reset
from ._scheduled import Scheduled

_BIASED = (
    "This derivative is biased: {}, and a derivative along a path holds its events "
    "fixed. {}"
)
_CURE = "Differentiate diffrax_sig.expectation, which allows for that."
_PARAMETER = "a parameter sets the rate, the time or the kind of a jump"
_NO_JUMPS = (
    "A derivative in the rate of Jumps needs that rate to be positive; take a small one in "
    "place of 0, or pass the 0 to Jumps as a number"
)


def with_scores(sde: AbstractSDE) -> AbstractSDE:
    """The equation, whose paths also find the log-likelihood of their jumps."""

    def scored(x: Any) -> Any:
        return (
            replaced(x, scored=True) if isinstance(x, Jumps) and not x.is_given else x
        )

    return replaced(sde, events=jax.tree.map(scored, sde.events, is_leaf=is_event))


def has_scores(sde: AbstractSDE) -> bool:
    """Whether `with_scores` has found any rate that may have a derivative."""
    return any(x.scored for x in _jumps(sde))


def zero_if_scores_hold(sde: AbstractSDE, rows: PyTree = None) -> Any:
    """Its derivative raises at a rate of 0, where no path shows what a jump would do."""

    def rates(own: PyTree) -> list[Array]:
        args = sde.args if own is None else eqx.combine(own, sde.args)
        fixed = (x for x in _jumps(sde) if x.scored and not x.varies)
        return [x.rate(*point_of(sde)[:2], args) for x in fixed]

    found = jax.vmap(rates)(rows) if jax.tree.leaves(rows) else rates(None)
    return sum(_zero_if_positive(x).sum() for x in found)


@jax.custom_jvp
def _zero_if_positive(rate: Array) -> Array:
    return jnp.zeros_like(rate)


@_zero_if_positive.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    zero = jnp.zeros_like(primals[0])
    return zero, require(zero, (primals[0] > 0).all(), _NO_JUMPS) * tangents[0]


def missed_derivative(sde: AbstractSDE, *, wraps: bool = True) -> str | None:
    """Why the derivatives of a mean are wrong in every parameter, if they are.

    Without `wraps`, a jump of `Project` does not count: an angle has the same slope.
    """
    for x in _jumps(sde):
        if x.reading.reads_state and (not x.scored or may_jump(x.reading.in_state)):
            verb = "jumps with" if x.scored else "depends on"
            return f"the rate of a jump {verb} the state"
    if any(isinstance(x, Reset) for x in sde.event_list) and _is_random(sde):
        return "whether a path is reset jumps with the parameters"
    for function, (t, y, *rest) in _maps(sde, wraps):
        value = lambda t, y, x: x[0](t, y, *x[1:])
        if may_jump(read_field(value, t, y, (function, *rest)).in_state):
            return "the state after an event is not continuous in that before it"
    return None


def missed_parameters(sde: AbstractSDE, rows: PyTree = None) -> list[Array]:
    """Values that have a derivative only if a path's own is wrong for that reason.

    `rows` is like `sde.args`, with the leaves that differ by path.
    """
    if sde.event_list and jax.tree.leaves(rows):
        own = jax.tree.map(lambda x: x[0], rows)
        sde = replaced(sde, args=eqx.combine(own, sde.args))
    found = [x.ts for x in sde.event_list if isinstance(x, Scheduled)]
    for x in _jumps(sde):
        point = point_of(sde)
        found += _tracers_that_jump(x.rate, *point) if x.scored else [x.rate(*point)]
    for function, arguments in _maps(sde, wraps=False):
        found += _tracers_that_jump(function, *arguments)
    return found


def misses_args(sde: AbstractSDE) -> str | None:
    """Why the derivative in some number of `sde.args` is wrong, if it is."""
    numbers, rest = eqx.partition(sde.args, eqx.is_inexact_array)
    flags = []

    def look(numbers: PyTree) -> None:
        moved = replaced(sde, args=eqx.combine(numbers, rest))
        flags.extend(differentiated(missed_parameters(moved)))

    if sde.event_list:
        jax.eval_shape(lambda x: jax.jvp(look, (x,), (x,)), numbers)
    fixed = (x for x in _jumps(sde) if x.scored and not x.varies)
    if any(not x.rate(*point_of(sde)).all() for x in fixed):
        return "the rate of a jump is 0, so that no path shows what one would do"
    return _PARAMETER if any(flags) else None


def with_event_warnings(
    sde: AbstractSDE, rows: PyTree, results: PyTree, cure: str = _CURE
) -> PyTree:
    """What a run gave, with a warning in each derivative whose mean would mislead."""
    if not sde.event_list:
        return results
    if reason := missed_derivative(sde, wraps=False):
        sources = eqx.filter(
            (sde.args, rows, missed_parameters(sde, rows)), eqx.is_array
        )
        return warning_in_derivatives(
            results, _BIASED.format(reason, cure), source=sources
        )
    warn_if_differentiated(
        missed_parameters(sde, rows), _BIASED.format(_PARAMETER, cure)
    )
    return results


def _is_random(sde: AbstractSDE) -> bool:
    """Through a jump, any coordinate may reach any other."""
    return influence(_whole_state, sde) != "none"


def _whole_state(t: Any, y: PyTree, args: PyTree) -> PyTree:
    return y


def _jumps(sde: AbstractSDE) -> list[Jumps]:
    return [x for x in sde.event_list if isinstance(x, Jumps)]


def _maps(sde: AbstractSDE, wraps: bool) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each function that gives a new state, with arguments for it."""
    for x in sde.event_list:
        if isinstance(x, AbstractJumpEvent):
            yield x.jump, x.jump_example(sde)
        elif wraps and isinstance(x, Project):
            yield x.fn, point_of(sde)


def _tracers_that_jump(function: Any, t: Any, y: Any, args: PyTree, *more: Any) -> list:
    """Of those that it reads, such as the chance that a jump is upwards."""
    (leaves, structure), held = jax.tree.flatten((t, y, more)), []
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]

    def on_leaves(xs: list[Array]) -> Any:
        t, y, more = structure.unflatten(xs)
        return function(t, y, args, *more)

    run, _ = without_closure(on_leaves, types, held)

    def jumps_in(chosen: list[int]) -> bool:
        def value(_: Any, xs: list[Array], own: list[Array]) -> Any:
            moved = dict(zip(chosen, xs, strict=True))
            return run([*own, *(moved.get(k, x) for k, x in enumerate(held))])

        reading = read_field(value, np.zeros(()), [held[k] for k in chosen], leaves)
        return may_jump(reading.in_state)

    real = [k for k, x in enumerate(held) if eqx.is_inexact_array(x)]
    return [held[k] for k in real if jumps_in([k])] if real and jumps_in(real) else []
