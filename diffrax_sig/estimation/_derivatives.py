"""JAX's derivatives of a run whose paths are not smooth in its parameters.

An expectation is smooth where its paths are not. Autodiff along paths is right up to the
first derivative that jumps, and misses that one's own derivative. From there on, each
derivative is a central difference of the one before it, in the parameters.

Linearisation drops a custom rule on a tangent. So each rule adds a term that is zero, is a
function of the parameters alone, and whose own derivative is the next order.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Float, PyTree

from .._checks import is_traced, warn
from ..tracing import warn_if_differentiated, with_varied, without_closure
from ._bumps import Columns, Leaves, bump_widths, differences, needs_bumps
from ._pilot import Pilot
from ._roughness import MOST_BUMPED, Roughness

Result = tuple[Float[Array, "scenarios numbers"], PyTree[Array]]

_TOO_MANY = (
    "The {} of this expectation may be wrong: {}, and finite differences are taken in at "
    f"most {MOST_BUMPED} real parameters. Differentiate in fewer at a time, or smooth it."
)
_KINK = "second derivatives", "the payoff, the equation or an observer may have a kink"
_THRESHOLD = (
    "the payoff or an event jumps in a parameter of its own, which autodiff misses"
)
_TOO_DEEP = (
    "A derivative of this order may be wrong: across a jump or a kink it takes three or "
    "more differences in turn, and is mostly noise. Smooth the payoff, or stop at the "
    "second derivative."
)
_NO_ERROR = (
    "The second derivatives of this expectation may be mostly noise, as they are "
    "differences of differences: {}. Smooth the jump, or pass sensitivities=2 to see their "
    "errors."
)


def with_derivatives(
    run: Callable[[PyTree, PyTree], Result],
    pilot: Callable[[PyTree, PyTree], Pilot],
    arguments: tuple[PyTree, PyTree],
    roughness: Roughness,
    thresholds: Leaves,
    has_errors: bool,
) -> Result:
    """`run(*arguments)`, whose first result alone has derivatives.

    The first argument's leaves have a row for each scenario. `thresholds` are tracers in
    which the payoff jumps. If the caller `has_errors` to report, noise needs no warning.
    """
    if not roughness.has_kinks:
        return run(*arguments)
    traced, rest = eqx.partition(arguments, is_traced)
    (xs, structure), caught = jax.tree.flatten(traced), []
    types = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=jax.typeof(x).weak_type)
        for x in xs
    ]
    of_leaves = lambda f: lambda xs: f(*eqx.combine(structure.unflatten(xs), rest))
    function, (shape, _) = without_closure(of_leaves(run), types, caught)
    if caught:  # These tracers will be gone by the time that a rule needs the pilot.
        traced_pilot = without_closure(of_leaves(pilot), types, caught)[0]
        few_paths = lambda: traced_pilot
    else:
        few_paths = functools.cache(
            lambda: without_closure(of_leaves(pilot), types, [])[0]
        )
    rows = len(jax.tree.leaves(traced[0]))
    rules = _Rules(function, few_paths, shape, rows, roughness, has_errors)
    return rules.first(is_zero=False)([*xs, *caught], thresholds)


def _as_arrays(tree: PyTree) -> PyTree:
    """A rule gets the Python numbers that `jax.grad` or `jax.jvp` was given."""
    return jax.tree.map(
        lambda x: jnp.asarray(x) if isinstance(x, float | complex) else x, tree
    )


def _are_moving(tangents: Leaves) -> tuple[bool, ...]:
    return tuple(not isinstance(x, SymbolicZero) for x in tangents)


def _nonzero(tangents: Leaves) -> Leaves:
    return list(itertools.compress(tangents, _are_moving(tangents)))


@dataclasses.dataclass(frozen=True)
class _Rules:
    """`shape` is that of the values, and the first `rows` inputs are by scenario."""

    run: Callable[[Leaves], Result]
    pilot: Callable[[], Callable[[Leaves], Pilot]]
    shape: jax.ShapeDtypeStruct
    rows: int
    roughness: Roughness
    has_errors: bool

    def first(self, *, is_zero: bool) -> Callable[[Leaves, Leaves], Any]:
        """The run, or else zeros, with the run's derivatives."""
        zeros = lambda *_: (jnp.zeros(self.shape.shape, self.shape.dtype), None)
        function = jax.custom_jvp(zeros if is_zero else lambda xs, _: self.run(xs))

        def rule(primals: tuple, tangents: tuple) -> tuple:
            primals, tangents = _as_arrays((primals, tangents))
            (xs, _), columns = primals, self._columns(tangents[0])
            jump = self.roughness.jump
            jump = jump or (_THRESHOLD if any(_are_moving(tangents[1])) else None)
            if columns.can_bump(xs):
                (values, rest), tangent = self._changes(xs, tangents[0], bool(jump))
                values += self.first(is_zero=True)(*primals)[0]
            else:
                if jump and columns.count(xs):
                    warn(_TOO_MANY.format("derivatives", jump))
                xs = warn_if_differentiated(xs, _TOO_MANY.format(*_KINK))
                (values, rest), tangent = self._by_autodiff(xs, tangents[0])
            results = function(*primals) if is_zero else (values, rest)
            return results, (tangent, zero_from_primal(results[1], symbolic_zeros=True))

        function.defjvp(rule, symbolic_zeros=True)
        return function

    def _columns(self, tangents: Leaves) -> Columns:
        return Columns(_are_moving(tangents), self.rows, self.shape.shape[0])

    def _by_autodiff(self, xs: Leaves, tangents: Leaves) -> tuple[Result, Array]:
        run, point = with_varied(
            lambda *xs: self.run([*xs]), xs, _are_moving(tangents), (True, True)
        )
        both = lambda *xs: tuple(run(*xs))
        values, tangent, rest = jax.jvp(both, point, _nonzero(tangents), has_aux=True)
        return (values, rest), tangent

    def _changes(
        self, xs: Leaves, tangents: Leaves, jumps: bool
    ) -> tuple[Result, Array]:
        """The results and their tangent, whose own derivatives are differences."""
        columns, still = self._columns(tangents), _as_arrays(jax.lax.stop_gradient(xs))
        dtype, values = self.shape.dtype, lambda xs: self.run(xs)[0]
        is_bumped: Any = jumps
        if self.roughness.has_root and not jumps:
            is_bumped = needs_bumps(self.pilot(), columns, still, dtype)
        # Under jit the pilot's verdict is not known yet, so both kinds of slope are traced.
        may_bump = is_traced(is_bumped) or bool(is_bumped)
        must_bump = may_bump and not is_traced(is_bumped)
        extras = []
        if may_bump:
            widths = bump_widths(self.pilot(), columns, still, dtype, is_bumped)
            extras = [widths, jnp.asarray(is_bumped)]
        bumped = functools.partial(differences, values, self.shape, columns)

        def slopes(xs: Leaves, extras: Leaves) -> Array:
            if must_bump:
                return bumped(xs, *extras)
            zeros = jnp.zeros((columns.count(xs), columns.scenarios), dtype)
            moved = lambda x: values(columns.moved(xs, x[:, None] + zeros))
            exact = jnp.moveaxis(jax.jacfwd(moved)(zeros[:, 0]), -1, 0)
            return jnp.where(extras[1], bumped(xs, *extras), exact) if extras else exact

        shape, depth = (
            _with_columns(self.shape, columns.count(xs)),
            jumps or self.roughness.differenced,
        )
        found = self._higher(slopes, shape, int(depth), columns)(xs, extras)
        found = found + bumped(still, *extras) if may_bump else found
        tangent = columns.applied(found, tangents)
        if must_bump:
            return self.run(still), tangent
        result, exact = self._by_autodiff(still, tangents)
        return result, tangent + (jnp.where(is_bumped, 0, exact) if may_bump else exact)

    def _higher(
        self, function: Any, shape: Any, depth: int, last: Columns | None
    ) -> Callable[[Leaves, Leaves], Array]:
        """Zeros, whose derivatives are the function's, by differences.

        The function has taken `depth` differences already. If it is a gradient, that is
        in `last`, and a Hessian in the same columns is made symmetric.
        """
        zeros = jax.custom_jvp(lambda xs, extras: jnp.zeros(shape.shape, shape.dtype))

        def rule(primals: tuple, tangents: tuple) -> tuple:
            primals, tangents = _as_arrays((primals, tangents))
            (xs, extras), columns = primals, self._columns(tangents[0])
            still = _as_arrays(jax.lax.stop_gradient(xs))
            if not columns.can_bump(xs):
                warn(_TOO_MANY.format(*_KINK))
                each = lambda *xs: [function([*xs], extras)]
                run, point = with_varied(each, xs, columns.moving, [True])
                return zeros(*primals), jax.jvp(run, point, _nonzero(tangents[0]))[1][0]
            if depth >= 2:
                warn(_TOO_DEEP)
            elif self.roughness.jump and not self.has_errors:
                warn(_NO_ERROR.format(self.roughness.jump))

            def slopes(xs: Leaves, extras: Leaves) -> Array:
                inner = lambda xs: function(xs, extras[:-1])
                found = differences(inner, shape, columns, xs, extras[-1])
                return (found + found.swapaxes(0, 1)) / 2 if columns == last else found

            extras = [*extras, bump_widths(self.pilot(), columns, still, shape.dtype)]
            wider = _with_columns(shape, columns.count(xs))
            change = self._higher(slopes, wider, depth + 1, None)(xs, extras)
            found = slopes(still, extras) + change
            return zeros(*primals), columns.applied(found, tangents[0])

        zeros.defjvp(rule, symbolic_zeros=True)
        return zeros


def _with_columns(shape: Any, count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count, *shape.shape), shape.dtype)
