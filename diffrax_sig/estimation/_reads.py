"""Telling that a plain function is unchanged, far sooner than tracing it again does."""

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
_PURE_MODULES = math, jax, jnp, jax.lax, jax.nn
# These read what is not in sight.
_IMPURE_NAMES = frozenset(["config", "fromfile", "load"])
_PURE_BUILTINS = frozenset(
    [
        "abs",
        "dict",
        "enumerate",
        "float",
        "int",
        "len",
        "list",
        "max",
        "min",
        "pow",
        "range",
        "sum",
        "tuple",
        "zip",
    ]
)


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
        type(x) in _CONSTANTS or isinstance(x, np.ndarray | np.generic | jax.Array)
    )
    return is_ours(structure) and all(map(is_data, leaves))


def all_that_is_read(functions: list[Any]) -> list[Any] | None:
    """Their code, and the values of all their defaults, closures and globals.

    It is None unless these are numbers, small arrays, plain containers and functions, and
    mathematical modules, so that equal lists prove that the functions compute the same.
    """
    found: list[Any] = []
    try:
        _add(found, functions, frozenset())
    except (_Opaque, ValueError):  # The second is from an empty cell.
        return None
    return found


def _add(found: list[Any], x: Any, names: frozenset[str]) -> None:
    """`names` are the globals and attributes in the code that reads x."""
    found.append(kind := type(x))
    if len(found) > _MOST_VALUES:  # A recursive function ends here too.
        raise _Opaque
    if kind in _CONSTANTS:
        found.append(repr(x))
    elif kind in (list, tuple, dict):
        found.append(len(x))
        for item in x.items() if kind is dict else x:
            _add(found, item, names)
    elif kind is types.FunctionType and not x.__dict__:
        found.append(x.__code__)
        names = _names(x.__code__)
        if not names.isdisjoint(_IMPURE_NAMES):
            raise _Opaque
        cells = [cell.cell_contents for cell in x.__closure__ or ()]
        _add(found, (x.__defaults__, x.__kwdefaults__, *cells), names)
        for name in _globals(x.__code__):
            if name in x.__globals__:
                _add(found, x.__globals__[name], names)
            elif name not in _PURE_BUILTINS:
                raise _Opaque
    elif any(x is module for module in _PURE_MODULES) or (x is np and _are_pure(names)):
        found.append(x)
    elif (kind is np.ndarray or isinstance(x, np.generic | jax.Array)) and (
        values := contents(x)
    ):
        found.append(values)
    else:
        raise _Opaque


def _are_pure(names: frozenset[str]) -> bool:
    """Of NumPy's, which may also draw random numbers and read files."""
    return (
        all(isinstance(vars(np).get(x, 0.0), np.ufunc | float) for x in names)
        and "random" not in names
    )


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return [
        *dis.get_instructions(code),
        *(x for one in inner for x in _instructions(one)),
    ]


@functools.lru_cache(256)
def _names(code: types.CodeType) -> frozenset[str]:
    return frozenset(x.argval for x in _instructions(code) if x.opcode in dis.hasname)


@functools.lru_cache(256)
def _globals(code: types.CodeType) -> list[str]:
    """An import counts as the use of `__import__`."""
    instructions = _instructions(code)
    loaded = {
        x.argval for x in instructions if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    }
    imports = any(x.opname == "IMPORT_NAME" for x in instructions)
    return sorted(loaded) + ["__import__"] * imports
