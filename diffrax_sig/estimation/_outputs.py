"""A payoff and its sensitivities as one vector of outputs, and back."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import warn
from ..engine import Stepper
from ..equations import AbstractSDE
from ..stepping import size
from ..tracing import find_jump_tracers
from ._payoff import FlatPayoff, outline
from ._roughness import MOST_BUMPED

_MOST_INPUTS = 256
_MOVED_JUMP = (
    "A value in args sets the time of a jump in t, and the sensitivity to it misses the "
    "effect of moving that jump; close over the value, or write a smooth switch such as "
    "jax.nn.sigmoid((t - time) / width)."
)


def inputs_of(sde: AbstractSDE) -> dict[str, PyTree]:
    """What sensitivities are taken to: the floating-point leaves of y0 and args."""
    return eqx.filter({"y0": sde.y0, "args": sde.args}, eqx.is_inexact_array)


def with_inputs(sde: AbstractSDE, inputs: dict[str, PyTree]) -> AbstractSDE:
    whole = eqx.combine(inputs, {"y0": sde.y0, "args": sde.args})
    return eqx.tree_at(
        lambda x: (x.y0, x.args),
        sde,
        (whole["y0"], whole["args"]),
        is_leaf=lambda x: x is None,
    )


def derivatives_in(
    sde: AbstractSDE, function: Callable[[Any], tuple[Array, Any]], order: int
) -> tuple[list[Array], Any]:
    """The values of a function of the inputs, and its derivatives up to this order.

    Each adds a last axis over the inputs' numbers. Its second result is passed on.
    """

    def lower(inputs: dict[str, PyTree]) -> tuple[list[Array], Any]:
        values, rest = function(inputs)
        return [values], rest

    def raised(lower: Any) -> Any:
        def higher(inputs: dict[str, PyTree]) -> tuple[list[Array], Any]:
            last = lambda inputs: ((found := lower(inputs))[0][-1], found)
            slopes, (known, rest) = jax.jacfwd(last, has_aux=True)(inputs)
            flat = lambda x: x.astype(known[0].dtype).reshape(*known[-1].shape, -1)
            columns = jnp.concatenate(
                [flat(x) for x in jax.tree.leaves(slopes)], axis=-1
            )
            return [*known, columns], rest

        return higher

    return (raised(raised(lower)) if order == 2 else raised(lower))(inputs_of(sde))


class Outputs:
    """The layout: the payoff's values, then their derivatives in each input in turn.

    Second derivatives follow, in each pair of inputs.
    """

    def __init__(
        self, sde: AbstractSDE, stepper: Stepper, payoff: FlatPayoff, order: int
    ):
        self._payoff, self.order = payoff.shapes.tree, order
        self._inputs = outline(inputs_of(sde) if order else None).tree
        inputs, most = size(self._inputs), MOST_BUMPED if order == 2 else _MOST_INPUTS
        self._sizes = [payoff.size * inputs**k for k in range(order + 1)]
        self.size = sum(self._sizes)
        if inputs > most or any(
            x.dtype.kind == "c" for x in jax.tree.leaves(self._inputs)
        ):
            raise ValueError(
                f"sensitivities={order == 1 or order} takes at most {most} real numbers "
                f"in y0 and args, but got {inputs} or complex ones; close over the "
                "others, or use jax.grad of diffrax_sig.expectation."
            )
        if order and _moves_a_jump(sde, stepper):
            warn(_MOVED_JUMP)

    def part(self, order: int) -> Callable[[np.ndarray], PyTree]:
        """Gives the derivatives of this order, from a vector of all the outputs."""
        start = sum(self._sizes[:order])
        return lambda x: self.shaped(x[start : start + self._sizes[order]], order)

    def shaped(self, flat: Any, order: int) -> PyTree:
        """A pytree like the payoff, inside one like the inputs for each derivative.

        Any axes of `flat` but its last come first, then the payoff's, then the inputs'.
        """
        lead, trees = flat.shape[:-1], [*[self._inputs] * order, self._payoff]
        if order:
            flat = flat.reshape(*lead, *map(size, trees))
        return _split(flat, lead, trees)


def _split(x: Any, lead: tuple[int, ...], trees: list[PyTree]) -> PyTree:
    """The axis after `lead` among the first tree's leaves, and so on inside each."""
    (leaves, structure), axis, parts = jax.tree.flatten(trees[0]), len(lead), []
    ends = itertools.accumulate((math.prod(leaf.shape) for leaf in leaves), initial=0)
    for leaf, span in zip(leaves, itertools.pairwise(ends), strict=True):
        part, rest = x[(slice(None),) * axis + (slice(*span),)], x.shape[axis + 1 :]
        if trees[1:]:
            part = part.transpose(*range(axis), *range(axis + 1, x.ndim), axis)
            parts.append(
                _split(part.reshape(lead + rest + leaf.shape), lead, trees[1:])
            )
        else:  # A lone NumPy number becomes a scalar.
            parts.append(part.reshape(lead + leaf.shape + rest)[()])
    return structure.unflatten(parts)


def _moves_a_jump(sde: AbstractSDE, stepper: Stepper) -> bool:
    stages, found = stepper.stages, []
    members = stages.members if stages and stages.jumps else ()
    value = lambda t, y, parameters: parameters[0](t, y, parameters[1])

    def look(args: PyTree) -> None:
        traced = with_inputs(sde, inputs_of(sde) | {"args": args})
        t, own = np.zeros((), sde.time_dtype), jax.tree.leaves(args)
        tracers = traced.jump_tracers() if sde.jumps_in_time else []
        for fn in (fn for x in members for fn in x.functions):
            tracers = [
                *tracers,
                *find_jump_tracers(value, t, sde.y0, (fn, traced.args)),
            ]
        found.extend(True for x in tracers if any(x is y for y in own))

    if sde.jumps_in_time or members:
        jax.eval_shape(look, inputs_of(sde)["args"])
    return bool(found)
