"""Questions about what JAX's transformations do to a function."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from .._checks import is_traced, warn


def is_differentiated(tree: PyTree) -> bool:
    """Whether a derivative is being taken in some leaf."""
    calls = []
    if tracers := [x for x in jax.tree.leaves(tree) if is_traced(x)]:
        _noting_derivatives(tracers, lambda: calls.append(True))
    return bool(calls)


def warn_if_differentiated(tree: PyTree, message: str) -> PyTree:
    """The tree, with a warning for whoever takes a derivative through it."""
    return _noting_derivatives(tree, lambda: warn(message))


def _noting_derivatives(tree: PyTree, note: Callable[[], Any]) -> PyTree:
    def rule(primals: tuple, tangents: tuple) -> tuple:
        note()
        return primals[0], tangents[0]

    same = jax.custom_jvp(lambda tree: tree)
    same.defjvp(rule)
    return same(tree)


def varying(
    function: Callable[..., PyTree], in_axes: Any, *arguments: Any
) -> PyTree[bool]:
    """For each output, whether it differs along the axis of a vmap."""
    answers = []
    probe = jax.custom_batching.custom_vmap(lambda outputs: outputs)

    @probe.def_vmap
    def record(_: int, mapped: list[Any], outputs: PyTree) -> tuple[PyTree, PyTree]:
        answers.append(mapped[0])
        return outputs, mapped[0]

    # The arguments go along, since the rule is called only if something is mapped.
    jax.eval_shape(
        jax.vmap(lambda *xs: probe((function(*xs), xs)), in_axes), *arguments
    )
    return answers[0][0]
