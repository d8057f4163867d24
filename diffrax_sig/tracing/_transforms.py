"""Questions about what JAX's transformations do to a function."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.interpreters import ad
from jaxtyping import PyTree

from .._checks import is_traced, warn


def differentiated(arrays: Sequence[Any]) -> list[bool]:
    """For each, whether a derivative is being taken in it."""
    flags = [False] * len(arrays)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        for k, x in tangents[0].items():
            flags[k] |= not isinstance(x, jax.custom_derivatives.SymbolicZero)
        return probe(*primals), None

    probe = jax.custom_jvp(lambda tracers: None)
    probe.defjvp(rule, symbolic_zeros=True)
    if tracers := {k: x for k, x in enumerate(arrays) if is_traced(x)}:
        probe(tracers)
    return flags


def warn_if_differentiated(tree: PyTree, message: str) -> PyTree:
    """The tree, with a warning for whoever takes a derivative through it."""

    def rule(primals: tuple, tangents: tuple) -> tuple:
        # A constant has a tangent only where the rule is traced to compare two programs.
        if isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
            warn(message)
        return primals[0], tangents[0]

    same = jax.custom_jvp(lambda tree, _: tree)
    same.defjvp(rule, symbolic_zeros=True)
    return same(tree, 0.0)


def with_varied(
    function: Callable[..., Sequence[Any]],
    inputs: Sequence[Any],
    moving: Sequence[bool],
    wanted: Iterable[bool],
) -> tuple[Callable[..., list[Any]], list[Any]]:
    """The `wanted` outputs as a function of the `moving` inputs, and those inputs."""

    def run(*varied: Any) -> list[Any]:
        source, pairs = iter(varied), zip(inputs, moving, strict=True)
        outputs = function(*(next(source) if flag else x for x, flag in pairs))
        return list(itertools.compress(outputs, wanted))

    return run, list(itertools.compress(inputs, moving))


def jvp_of(
    function: Callable[..., Sequence[Any]], primals: Sequence[Any], tangents: Any
) -> tuple[list[Any], list[Any]]:
    """The forward rule of a primitive that computes this function."""
    moving = [type(x) is not ad.Zero for x in tangents]
    run, point = with_varied(function, primals, moving, itertools.repeat(True))
    results, changes = jax.jvp(run, point, list(itertools.compress(tangents, moving)))
    is_exact = lambda x: x.dtype == jax.dtypes.float0
    return results, [ad.Zero(jax.typeof(x)) if is_exact(x) else x for x in changes]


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
