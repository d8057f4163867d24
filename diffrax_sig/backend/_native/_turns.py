"""Whether a loop is better written out, and how many turns it then takes."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax.extend.core as jex
import numpy as np

from ...tracing import called, equations, opened
from .._scalars import IDENTITIES, Reader, is_elementwise

# In turns times equations: those of a body itself, and with all that it calls.
_MOST_OWN, _MOST_IN_ALL = 512, 2048
# A Runge–Kutta method has no more stages. Written out, its tableau is folded.
_MOST_STAGES, _MOST_TURNS = 16, 64
_HASHES, _PER_HASH = ("random_bits", "random_fold_in", "random_split"), 120
_LOOKUPS = "dynamic_slice", "gather"

# Gives the nodes of a constant, or None for anything else, when it is first needed.
Lazy = Callable[[], np.ndarray | None]


def is_short_scan(body: Any, length: int) -> bool:
    own = length * len(opened(body).eqns)
    return own <= _MOST_OWN and length <= max(_most_turns(body, 0), 1)


def _most_turns(body: Any, stages: int = _MOST_STAGES) -> int:
    names = collections.Counter(x.primitive.name for x in equations(body))
    size = names.total() + _PER_HASH * sum(names[x] for x in _HASHES)
    has_stages = any(names[x] for x in _LOOKUPS) and not names["while"]
    has_stages = has_stages and size <= _MOST_IN_ALL
    return min(max(_MOST_IN_ALL // max(size, 1), has_stages * stages), _MOST_TURNS)


def few_turns(reader: Reader, params: Any, operands: Sequence[Any]) -> int | None:
    """Those of a while loop, if they follow from constants and are few.

    Only what the test depends on is read, so trying costs little and leaves no trace.
    """
    tested, body = params["cond_nconsts"], params["body_jaxpr"]
    fixed = tested + params["body_nconsts"]
    given = [lambda x=x: None if reader.known(x) is None else x for x in operands]
    carry, most = given[fixed:], None
    for count in range(_MOST_TURNS + 1):
        (more,) = _lazily(reader, params["cond_jaxpr"], given[:tested] + carry)
        if (known := reader.known(more())) is None:
            break
        if not known:
            return count
        if count >= (most := _most_turns(body) if most is None else most):
            break
        carry = _lazily(reader, body, given[tested:fixed] + carry)
    return None


def _lazily(reader: Reader, program: Any, inputs: Sequence[Lazy]) -> list[Lazy]:
    jaxpr = opened(program)
    known: dict[Any, Lazy] = dict(zip(jaxpr.invars, inputs, strict=True))
    sources = {x: equation for equation in jaxpr.eqns for x in equation.outvars}
    constants = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))

    def value(atom: Any) -> np.ndarray | None:
        if isinstance(atom, jex.Literal) or atom in constants:
            x = atom.val if isinstance(atom, jex.Literal) else constants[atom]
            return None if np.ndim(x) else reader.constant(x, atom.aval)
        if atom not in known:
            equation = sources[atom]
            results = _results(reader, equation, list(map(lazy, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return known[atom]()

    lazy = lambda atom: lambda: value(atom)
    return list(map(lazy, jaxpr.outvars))


def _results(reader: Reader, equation: Any, operands: list[Lazy]) -> list[Lazy]:
    name = equation.primitive.name
    if (inner := called(equation)) is not None:
        return _lazily(reader, inner, operands)
    if name in IDENTITIES:
        return operands
    is_plain = is_elementwise(name) or name.startswith("unvmap")
    values = [x() for x in operands] if is_plain else [None]
    if any(reader.known(x) is None for x in values):
        return [lambda: None] * len(equation.outvars)
    result = reader.arithmetic(equation, values)  # pyright: ignore[reportArgumentType]
    return [lambda: None if reader.known(result) is None else result]
