"""Telling apart functions that JAX would take for one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from ._graph import trace
from ._walker import constants


def fingerprint(function: Callable[..., Any], *arguments: Any) -> int:
    """A hash of what a function computes, with the globals that it reads now.

    JAX reuses compiled code for the same function object, even if such a global has
    changed. As a static field, this prevents that. Arrays that are arguments, or that a
    module holds, do not count.
    """
    call = lambda f, *xs: eqx.filter(f(*xs), eqx.is_array_like)
    return fingerprint_of(trace(call, function, *arguments))


def fingerprint_of(traced: jex.ClosedJaxpr) -> int:
    held = list(constants(traced))
    known = (x for x in held if not is_traced(x))
    # A trace that has caught a tracer is of no use to any other.
    caught = (id(x) for x in held if is_traced(x))
    is_key = lambda x: jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
    arrays = (jax.random.key_data(x) if is_key(x) else x for x in known)
    values = (np.asarray(x).tobytes() for x in arrays if not is_traced(x))
    return hash((str(traced.jaxpr), *values, *caught))
