"""Recognising a call as one of JAX's own functions, by the program that it holds.

A call's name only says which function to compare it with. That function is traced on the
same types, under each vmap that suits their shapes, and the two programs must agree in
every operation, constant and custom derivative.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import lineax as lx

from ._arguments import settings
from ._likeness import call_key
from ._walker import called, equations, has_custom_rule, opened

Function = Callable[..., Any]
# The in_axes and out_axes of each vmap, from the outermost.
Levels = tuple[tuple[tuple[int | None, ...], int], ...]

_MODULES = jax.nn, jnp, jax.scipy.special, jnp.linalg, jax.scipy.linalg
# They are smoother than the operations that they are written in, so each stays one node.
POINTWISE = {"log_ndtr", "logaddexp", "ndtr", "sinc"}
OF_MATRICES = {"det", "expm", "inv", "solve"}
TABLES = {"interp", "searchsorted"}
WHOLE = POINTWISE | OF_MATRICES | TABLES
_MOST_LEVELS, _MOST_TRIALS = 2, 96


class Recognised(NamedTuple):
    """A call of the function `name` with these keyword `options`, under these vmaps."""

    name: str
    options: dict[str, Any]
    levels: Levels

    def mapped(self, function: Function) -> Function:
        return _mapped(function, self.levels)


def recognised(equation: Any) -> Recognised | None:
    """None too where knowing it would add nothing to what its operations show."""
    inner = called(equation)
    label = equation.params.get("name") or opened(inner).debug_info.func_name
    name = label.strip("_").removesuffix("_impl")
    if _function(name) is None or not equation.outvars:
        return None
    if name not in WHOLE and not any(
        map(has_custom_rule, (equation, *equations(inner)))
    ):
        return None
    avals, result = tuple(x.aval for x in equation.invars), equation.outvars[0].aval
    return _search(name, call_key(equation), avals, result.shape, settings())


def _function(name: str) -> Function | None:
    if name == "asarray":  # Lineax passes an operator's arrays through this.
        return lambda x: lx.DiagonalLinearOperator(x).diagonal
    found = (vars(module).get(name) for module in _MODULES)
    return next(filter(callable, found), None)


def _options(name: str, avals: tuple[Any, ...]) -> list[dict[str, Any]]:
    choices: dict[str, Any] = {}
    if name == "interp":
        choices = dict.fromkeys(["left", "right"], (None, "extrapolate"))
    elif name == "searchsorted":
        methods = "scan", "scan_unrolled", "compare_all", "sort"
        choices = {"method": methods, "side": ("left", "right")}
    elif name in ("logsumexp", "softmax") and avals:
        choices = {"axis": (None, *range(avals[0].ndim))}
        choices |= {"keepdims": (False, True)} if name == "logsumexp" else {}
    rows = itertools.product(*choices.values())
    return [dict(zip(choices, row, strict=True)) for row in rows]


@functools.lru_cache(256)
def _search(
    name: str, key: Hashable, avals: tuple[Any, ...], shape: tuple[int, ...], _: Any
) -> Recognised | None:
    function: Any = _function(name)
    shapes = [x.shape for x in avals]
    trials = (
        (options, levels)
        for depth in range(_MOST_LEVELS + 1)
        for levels in _vmaps(shapes, shape, depth)
        for options in _options(name, avals)
    )
    for options, levels in itertools.islice(trials, _MOST_TRIALS):
        trial = _mapped(functools.partial(function, **options), levels)
        try:
            with jax.disable_jit(False):
                program = jax.make_jaxpr(trial)(*avals)
        except Exception:  # It does not take such arguments.
            continue
        if _holds(program, key, is_whole=name in WHOLE):
            return Recognised(name, options, levels)
    return None


def _holds(program: Any, key: Hashable, *, is_whole: bool) -> bool:
    """Whether it makes that call. If `is_whole`, it must do nothing else."""
    jaxpr = opened(program)
    for equation in jaxpr.eqns:
        ends = [*equation.invars, *equation.outvars], [*jaxpr.invars, *jaxpr.outvars]
        is_all = list(map(id, ends[0])) == list(map(id, ends[1]))
        if (inner := called(equation)) is None or (is_whole and not is_all):
            continue
        if call_key(equation) == key or _holds(inner, key, is_whole=is_whole):
            return True
    return False


def _vmaps(shapes: list[Any], result: tuple[int, ...], depth: int) -> Iterator[Levels]:
    """The ways in which so many vmaps could take operands and give a result this size."""
    if not depth:
        yield ()
        return
    without = lambda shape, k: shape if k is None else shape[:k] + shape[k + 1 :]
    for out, size in enumerate(result):
        choices = [[*(k for k, n in enumerate(x) if n == size), None] for x in shapes]
        for axes in itertools.product(*choices):
            if any(k is not None for k in axes):
                rest = list(map(without, shapes, axes)), without(result, out)
                yield from (((axes, out), *x) for x in _vmaps(*rest, depth - 1))


def _mapped(function: Function, levels: Levels) -> Function:
    for axes, out in reversed(levels):
        function = jax.vmap(function, axes, out)
    return function
