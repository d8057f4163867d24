"""Telling when a function that is traced on every call is as it was on an earlier one."""

import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np

from .._checks import is_traced
from ..tracing import called, free_variables, walk
from ._native import error_messages, is_key
from ._traces import _Key as Key

# Wrappers and closures are followed this far.
_DEEPEST = 4

_bodies: "weakref.WeakKeyDictionary[Any, Key]" = weakref.WeakKeyDictionary()


class Likeness:
    """Programs with equal keys are one function of their constants.

    Attributes:
        constants: The program's own and its literals, in the order that `walk` meets them.
        avals: Their abstract values.
        fresh_rules: Its equations with custom derivatives that each trace makes anew.
    """

    def __init__(self, program: Any, *, with_rules: bool):
        self.constants: list[Any] = []
        self.avals: list[Any] = []
        self.fresh_rules: list[Any] = []
        self._with_rules = with_rules
        self.key = self._program(program, self._taken_out)

    def _taken_out(self, x: Any, aval: Any) -> Hashable:
        self.constants.append(x)
        self.avals.append(aval)
        return len(self.constants), aval

    def _program(self, program: Any, constant: Any) -> Key:
        inputs = free_variables(program)
        parts: list[Hashable] = [tuple(x.aval for x in inputs)]

        def record(equation: Any, operands: list[Any]) -> list[Any]:
            parts.append((equation.primitive, self._parameters(equation), *operands))
            return [(len(parts), k, x.aval) for k, x in enumerate(equation.outvars)]

        outputs = walk(program, range(len(inputs)), constant, record)
        return Key(*parts, *outputs)

    def _parameters(self, equation: Any) -> Hashable:
        inner = called(equation)
        if equation.primitive.name == "jit":  # JAX keeps these, so they come again.
            if self._with_rules:
                return _Same(inner)
            if inner not in _bodies:
                _bodies[inner] = self._program(inner, _value)
            return _bodies[inner]
        if inner is not None and not self._with_rules:
            return self._program(inner, _value)
        if (messages := error_messages(equation)) is not None:
            return tuple(messages)
        if inner is not None and equation.primitive.name.startswith("custom_"):
            self.fresh_rules.append(equation)
        return tuple((name, self._part(x)) for name, x in equation.params.items())

    def _part(self, x: Any) -> Hashable:
        if isinstance(x, jex.Jaxpr | jex.ClosedJaxpr):
            return self._program(x, _value)
        if type(x) in (tuple, list):
            return tuple(map(self._part, x))
        try:
            return Key(type(x), x.hex() if type(x) is float else x)
        except TypeError:
            return _Same(x)


class _Same:
    def __init__(self, x: Any):
        self._x = x

    def __hash__(self) -> int:
        return id(self._x)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Same) and self._x is other._x


def _value(x: Any, aval: Any) -> Hashable:
    if is_traced(x):  # In JAX 0.12, a converted closure keeps what it closed over.
        return _Same(x)
    data = np.asarray(jax.random.key_data(x) if is_key(aval) else x).tobytes()
    return data if len(data) <= 32 else hashlib.sha256(data).digest(), aval


def outline(x: Any, depth: int = _DEEPEST) -> Hashable:
    """The code and the shapes in a call. It is quick, and blind to values and globals."""
    kind = type(x)
    if kind is types.FunctionType:
        if not x.__closure__ or not depth:
            return x.__code__
        return x.__code__, *(outline(_held(cell), depth - 1) for cell in x.__closure__)
    if isinstance(x, jax.Array | np.ndarray):
        return x.shape
    if kind is int or not depth:  # It may be the length of a loop.
        return x if kind is int else kind
    if kind is functools.partial:
        parts = x.func, *x.args, *x.keywords.values()
    elif kind is types.MethodType:
        parts = x.__func__, x.__self__
    elif hasattr(x, "__wrapped__"):
        parts = (x.__wrapped__,)
    else:
        parts = x if kind is tuple else [y for y in jax.tree.leaves(x) if y is not x]
    return kind, *(outline(y, depth - 1) for y in parts)


def _held(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The name is not bound yet.
        return None
