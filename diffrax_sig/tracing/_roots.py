"""Differentiating fields such as sqrt(maximum(v, 0)) where the root vanishes.

Autodiff gives ∞ · 0 = NaN there, in both modes. Masking the result would hide real
faults, and lose the other terms of a sum, so each root is mended where it stands.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._walker import rewritten

_ROOTS = ("sqrt", "cbrt", "pow")


def with_flat_roots(function: Callable[[Any], PyTree], x: PyTree) -> PyTree:
    """function(x), in which every derivative of a fractional power is 0 at 0.

    Values do not change: the square root of a negative number is still NaN.
    """
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    leaves = jex.jaxpr_as_fun(rewritten(traced, _mended))(*jax.tree.leaves(x))
    return jax.tree.structure(shapes).unflatten(leaves)


def _mended(equation: Any) -> Any:
    """What replaces an equation, or None if the programs inside it are to be mended."""
    name, params = equation.primitive.name, equation.params
    # A custom rule is the user's own word on the derivative.
    if name.startswith("custom_") or params.get("name") == _flat_at_zero.__name__:
        return equation
    if name not in _ROOTS:
        return None
    operands = [variable.aval for variable in equation.invars]
    if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in operands):
        return equation
    root = jax.jit(functools.partial(_flat_at_zero, equation.primitive, params))
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(root)(*operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _flat_at_zero(root: jex.Primitive, params: dict, x: Array, *power: Array) -> Array:
    flat = x == 0
    for p in power:
        flat = flat & (p > 0) & (p != jnp.floor(p))
    return jnp.where(flat, 0, root.bind(jnp.where(flat, 1, x), *power, **params))
