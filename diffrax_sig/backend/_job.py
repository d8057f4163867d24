"""What a back end is asked to run."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from .._checks import describe

Backend = Literal["native", "xla"]
Results = tuple[PyTree[Array], PyTree[Array]]


class Count(NamedTuple):
    """The length of a loop. It is data, so that a new one does not recompile.

    Reverse mode needs a Python integer, which `pinned` puts here.
    """

    value: Any

    @staticmethod
    def of(value: int) -> "Count":
        return Count(np.asarray(value, np.int32))


def counts_in(tree: PyTree) -> tuple[int, ...]:
    leaves = jax.tree.leaves(tree, lambda x: isinstance(x, Count))
    return tuple(int(x.value) for x in leaves if isinstance(x, Count))


def pinned(tree: PyTree, counts: tuple[int, ...] | None = None) -> PyTree:
    """The tree with these integers in its counts, by default their own values."""
    values = iter(counts_in(tree) if counts is None else counts)
    is_count = lambda x: isinstance(x, Count)
    return jax.tree.map(
        lambda x: Count(next(values)) if is_count(x) else x, tree, is_leaf=is_count
    )


class Job(NamedTuple):
    """A program to run for the first `paths` indices.

    Attributes:
        program: A pytree that maps an index, or a batch of them, to two trees: what is
            wanted of every path, and what is wanted of `Lanes.sampled` alone.
        steps: How many a path takes. No loop of steps is longer than this or a `Count`.
        width: The numbers in a path's state.
        outputs: About how many numbers a path gives.
        batch_size: How many paths XLA takes together.
        is_brief: It takes far less time to run than to compile.
        rows: Arrays with a first axis over the paths. If they are given, the program's
            second argument is their entries at its indices.
        group: If not 0, a power of two that divides `paths`. The kernel then takes
            together only paths whose indices have one quotient by it.
        has_derivative: False spares the kernel working out that it is zero.
        has_failed: Given some of the first tree, whether the other paths may be left out.
    """

    program: Callable[..., Results]
    paths: int
    steps: int
    width: int
    outputs: int
    batch_size: int
    mesh: Mesh | None = None
    progress: bool = False
    has_failed: Callable[[Any], Any] = lambda _: False
    is_brief: bool = False
    rows: PyTree[Array] = None
    group: int = 0
    has_derivative: bool = True


def check_backend(backend: Any) -> None:
    if backend is not None and not (
        isinstance(backend, str) and backend in ("native", "xla")
    ):
        raise ValueError(
            f'backend must be "native", "xla" or None, but got {describe(backend)}.'
        )


def refusal(obstacle: str) -> ValueError:
    return ValueError(
        f'backend="native" cannot run {obstacle}; pass backend=None to let XLA run it.'
    )
