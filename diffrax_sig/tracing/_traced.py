"""One trace of a user's function, which is both what is analysed and what is run.

JAX finds compiled code by the function object, though a global that it reads may have
changed. A `Traced` in a static field makes it find the code by the program.
"""

import collections
import math
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp

from .._checks import is_traced, warn
from .._numerics import built
from ._arguments import combined, is_array, settings, split, varying_axes
from ._likeness import contents_of, program_key
from ._operations import MOVES
from ._walker import (
    constants,
    equations,
    opened,
    programs_in,
    with_own_constants,
    without_own_references,
)

# The hashes of the latest programs that came out the same twice.
_repeatable: collections.deque[int] = collections.deque(maxlen=256)


class Traced:
    """function(*arguments) as it is now, for other values of the arguments' arrays.

    Two are equal if their operations, constants and custom derivatives are. On arguments
    that it does not fit, it calls the function itself.

    Args:
        name: What a warning calls the function.
    """

    def __init__(self, name: str, function: Callable[..., Any], *arguments: Any):
        self._function, self._settings = function, settings()
        self._static, arrays = split(arguments)
        program, self._outputs = _trace(function, self._static, arrays)
        self.program = with_own_constants(program)
        self._key = program_key(self.program)
        if hash(self._key) in _repeatable:
            return
        if _summary(self.program) == _summary(
            _trace(function, self._static, arrays)[0]
        ):
            _repeatable.append(hash(self._key))
        else:
            warn(
                f"Two traces of {name} differ, as when it calls np.random or reads a "
                "clock, and every step will use the numbers of the first; draw them "
                "beforehand, or by jax.random from a key.",
                UserWarning,
            )

    @property
    def shapes(self) -> Any:
        """Its result, with a shape and a dtype for each array."""
        shape = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype)
        return combined(self._outputs, list(map(shape, self.program.out_avals)))

    @property
    def work(self) -> int:
        """About how many operations on scalars a call takes."""
        return _work(self.program)

    def fits(self, *arguments: Any) -> bool:
        return self._inputs(arguments) is not None

    def __call__(self, *arguments: Any) -> Any:
        if (inputs := self._inputs(arguments)) is None:
            return self._function(*arguments)
        cast = lambda x, aval: (
            x if is_array(x) and x.dtype == aval.dtype else (jnp.asarray(x, aval.dtype))
        )
        inputs = map(cast, inputs, self.program.in_avals)
        return combined(self._outputs, jex.jaxpr_as_fun(self.program)(*inputs))

    def _inputs(self, arguments: Any) -> list[Any] | None:
        if self._static is None or self._settings != settings():
            return None
        leaves, structure = jax.tree.flatten(arguments)
        if not _equal(structure, self._static[0]):
            return None
        pairs = list(zip(leaves, self._static[1], strict=True))
        inputs = [x for x, held in pairs if held is None]
        same = all(held is None or _equal(x, held) for x, held in pairs)
        return (
            inputs if same and all(map(_takes, self.program.in_avals, inputs)) else None
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Traced)
            and self._key == other._key
            and _equal(self._outputs, other._outputs)
        )

    def __deepcopy__(self, _: Any) -> "Traced":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Traced.unfit, (self._function,)  # A program does not pickle.

    @staticmethod
    def unfit(function: Callable[..., Any]) -> "Traced":
        """One that fits no arguments."""
        blank = {"_static": None, "_outputs": None, "_key": object()}
        return built(Traced, _function=function, **blank)


class _Uncompared:
    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Uncompared)


class TracedFunction(eqx.Module):
    """A function, of which JAX's caches see only the arrays that it holds and a trace.

    So a fresh lambda finds the compiled code of an earlier one that did the same.
    """

    arrays: list[Any]
    traced: Traced = eqx.field(static=True)
    _rest: _Uncompared = eqx.field(static=True)

    def __init__(self, function: Any, traced: Traced):
        rest, self.arrays = split(_unwrapped(function))
        self.traced, self._rest = traced, _Uncompared(rest)

    @staticmethod
    def of(
        name: str,
        function: Any,
        *arguments: Any,
        call: Callable[..., Any] = operator.call,
    ) -> "TracedFunction":
        """It runs by a trace of `call(function, *arguments)`."""
        function = _unwrapped(function)
        return TracedFunction(function, Traced(name, call, function, *arguments))

    @property
    def function(self) -> Any:
        return combined(self._rest.value, self.arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        # The structure of a module holds objects that are known by their identity.
        return TracedFunction, (self.function, self.traced)

    def fits(self, *arguments: Any) -> bool:
        return self.traced.fits(self.function, *arguments)

    def __call__(self, *arguments: Any) -> Any:
        return self.traced(self.function, *arguments)


def trace(function: Callable[..., Any], *arguments: Any) -> jex.ClosedJaxpr:
    """Its inputs are the arrays in `arguments`. JAX's cache of traces is bypassed."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    with jax.disable_jit(False):
        return jax.make_jaxpr(lambda xs: function(*eqx.combine(xs, rest)))(arrays)


def _unwrapped(function: Any) -> Any:
    return function.function if isinstance(function, TracedFunction) else function


def _trace(function: Callable[..., Any], static: Any, arrays: list[Any]) -> Any:
    """The program, and the part of the result that is not arrays."""
    outputs = []

    def run(*xs: Any) -> list[Any]:
        rest, results = split(function(*combined(static, xs)))
        outputs.append(rest)
        return results

    with jax.disable_jit(False):
        return without_own_references(jax.make_jaxpr(run)(*arrays)), outputs[0]


def _summary(program: Any) -> list[Any]:
    """Without the objects that each trace makes anew, such as callbacks."""
    is_known = lambda x: not (is_traced(x) or isinstance(x, jax.Ref))
    values = map(contents_of, filter(is_known, constants(program)))
    return [*(x.primitive.name for x in equations(program)), *values]


def _equal(a: Any, b: Any) -> bool:
    try:
        return a is b or (type(a) is type(b) and bool(a == b))
    except (TypeError, ValueError):  # Arrays in a static field do not compare.
        return False


def _takes(aval: Any, x: Any) -> bool:
    """A Python number, or what was one, takes the precision of the other."""
    if not eqx.is_array_like(x):
        return False
    given: Any = jax.typeof(x)
    is_free = given.weak_type or aval.weak_type
    return (
        given.shape == aval.shape
        and _placement(given) == _placement(aval)
        and (given.dtype == aval.dtype or (is_free and _kind(given) == _kind(aval)))
    )


def _kind(aval: Any) -> Any:
    return getattr(aval.dtype, "kind", aval.dtype)


def _placement(aval: Any) -> tuple[Any, ...]:
    """The axes of a mesh that are part of an array's type."""
    return varying_axes(aval), tuple(aval.sharding.spec) if any(
        aval.sharding.spec
    ) else ()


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
