"""A payoff and its sensitivities as one vector of outputs, and back."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._checks import as_function, describe
from .._problem import AbstractSDE

MAX_OUTPUTS = 2**14
MAX_INPUTS = 256

Payoff = Callable[[PyTree[Array]], Any]


def _as_arrays(payoff: Payoff, y: PyTree[Array]) -> PyTree[Array]:
    """The payoff in the state's dtype. A list of numbers is an array."""
    value, dtype = payoff(y), jax.tree.leaves(y)[0].dtype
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


def flat_payoff(payoff: Payoff, y: PyTree[Array]) -> Float[Array, " values"]:
    return jnp.concatenate([x.ravel() for x in jax.tree.leaves(_as_arrays(payoff, y))])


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


class Outputs:
    """The layout: the payoff's values, then their derivatives in each input in turn."""

    def __init__(self, sde: AbstractSDE, payoff: Payoff, sensitivities: bool):
        as_function("payoff", payoff, "final_state")
        self._shapes = eqx.filter_eval_shape(_as_arrays, payoff, sde.y0)
        self._inputs = inputs_of(sde) if sensitivities else None
        self.values, inputs = _size(self._shapes), _size(self._inputs)
        self.size = self.values * (1 + inputs)
        if inputs > MAX_INPUTS:
            raise ValueError(
                f"sensitivities=True takes at most {MAX_INPUTS} numbers in y0 and args, "
                f"but got {inputs}; close over the others, or use jax.grad of simulate."
            )
        if not 1 <= self.size <= MAX_OUTPUTS:
            raise ValueError(
                f"mlmc estimates from 1 to {MAX_OUTPUTS} numbers at once, but the payoff "
                f"gives {self.size}."
            )

    def payoff(self, flat: np.ndarray) -> PyTree:
        return _unflatten(self._shapes, flat[: self.values])

    def sensitivities(self, flat: np.ndarray) -> PyTree:
        """For each input, a pytree like the payoff with the input's axes last."""
        rows = _unflatten(self._inputs, flat[self.values :].reshape(-1, self.values))
        return jax.tree.map(
            lambda x: _unflatten(self._shapes, np.moveaxis(x, -1, 0)), rows
        )


def _size(tree: PyTree) -> int:
    return sum(math.prod(x.shape) for x in jax.tree.leaves(tree))


def _unflatten(shapes: PyTree, flat: np.ndarray) -> PyTree:
    """Split the first axis among the leaves. A lone number becomes a NumPy scalar."""
    leaves, structure = jax.tree.flatten(shapes)
    parts = np.split(flat, np.cumsum([math.prod(x.shape) for x in leaves])[:-1])
    return structure.unflatten(
        part.reshape((*x.shape, *flat.shape[1:]))[()]
        for x, part in zip(leaves, parts, strict=True)
    )
