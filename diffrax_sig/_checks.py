"""Checks of user input that every layer shares."""

import importlib
import inspect
import operator
import os
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import diffrax
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

_LEGACY_KINDS: dict[tuple[int, ...], str] = {(2,): "threefry2x32", (4,): "rbg"}


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def require(value: Any, holds: Any, expected: str, **received: Any) -> Any:
    """Return `value` if `holds`: checked now if it can be, otherwise at run time."""
    if is_traced(holds):
        return eqx.error_if(value, jnp.logical_not(holds), f"{expected}.")
    if not np.all(holds):
        got = ", ".join(f"{name}={x}" for name, x in received.items())
        raise ValueError(f"{expected}, but got {got}." if got else f"{expected}.")
    return value


def as_seed(seed: int | np.integer) -> tuple[int, int]:
    """The two words of a seed's key."""
    return divmod(
        as_count("A seed", seed, least=-(2**63), most=2**64 - 1) % 2**64, 2**32
    )


def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    """One typed key, from a typed key, a legacy key or an integer seed."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        # Without 64-bit types, jax.random.key would drop a seed's upper half.
        words = np.asarray(as_seed(key), np.uint32)
        return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    if eqx.is_array(key):
        key = cast(Array, key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key)
        if key.dtype == jnp.uint32 and key.shape in _LEGACY_KINDS:
            try:
                return jax.random.wrap_key_data(key)
            except TypeError:  # It is not of JAX's default kind.
                return jax.random.wrap_key_data(key, impl=_LEGACY_KINDS[key.shape])
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
    raise TypeError(
        f"key must be one JAX key or an integer seed, but got {describe(key)}; "
        "pass, say, jax.random.key(0)."
    )


def as_count(name: str, value: Any, *, least: int = 1, most: int = 2**31 - 1) -> int:
    """A Python integer within bounds. A whole float such as 1e6 is accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array's shape, so it must not be traced.")
    whole: Any = (
        int(value) if isinstance(value, float) and value.is_integer() else value
    )
    try:
        count = None if isinstance(value, bool) else operator.index(whole)
    except TypeError:
        count = None
    if count is None or not least <= count <= most:
        raise ValueError(
            f"{name} must be an integer from {least} to {most}, but got {value!r}."
        )
    return count


def as_scalar(name: str, value: Any) -> Any:
    """Return `value` unchanged if it is one real number, traced or not."""
    if eqx.is_array_like(value) and np.ndim(value) == 0:
        dtype = jnp.result_type(value)
        if jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer):
            return value
    raise TypeError(f"{name} must be one real number, but got {describe(value)}.")


def as_float(name: str, value: Any) -> float:
    """A finite Python float, for a number that must be known while tracing."""
    if is_traced(as_scalar(name, value)):
        raise TypeError(
            f"{name} must be known when the solve is traced, but got a tracer; "
            "pass a Python float, and mark it static under jax.jit."
        )
    return require(
        float(value), np.isfinite(value), f"{name} must be finite", **{name: value}
    )


def as_positive(name: str, value: Any) -> Any:
    """Return `value` if it is one positive, finite number, traced or not."""
    x = value if is_traced(as_scalar(name, value)) else float(value)
    expected = f"{name} must be positive and finite"
    return require(value, (x > 0) & (x < np.inf), expected, **{name: value})


def as_function(name: str, value: Any, arguments: str) -> Any:
    if not callable(value):
        raise TypeError(
            f"{name} must be a function of ({arguments}), but got {describe(value)}; "
            f"write lambda {arguments}: ... ."
        )
    return value


# So that whoever would reuse the result of some checks can tell whether they warned.
warnings_given = [0]


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """A warning that points at the user's own line, however deep it is raised."""
    warnings_given[0] += 1
    packages = __file__, diffrax.__file__, eqx.__file__, jax.__file__
    ours = tuple(str(Path(x).parent) + os.sep for x in packages)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def describe(value: Any) -> str:
    """A short account of a value for an error message."""
    if eqx.is_array(value) or isinstance(value, jax.ShapeDtypeStruct):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    text = repr(value)
    return text if len(text) <= 60 else f"a {type(value).__name__}"


def describe_shapes(tree: Any) -> str:
    return str(jax.tree.map(np.shape, tree))


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which is not installed; install diffrax_sig with "
            f'its "{extra}" extra: pip install ".[{extra}]" in its checkout.'
        ) from error
