"""Making arguments of the tracers that a function closes over."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
from jaxtyping import PyTree

from .._checks import is_traced


def without_closure(
    function: Callable[[list[Any]], PyTree], types: Sequence[Any], caught: list[Any]
) -> tuple[Callable[[Sequence[Any]], PyTree], PyTree]:
    """A function of a list of arrays, traced now, and the shapes of its results.

    The tracers that it closes over are added to `caught`, unless they are there. The new
    function takes a list of its own arrays and then those, and holds no tracer.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(list(types))
    jaxpr, structure, count = closed.jaxpr, jax.tree.structure(shapes), len(types)

    def place(tracer: Any) -> int:
        if not any(x is tracer for x in caught):
            caught.append(tracer)
        return count + next(k for k, x in enumerate(caught) if x is tracer)

    sources = [(place(x), None) if is_traced(x) else (None, x) for x in closed.consts]

    def run(xs: Sequence[Any]) -> PyTree:
        consts = [x if k is None else xs[k] for k, x in sources]
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, consts, *xs[:count]))

    return run, shapes
