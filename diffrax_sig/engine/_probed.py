"""A few states of a few paths, which a run keeps for its checks."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import is_traced
from .._numerics import like
from ..backend import Lanes
from ._loop import Tape

PROBED_STATES = 9


class Probed(NamedTuple):
    """Each of these paths at its start, and after even shares of its steps."""

    paths: Int[Array, " paths"]
    states: Float[Array, "paths states n"]

    @staticmethod
    def tape(lanes: Lanes, steps: Any) -> Tape:
        row = lambda k: 1 + jax.lax.div(k * (PROBED_STATES - 1), like(steps, k))
        return Tape(PROBED_STATES, row, lambda carry: lanes.sampled(carry.y))

    @staticmethod
    def of(lanes: Lanes, indices: Int[Array, "*paths"], taped: PyTree) -> "Probed":
        paths = lanes.sampled(indices).astype(np.int32)
        return Probed(paths, jax.lax.stop_gradient(flat_states(taped, paths.ndim + 1)))

    def with_farthest(self, ends: PyTree, indices: Array | None = None) -> "Probed":
        """With one more path: the end that is farthest out, likeliest to be unstable."""
        xp: Any = jnp if is_traced(self, ends) else np
        ends = flat_states(ends, 1, xp)
        ends = ends if xp is np else jax.lax.stop_gradient(ends)
        sizes = xp.abs(ends).ravel()
        if xp is jnp or not np.isfinite(sizes[far := sizes.argmax()]):
            far = xp.where(xp.isfinite(sizes), sizes, 0).argmax()
        far = far // ends.shape[1]
        path = (far if indices is None else indices[far]).astype(np.int32)
        last = ends[far][None, None].repeat(PROBED_STATES, 1)
        return Probed(xp.append(self.paths, path), xp.concatenate([self.states, last]))

    def farther(self, other: "Probed") -> "Probed":
        """Of two that have their farthest ends, the one that reached farther."""
        xp: Any = jnp if is_traced(self, other) else np
        reach = lambda x: xp.where(xp.isfinite(x), xp.abs(x), 0).max()
        wins = reach(self.states[-1]) > reach(other.states[-1])
        return jax.tree.map(lambda a, b: xp.where(wins, a, b), self, other)


def flat_states(
    ys: PyTree[Array], axes: int = 0, xp: Any = jnp
) -> Float[Array, "... n"]:
    """Real vectors, after the first `axes` of each leaf."""
    parts = lambda x: (x.real, x.imag) if x.dtype.kind == "c" else (x,)
    flat = lambda x: x.reshape(*x.shape[:axes], math.prod(x.shape[axes:]))
    rows = [flat(p) for x in jax.tree.leaves(ys) for p in parts(x)]
    return rows[0] if len(rows) == 1 else xp.concatenate(rows, axis=-1)
