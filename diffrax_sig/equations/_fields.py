"""Calling a user's field: the spellings of its result, and its common mistakes."""

import functools
import inspect
import os
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import as_function, describe, describe_shapes, warn
from .._numerics import like
from ..backend import traced_once
from ..tracing import Traced, TracedFunction, with_flat_roots

Y = PyTree[Array]
Field = Callable[[Any, Y, PyTree], PyTree]

_LIBRARIES = tuple(str(Path(x.__file__ or "").parent) + os.sep for x in (jax, eqx, np))


def as_field(name: str, field: Any, arguments: str = "t, y, args") -> Any:
    """Return `field` if it takes these arguments."""
    as_function(name, field, arguments)
    try:
        signature = inspect.signature(field, follow_wrapped=False)
        signature.bind(*arguments.split(","))
    except ValueError:  # Built-in functions may not tell their parameters.
        return field
    except TypeError:
        got = ", ".join(inspect.signature(field).parameters)
        raise TypeError(
            f"{name} must be a function of ({arguments}), but it takes ({got}); write "
            f"lambda {arguments}: ... around it."
        ) from None
    if arguments[0] == "t" and list(signature.parameters)[1:2] == ["t"]:
        warn(
            f"{name} names its second argument t, but it is called as {name}({arguments}); "
            "put the time first.",
            UserWarning,
        )
    return field


def explained(name: str, field: Callable[..., Any], *arguments: Any) -> Any:
    """field(*arguments), with the cure for code that JAX cannot trace."""
    try:
        return field(*arguments)
    except jax.errors.TracerBoolConversionError as error:
        fault, cure, trace = (
            "branches in Python on the time, the state or a parameter",
            "write jnp.where(condition, a, b) for if, & and | for and and or, and "
            "jnp.maximum for max",
            error.__traceback__,
        )
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        fault, cure, trace = (
            "hands a traced value to NumPy, math or plain Python",
            "use jax.numpy, as in jnp.sin(y) or jnp.asarray(table)[i]",
            error.__traceback__,
        )
    frames = traceback.extract_tb(trace)
    at = [x for x in frames if not x.filename.startswith(_LIBRARIES)][-1]
    where = "" if at.filename == __file__ else f" ({at.filename}, line {at.lineno})"
    raise TypeError(f"{name}{where} {fault}, which JAX cannot compile; {cure}.")


def value_of(name: str, field: Field, t: ArrayLike, y: Y, args: PyTree) -> Any:
    """The field as an operator, or as arrays in the state's dtype and its pytree."""
    value = explained(name, field, t, y, args)
    if isinstance(value, lx.AbstractLinearOperator):
        return value
    if eqx.is_array_like(value) and not np.ndim(value):
        value = jax.tree.map(lambda _: value, y)
    try:
        parts = jax.tree.structure(y).flatten_up_to(value)
    except (TypeError, ValueError):
        return value  # The caller says which shapes it expected.
    rows = lambda x: _stacked(name, x, y) if isinstance(x, list | tuple) else x
    value = jax.tree.structure(y).unflatten(map(rows, parts))
    return jax.tree.map(lambda x: _in_dtype_of(name, x, y), value)


def _stacked(name: str, rows: Any, y: Y) -> Array:
    return jnp.asarray(jax.tree.map(lambda x: _in_dtype_of(name, x, y), rows))


def _in_dtype_of(name: str, x: Any, y: Y) -> Array:
    state = jax.tree.leaves(y)[0]
    if not eqx.is_array_like(x):
        raise TypeError(f"{name} must return numbers, but gave {describe(x)}.")
    if jnp.iscomplexobj(x) and not jnp.iscomplexobj(state):
        raise TypeError(
            f"{name} must return real numbers for a real state, but gave {describe(x)}; "
            "make y0 complex, as in y0 + 0j."
        )
    return like(x, state)


def traced_field(
    name: str, field: Field, t: np.ndarray, y: Y, args: PyTree
) -> TracedFunction:
    """The drift or the diffusion as it is now, with its result as `value_of` gives it."""
    return TracedFunction.of(name, field, t, y, args, call=_caller(name))


def untraced_field(name: str) -> Traced:
    """For a pickle from before traces were kept."""
    return Traced.unfit(_caller(name))


def _caller(name: str) -> Callable[..., Any]:
    return _drift_value if name == "drift" else functools.partial(value_of, name)


def _drift_value(field: Field, t: ArrayLike, y: Y, args: PyTree) -> Y:
    return as_drift(value_of("drift", field, t, y, args), y)


def evaluate(field: TracedFunction, t: ArrayLike, y: Y, args: PyTree) -> Any:
    """field(t, y, args), with flat roots."""
    return traced_once(_evaluate, field, t, y, args)


def _evaluate(field: TracedFunction, t: ArrayLike, y: Y, args: PyTree) -> Any:
    rest = None

    def arrays(y: Y) -> PyTree[Array]:
        nonlocal rest
        value, rest = eqx.partition(field(t, y, args), eqx.is_array)
        return value

    return eqx.combine(with_flat_roots(arrays, y), rest)


def as_drift(value: Any, y: Y) -> Y:
    if jax.tree.structure(value) != jax.tree.structure(y) or any(
        f.shape not in (x.shape, ())
        for f, x in zip(jax.tree.leaves(value), jax.tree.leaves(y), strict=True)
    ):
        raise ValueError(
            f"drift must return y0's shape {describe_shapes(y)}, but returned "
            f"{describe_shapes(value)}."
        )
    return jax.tree.map(lambda f, x: jnp.broadcast_to(f, x.shape), value, y)
