"""Which outputs of a jaxpr are its inputs with a few entries changed.

This chooses what is kept in memory. A wrong answer costs time, but changes no number.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...tracing import called, opened, scan_sizes, walk
from .._scalars import IDENTITIES


class Origin(NamedTuple):
    """An input's position, and whether it has been changed at a computed index."""

    position: int
    is_changed: bool = False


# What else a value may be. A sparse one is a constant with a few entries changed.
_CONSTANT, _SPARSE, _OTHER = "constant", "sparse", "other"


def origins(programs: Sequence[Any]) -> list[Origin | None]:
    """For each output, what these programs agree on."""
    inputs = [Origin(k) for k in range(len(opened(programs[0]).invars))]
    outputs = map(_either, zip(*(_call(x, inputs) for x in programs), strict=True))
    return [x if isinstance(x, Origin) else None for x in outputs]


def _call(program: Any, inputs: Sequence[Any]) -> list[Any]:
    return walk(program, inputs, lambda *_: _CONSTANT, _results, live=True)


def _results(equation: Any, xs: list[Any]) -> Sequence[Any]:
    name, params, count = (
        equation.primitive.name,
        equation.params,
        len(equation.outvars),
    )
    if all(x is _CONSTANT for x in xs):
        return [_CONSTANT] * count
    if (inner := called(equation)) is not None:
        return _call(inner, xs)
    if name in IDENTITIES or name == "convert_element_type":
        return xs
    if name == "cond":
        cases = (_call(branch, xs[1:]) for branch in params["branches"])
        return list(map(_either, zip(*cases, strict=True)))
    if name in ("while", "scan"):
        return _looped(name, params, xs, count)
    if name == "select_n":
        return [_either(xs[1:])]
    if name == "select_if_vmap":
        return [xs[1]]
    if name == "dynamic_update_slice":
        return [_changed(xs[0], xs[2:])]
    if name.startswith("scatter"):
        return [_changed(xs[0], xs[1:2])]
    if name == "maybe_set":
        return [_changed(xs[1], xs[3:])]
    if name in ("add", "add_any") and _SPARSE in xs:
        return [_changed(xs[xs[0] is _SPARSE], [_OTHER])]
    return [_OTHER] * count


def _looped(name: str, params: Any, xs: list[Any], count: int) -> list[Any]:
    if name == "while":
        body, xs = params["body_jaxpr"], xs[params["cond_nconsts"] :]
        fixed, carried = params["body_nconsts"], count
    else:
        body, (fixed, carried) = params["jaxpr"], scan_sizes(params)
    moving = [x if isinstance(x, Origin) else _OTHER for x in xs[fixed:]]
    ends = _call(body, [*xs[:fixed], *moving])[:carried]
    return [
        *map(_either, zip(moving, ends, strict=False)),
        *[_OTHER] * (count - carried),
    ]


def _changed(x: Any, indices: Sequence[Any]) -> Any:
    is_computed = any(i is not _CONSTANT for i in indices)
    if isinstance(x, Origin):
        return Origin(x.position, x.is_changed or is_computed)
    return _SPARSE if is_computed and x is not _OTHER else _OTHER


def _either(xs: Sequence[Any]) -> Any:
    if all(isinstance(x, Origin) and x.position == xs[0].position for x in xs):
        return max(xs)
    return _OTHER
