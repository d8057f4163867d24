"""Telling apart functions that JAX would take for one."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from ._graph import trace
from ._operations import MOVES
from ._walker import constants, opened, programs_in


def fingerprint(function: Callable[..., Any], *arguments: Any) -> int:
    """A hash of what a function computes, with the globals that it reads now.

    JAX reuses compiled code for the same function object, even if such a global has
    changed. As a static field, this prevents that. Arrays that are arguments, or that a
    module holds, do not count.
    """
    return fingerprint_of(_traced(function, *arguments))


def fingerprint_and_work(
    function: Callable[..., Any], *arguments: Any
) -> tuple[int, int]:
    """From one trace, that hash and about how many operations on scalars a call takes."""
    traced = _traced(function, *arguments)
    return fingerprint_of(traced), _work(traced)


def _traced(function: Callable[..., Any], *arguments: Any) -> jex.ClosedJaxpr:
    call = lambda f, *xs: eqx.filter(f(*xs), eqx.is_array_like)
    return trace(call, function, *arguments)


def _work(program: Any) -> int:
    """Every branch counts, and one turn of a loop whose length is not known."""
    total = 0
    for equation in opened(program).eqns:
        name, params = equation.primitive.name, equation.params
        variables = *equation.invars, *equation.outvars
        shapes: list[Any] = [getattr(x.aval, "shape", ()) for x in variables]
        if inner := list(programs_in(equation)):
            total += sum(map(_work, inner)) * params.get("length", 1)
        elif name == "dot_general":
            summed = (shapes[0][k] for k in params["dimension_numbers"][0][0])
            total += 2 * math.prod(shapes[-1]) * math.prod(summed)
        elif name not in MOVES:
            total += max((math.prod(x) for x in shapes), default=0)
    return total


def fingerprint_of(traced: jex.ClosedJaxpr) -> int:
    held = list(constants(traced))
    known = (x for x in held if not is_traced(x))
    # A trace that has caught a tracer is of no use to any other.
    caught = (id(x) for x in held if is_traced(x))
    is_key = lambda x: jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
    arrays = (jax.random.key_data(x) if is_key(x) else x for x in known)
    values = (np.asarray(x).tobytes() for x in arrays if not is_traced(x))
    return hash((str(traced.jaxpr), *values, *caught))
