"""A short while loop inside a step, which has derivatives in both modes.

JAX cannot go back through a while loop, since it would not know how much to keep. This one
keeps nothing: it runs again up to each turn, so k turns cost k²/2 in reverse mode.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.interpreters import ad, mlir
from jaxtyping import Array, Bool

from ..tracing import differentiated, jvp_of, program_primitive
from ._path_loop import Leaves, converted

T = TypeVar("T")


def repeat_while(
    goes_on: Callable[[T], Bool[Array, ""]], turn: Callable[[T], T], state: T
) -> T:
    """`jax.lax.while_loop`, for a loop of a few turns."""
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
    test, body = (converted(function, state)[0] for function in (goes_on, turn))
    return _repeated(test, body, state)


@jax.custom_jvp
def _repeated(goes_on: Any, turn: Any, state: Any) -> Any:
    return jax.lax.while_loop(goes_on, turn, state)


@functools.partial(_repeated.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple:
    goes_on, turn, state = primals
    given = jax.tree.map(lambda x: not _is_zero(x), tangents[1:])
    loop = _Loop(given[0], _moving(goes_on, turn, state, given))
    count, end = repeat_while(
        lambda x: goes_on(x[1]), lambda x: (x[0] + 1, turn(x[1])), (jnp.int32(0), state)
    )
    filled = lambda x: jnp.zeros(x.shape, x.dtype) if _is_zero(x) else x
    changes = jax.tree.map(filled, eqx.filter(tangents[1:], loop.flags))
    change = _linear(loop.pushed, loop.pulled, (count, turn, state), changes)
    return end, eqx.combine(change, zero_from_primal(end, symbolic_zeros=True))


def _is_zero(x: Any) -> bool:
    return isinstance(x, SymbolicZero)


def _moving(goes_on: Any, turn: Any, state: Any, given: Any) -> Any:
    """For each leaf of the state, whether some turn gives it a tangent."""
    flags = []

    def probed(goes_on: Any, both: Any) -> None:
        varied, held = eqx.partition(both, given)

        def run(varied: Any) -> None:
            end = jax.lax.while_loop(goes_on, *eqx.combine(varied, held))
            flags.extend(differentiated(jax.tree.leaves(end)))

        jax.jvp(run, (varied,), (varied,))

    jax.eval_shape(probed, goes_on, (turn, state))
    return jax.tree.structure(state).unflatten(flags)


@dataclasses.dataclass(frozen=True)
class _Loop:
    """The derivative of `count` turns. It has flags for the leaves that have tangents.

    Attributes:
        shared: Those of what a turn closes over.
        carried: Those of the state.
    """

    shared: Any
    carried: Any

    @property
    def flags(self) -> tuple[Any, Any]:
        return self.shared, self.carried

    def _turn_at(self, turn: Any, state: Any) -> tuple[Callable[..., Any], Any]:
        """A turn as a function of the leaves with tangents, and those leaves."""
        varied, held = eqx.partition((turn, state), self.flags)

        def run(varied: Any) -> tuple[Any, Any]:
            turn, state = eqx.combine(varied, held)
            return eqx.filter(after := turn(state), self.carried), after

        return run, varied

    def pushed(self, known: tuple, changes: tuple) -> Any:
        count, turn, state = known

        def forward(x: tuple) -> tuple:
            run, point = self._turn_at(turn, x[0])
            _, change, after = jax.jvp(run, [point], [(changes[0], x[1])], has_aux=True)
            return after, change

        return _times(count, lambda _, x: forward(x), (state, changes[1]))[1]

    def pulled(self, known: tuple, cotangent: Any) -> tuple:
        count, turn, state = known

        def back(k: Array, x: tuple) -> tuple:
            earlier = _times(count - 1 - k, lambda _, x: turn(x), state)
            pull = jax.vjp(*self._turn_at(turn, earlier), has_aux=True)[1]
            ((shared, carried),) = pull(x[1])
            return jax.tree.map(jnp.add, x[0], shared), carried

        zeros = jax.tree.map(jnp.zeros_like, eqx.filter(turn, self.shared))
        return _times(count, back, (zeros, cotangent))


def _times(count: Array, turn: Callable[[Array, T], T], state: T) -> T:
    counted = lambda x: (x[0] + 1, turn(*x))
    return repeat_while(lambda x: x[0] < count, counted, (jnp.int32(0), state))[1]


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """A function that is linear in all but its first inputs, and its transpose."""

    run: Callable[..., Leaves]
    transposed: Callable[..., Leaves]
    known: int
    shapes: tuple[Any, ...]

    def __repr__(self) -> str:
        return "turns"


def _linear(run: Any, transposed: Any, known: Any, x: tuple) -> Any:
    """run(known, x), whose result is like the last part of x."""
    held, layout = jax.tree.flatten(known)

    def on_leaves(function: Any, structure: Any) -> Callable[..., Leaves]:
        def flat(*xs: Array) -> Leaves:
            parts = (
                layout.unflatten(xs[: len(held)]),
                structure.unflatten(xs[len(held) :]),
            )
            return jax.tree.leaves(function(*parts))

        return flat

    ins, outs = jax.tree.structure(x), jax.tree.structure(x[-1])
    both = on_leaves(run, ins), on_leaves(transposed, outs)
    linear = LinearMap(*both, len(held), _avals(jax.tree.leaves(x[-1])))
    return outs.unflatten(_bind(*held, *jax.tree.leaves(x), linear=linear))


def _avals(xs: Any, *axis: int) -> tuple[Any, ...]:
    return tuple(jax.core.ShapedArray((*axis, *x.shape), x.dtype) for x in xs)


def _run(*inputs: Array, linear: LinearMap) -> Leaves:
    return linear.run(*inputs)


def _batch(inputs: Any, axes: Any, *, linear: LinearMap) -> Any:
    known = linear.known
    size = next(x.shape[k] for x, k in zip(inputs, axes, strict=True) if k is not None)
    spread = lambda x, k: (
        jnp.broadcast_to(x, (size, *x.shape)) if k is None else jnp.moveaxis(x, k, 0)
    )

    def mapped(function: Any) -> Callable[..., Leaves]:
        in_axes = lambda xs: (*axes[:known], *[0] * (len(xs) - known))
        return lambda *xs: jax.vmap(function, in_axes(xs), axis_size=size)(*xs)

    both = mapped(linear.run), mapped(linear.transposed)
    wider = LinearMap(*both, known, _avals(linear.shapes, size))
    changes = map(spread, inputs[known:], axes[known:])
    return _bind(*inputs[:known], *changes, linear=wider), [0] * len(linear.shapes)


def _transpose(cotangents: Any, *inputs: Any, linear: LinearMap) -> list[Any]:
    known, changes = inputs[: linear.known], inputs[linear.known :]
    shapes = _avals(x.aval if ad.is_undefined_primal(x) else x for x in changes)
    back = LinearMap(linear.transposed, linear.run, len(known), shapes)
    found = _bind(*known, *map(ad.instantiate_zeros, cotangents), linear=back)
    wanted = lambda x, cotangent: cotangent if ad.is_undefined_primal(x) else None
    return [*[None] * len(known), *map(wanted, changes, found)]


_bind = program_primitive(
    "linear_map",
    run=_run,
    shapes=lambda *_, linear: linear.shapes,
    batch=_batch,
    jvp=lambda primals, tangents, linear: jvp_of(linear.run, primals, tangents),
    transpose=_transpose,
    lowerings={None: mlir.lower_fun(_run)},
)
