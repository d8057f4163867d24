"""The words that a user's function draws by `jax.random`, and others in their place."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, UInt32

from ._traced import Traced
from ._walker import bind, called, equations, opened, walk

_HIGH = np.uint64(32)


def count_words(traced: Traced) -> int:
    """How many it draws, or 0 if a loop, a branch or the like hides any of them."""
    seen = list(_plain_draws(traced.program))
    if len(seen) < sum(map(_is_draw, equations(traced.program))):
        return 0
    return sum(x.outvars[0].aval.size for x in seen)


def with_words(
    function: Callable[[], PyTree],
    words: UInt32[Array, " words"],
    holds: Bool[Array, ""],
) -> PyTree:
    """Its result, with these words for the first of its `count_words` if the flag holds.

    A key that is used twice gives the same word twice, so words are matched by value.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    originals: list[Array] = []

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if equation.primitive.name == "jit" and any(_plain_draws(called(equation))):
            return walk(called(equation), operands, lambda x, _: x, apply)
        if not _is_draw(equation):
            return bind(equation, operands)
        (bits,) = bind(equation, operands)
        is_wide = bits.dtype == np.uint64  # Its leading half is what counts.
        old = new = (bits >> _HIGH).astype(np.uint32) if is_wide else bits
        originals.extend(old.ravel()[: len(words) - len(originals)])
        for k in reversed(range(len(originals))):
            new = jnp.where(holds & (old == originals[k]), words[k], new)
        return [bits ^ ((old ^ new).astype(np.uint64) << _HIGH) if is_wide else new]

    return jax.tree.structure(shapes).unflatten(walk(closed, [], lambda x, _: x, apply))


def _is_draw(equation: Any) -> bool:
    return equation.primitive.name == "random_bits"


def _plain_draws(program: Any) -> Iterator[Any]:
    for equation in opened(program).eqns:
        if _is_draw(equation) and equation.params["bit_width"] >= 32:
            yield equation
        elif equation.primitive.name == "jit":
            yield from _plain_draws(called(equation))
