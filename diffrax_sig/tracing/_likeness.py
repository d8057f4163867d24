"""Telling whether two programs compute the same, with the same derivatives."""

import hashlib
import inspect
import weakref
from collections.abc import Hashable
from typing import Any, Literal

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from ._arguments import Key
from ._transforms import with_varied
from ._walker import (
    bind,
    called,
    equations,
    free_variables,
    has_custom_rule,
    is_reference,
    walk,
)

# How custom derivatives are compared. JAX makes a new object of a rule in each trace.
Rules = Literal["ignored", "by identity", "traced"]

# A rule past these limits is taken to differ from every other, which is always safe.
_MOST_RULES, _LONGEST_BODY = 128, 400
# Some rules, such as that of sinc, call a new function at every order.
_HIGHEST_ORDER = 6

_bodies: dict[Rules, "weakref.WeakKeyDictionary[Any, Key]"] = {
    "ignored": weakref.WeakKeyDictionary(),
    "traced": weakref.WeakKeyDictionary(),
}


class Likeness:
    """Programs with equal keys are one function of their constants.

    Attributes:
        constants: The program's own and its literals, in the order that `walk` meets them.
        avals: Their abstract values.
        fresh_rules: Its equations with custom derivatives that each trace makes anew.
    """

    def __init__(self, program: Any, rules: Rules):
        self.constants: list[Any] = []
        self.avals: list[Any] = []
        keys = _Keys(rules)
        self.key = keys.of_program(program, self._taken_out)
        self.fresh_rules = keys.fresh_rules

    def _taken_out(self, x: Any, aval: Any) -> Hashable:
        self.constants.append(x)
        self.avals.append(aval)
        return len(self.constants), aval


def program_key(program: Any) -> Key:
    """Equal only for programs with the same operations, constants and custom rules."""
    return _Keys("traced").of_program(program, _value)


def call_key(equation: Any) -> Hashable:
    """The same for a call, whatever its operands are."""
    return equation.primitive, _Keys("traced").of_parameters(equation)


class _Keys:
    def __init__(self, rules: Rules):
        self._rules: Rules = rules
        self._traced_rules = 0
        self._open_rules: list[Key] = []
        self.fresh_rules: list[Any] = []

    def of_program(self, program: Any, constant: Any) -> Key:
        inputs = free_variables(program)
        parts: list[Hashable] = [tuple(x.aval for x in inputs)]

        def record(equation: Any, operands: list[Any]) -> list[Any]:
            parts.append((equation.primitive, self.of_parameters(equation), *operands))
            return [(len(parts), k, x.aval) for k, x in enumerate(equation.outvars)]

        outputs = walk(program, range(len(inputs)), constant, record)
        return Key(*parts, *outputs)

    def of_parameters(self, equation: Any) -> Hashable:
        inner = called(equation)
        if equation.primitive.name == "jit" and not self._open_rules:
            if self._rules == "by identity":  # JAX keeps these, so they come again.
                return _Same(inner)
            if inner not in (known := _bodies[self._rules]):
                known[inner] = self.of_program(inner, _value)
            return known[inner]
        if inner is not None and self._rules == "ignored":
            return self.of_program(inner, _value)
        if (messages := error_messages(equation)) is not None:
            return tuple(messages)
        if has_custom_rule(equation):
            if self._rules == "traced":
                return self.of_program(inner, _value), self._of_rule(equation)
            self.fresh_rules.append(equation)
        return tuple((name, self._of_part(x)) for name, x in equation.params.items())

    def _of_rule(self, equation: Any) -> Hashable:
        self._traced_rules += 1
        if (
            self._traced_rules > _MOST_RULES
            or sum(1 for _ in equations(called(equation))) > _LONGEST_BODY
        ):
            return object()
        try:
            program = _derivative(equation)
        except Exception:  # It may raise on purpose.
            return object()
        # Most rules call their own function, so one that comes again ends the descent.
        plain = _Keys("ignored").of_program(program, _value)
        if plain in self._open_rules or len(self._open_rules) == _HIGHEST_ORDER:
            return plain
        self._open_rules.append(plain)
        key = self.of_program(program, _value)
        self._open_rules.pop()
        return key

    def _of_part(self, x: Any) -> Hashable:
        if isinstance(x, jex.Jaxpr | jex.ClosedJaxpr):
            return self.of_program(x, _value)
        if type(x) in (tuple, list):
            return tuple(map(self._of_part, x))
        try:
            return Key(type(x), x.hex() if type(x) is float else x)
        except TypeError:
            return _Same(x)


def _derivative(equation: Any) -> Any:
    """The program that a custom rule gives, in the mode for which it was written."""
    params, avals = equation.params, [x.aval for x in equation.invars]
    if equation.primitive.name == "custom_jvp_call":
        # JAX keeps this trace, so the rule that is compared is the one that runs.
        zeros = [False] * (len(avals) - params["num_consts"])
        jaxpr, constants, _ = params["jvp_jaxpr_fun"].call_wrapped(*zeros)
        return jex.ClosedJaxpr(jaxpr, constants)
    is_real = lambda x: jnp.issubdtype(x.dtype, jnp.inexact)
    moving = [k >= params["num_consts"] and is_real(x) for k, x in enumerate(avals)]
    wanted = [is_real(x.aval) for x in equation.outvars]

    def pulled_back(xs: list[Any], cotangents: list[Any]) -> Any:
        run, point = with_varied(lambda *xs: bind(equation, xs), xs, moving, wanted)
        outputs, pull_back = jax.vjp(run, *point)
        return outputs, pull_back(cotangents)

    results = [x.aval for x in equation.outvars if is_real(x.aval)]
    return jax.make_jaxpr(pulled_back)(avals, results)


class _Same:
    def __init__(self, x: Any):
        self._x = x

    def __hash__(self) -> int:
        return id(self._x)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Same) and self._x is other._x


def _value(x: Any, aval: Any) -> Hashable:
    if is_traced(x) or is_reference(aval):
        return _Same(x)
    data = contents_of(x)
    return data if len(data) <= 32 else hashlib.sha256(data).digest(), aval


def contents_of(x: Any) -> bytes:
    """Those of a constant that is neither traced nor a reference."""
    if not isinstance(getattr(x, "dtype", np.dtype(float)), np.dtype):
        with jax.ensure_compile_time_eval():
            x = jax.random.key_data(x)
    return np.asarray(x).tobytes()


def error_messages(equation: Any) -> list[str] | None:
    """Those of the callback by which `equinox.error_if` raises. None for any other."""
    function: Any = getattr(equation.params.get("callback"), "callback_func", None)
    if getattr(function, "__module__", None) != "equinox._errors":
        return None
    if getattr(function, "__name__", None) not in ("raises", "tpu_msg"):
        return None
    return inspect.getclosurevars(function).nonlocals.get("msgs")
