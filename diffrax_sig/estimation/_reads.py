"""Telling that a plain function is unchanged, far sooner than tracing it again does."""

import builtins
import dis
import functools
import math
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend import contents

_MOST_VALUES = 256
_CONSTANTS = bool, int, float, complex, str, type(None)
_LOADS = "LOAD_GLOBAL", "LOAD_NAME"
_MODULES = math, np, jax, jnp, jax.lax, jax.nn
# fmt: off
_BUILTINS = (
    abs, dict, enumerate, float, int, len, list, max, min, pow, range, sum, tuple, zip,
)
_ARRAY_FUNCTIONS = (
    "all", "any", "array", "asarray", "astype", "clip", "concatenate", "cond", "dot",
    "float32", "float64", "interp", "max", "mean", "min", "ndim", "ones_like", "prod",
    "ravel", "real", "relu", "reshape", "select", "shape", "size", "sort", "stack", "std",
    "sum", "var", "where", "zeros_like",
)
# fmt: on
# By identity, the functions whose results follow from their arguments. So do those of a
# ufunc, and of what a library has jitted. Any other may read a file or a setting.
_PURE = {
    id(x): x
    for module in _MODULES
    for name, x in vars(module).items()
    if callable(x)
    and (
        module is math
        or name in _ARRAY_FUNCTIONS
        or isinstance(x, np.ufunc | jnp.ufunc | jax.stages.Wrapped)
    )
} | {id(x): x for x in _BUILTINS}
# These lead from a value that is in sight to others, as do all private names.
_WAYS_OUT = frozenset(["base", "gi_frame", "ctypes"])


class _Opaque(Exception):
    """Something may change unseen."""


def is_plain(tree: PyTree) -> bool:
    """Whether using it runs no code of the user's, as a method or a property would."""

    def is_ours(node: Any) -> bool:
        kind = (node.node_data() or (tuple,))[0]
        known = kind in (dict, list, tuple, type(None))
        known |= kind.__module__.startswith("diffrax_sig.")
        return known and all(map(is_ours, node.children()))

    leaves, structure = jax.tree.flatten(tree)
    is_data = lambda x: (
        type(x) in (*_CONSTANTS, np.ndarray) or isinstance(x, np.generic | jax.Array)
    )
    return is_ours(structure) and all(map(is_data, leaves))


def all_that_is_read(functions: list[Any]) -> list[Any] | None:
    """Their code, and the values of all their defaults, closures and globals.

    It is None unless these are numbers, small arrays, plain containers and functions, and
    mathematical functions, so that equal lists prove that the functions compute the same.
    """
    found: list[Any] = []
    try:
        _add(found, functions)
        # One function may hand a module to another, so any of the names may be read of it.
        codes = (x for x in found if type(x) is types.CodeType)
        names, seen = sorted(frozenset().union(*map(_attributes, codes))), set()
        if any(name[0] == "_" or name in _WAYS_OUT for name in names):
            raise _Opaque
        while modules := [
            x for x in found if type(x) is types.ModuleType and x not in seen
        ]:
            seen.add(module := modules[0])
            for name in filter(vars(module).__contains__, names):
                _add(found, vars(module)[name])
    except (_Opaque, ValueError):  # The second is from an empty cell.
        return None
    return found


def _add(found: list[Any], x: Any) -> None:
    found.append(kind := type(x))
    if len(found) > _MOST_VALUES:  # A recursive function ends here too.
        raise _Opaque
    if kind in _CONSTANTS:
        found.append(repr(x))
    elif id(x) in _PURE:
        found.append(id(x))
    elif kind in (list, tuple, dict):
        found.append(len(x))
        for item in x.items() if kind is dict else x:
            _add(found, item)
    elif kind is types.FunctionType and not x.__dict__:
        found.append(x.__code__)
        cells = [cell.cell_contents for cell in x.__closure__ or ()]
        _add(found, (x.__defaults__, x.__kwdefaults__, *cells))
        for name in _globals(x.__code__):
            _add(found, x.__globals__.get(name, vars(builtins).get(name, _Opaque)))
    elif any(x is module for module in _MODULES):
        found.append(x)
    elif (kind is np.ndarray or isinstance(x, np.generic | jax.Array)) and (
        values := contents(x)
    ):
        found.append(values)
    else:
        raise _Opaque


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return [
        *dis.get_instructions(code),
        *(x for one in inner for x in _instructions(one)),
    ]


@functools.lru_cache(256)
def _attributes(code: types.CodeType) -> frozenset[str]:
    """All its names that are not loaded as globals."""
    named = (x for x in _instructions(code) if x.opcode in dis.hasname)
    return frozenset(x.argval for x in named if x.opname not in _LOADS)


@functools.lru_cache(256)
def _globals(code: types.CodeType) -> list[str]:
    """An import counts as the use of `__import__`."""
    instructions = _instructions(code)
    loaded = {x.argval for x in instructions if x.opname in _LOADS}
    imports = any(x.opname == "IMPORT_NAME" for x in instructions)
    return sorted(loaded) + ["__import__"] * imports
