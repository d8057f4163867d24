"""Telling apart functions that JAX would take for one."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from ._graph import trace


def fingerprint(function: Callable[..., Any], *arguments: Any) -> int:
    """A hash of what a function computes, with the globals that it reads now.

    JAX reuses compiled code for the same function object, even if such a global has
    changed. As a static field, this prevents that. Arrays that are arguments, or that a
    module holds, do not count.
    """
    call = lambda f, *xs: eqx.filter(f(*xs), eqx.is_array_like)
    return fingerprint_of(trace(call, function, *arguments))


def fingerprint_of(traced: jex.ClosedJaxpr) -> int:
    constants = list(_constants(traced))
    known = (x for x in constants if not is_traced(x))
    # A trace that has caught a tracer is of no use to any other.
    caught = (id(x) for x in constants if is_traced(x))
    is_key = lambda x: jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
    arrays = (jax.random.key_data(x) if is_key(x) else x for x in known)
    values = (np.asarray(x).tobytes() for x in arrays if not is_traced(x))
    return hash((str(traced.jaxpr), *values, *caught))


def _constants(program: Any) -> Iterator[Any]:
    """Also those of the jitted functions, branches and loops inside."""
    yield from getattr(program, "consts", ())
    jaxpr = getattr(program, "jaxpr", program)
    operands = (x for equation in jaxpr.eqns for x in equation.invars)
    literals = (x for x in (*operands, *jaxpr.outvars) if isinstance(x, jex.Literal))
    yield from (x.val for x in literals)
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, jex.Jaxpr | jex.ClosedJaxpr):
                    yield from _constants(part)
