"""A few states of a few paths, which a run keeps for its checks."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import is_traced
from .._numerics import like
from ..equations import AbstractSDE
from ._march import Tape

PROBED_STATES, PROBED_PATHS = 8, 8

Vectors = Float[Array, "paths states n"]


class Probed(NamedTuple):
    """States kept of each batch.

    Attributes:
        paths: The indices of those in `states`, and last that of `farthest`.
        farthest: The end that is farthest out, which is likeliest to have been unstable.
        reach: One more than its size. Zero marks a batch that was not run.
    """

    paths: Int[Array, "batches paths+1"]
    states: Float[Array, "batches paths states n"]
    farthest: Float[Array, "batches n"]
    reach: Float[Array, " batches"]

    @staticmethod
    def tape(lanes: int, steps: Any) -> Tape:
        """Keeps y0, and the states at even shares of the steps."""
        row = lambda k: 1 + jax.lax.div(k * PROBED_STATES, like(steps, k))
        return Tape(PROBED_STATES + 1, row, lanes=_spread_over(lanes))

    @staticmethod
    def of(indices: Int[Array, " lanes"], taped: PyTree, ends: PyTree) -> "Probed":
        """From a batch's `tape`, and the last state of each of its paths."""
        states, ends = jax.vmap(jax.vmap(flat_state))(taped), jax.vmap(flat_state)(ends)
        states, ends = jax.lax.stop_gradient((states, ends))
        sizes = jnp.where(jnp.isfinite(ends), jnp.abs(ends), 0).max(axis=1)
        far = jnp.argmax(sizes)
        read = lambda x: jax.lax.dynamic_slice_in_dim(
            x, far, 1, allow_negative_indices=False
        )
        paths = jnp.concatenate([indices[_spread_over(len(indices))], read(indices)])
        paths = paths.astype(np.int32)
        return Probed(paths[None], states[None], read(ends), 1 + read(sizes))

    @staticmethod
    def blank(lanes: int, sde: AbstractSDE) -> "Probed":
        """One batch that was not run."""
        paths, (n,) = len(range(lanes)[_spread_over(lanes)]), flat_state(sde.y0).shape
        shapes = (1, paths, PROBED_STATES + 1, n), (1, n), (1,)
        numbers = (jnp.zeros(shape, sde.time_dtype) for shape in shapes)
        return Probed(jnp.zeros((1, paths + 1), np.int32), *numbers)

    def farther(self, other: "Probed") -> "Probed":
        """Of two single batches, the one that reached farther."""
        xp: Any = jnp if is_traced(self, other) else np
        choose = functools.partial(xp.where, self.reach[0] >= other.reach[0])
        return jax.tree.map(choose, self, other)

    def thinned(self, most: int) -> tuple[Int[Array, " paths"], Vectors]:
        """Paths from all over the ensemble, and then the farthest end, repeated."""
        xp: Any = jnp if is_traced(self) else np
        paths, states, farthest, reach = map(xp.asarray, self)
        if xp is np:
            paths, states, farthest, reach = (
                x[reach > 0] for x in map(np.asarray, self)
            )
        batches, each = states.shape[:2]
        picks = np.linspace(batches * each - 1, 0, min(most, each)).astype(int)
        picks, far = np.divmod(picks, each), xp.argmax(reach)
        ends = xp.broadcast_to(farthest[far], (1, *states.shape[2:]))
        return xp.append(paths[picks], paths[far, -1]), xp.vstack([states[picks], ends])


def _spread_over(lanes: int) -> slice:
    stride = math.ceil(lanes / PROBED_PATHS)
    return slice((lanes - 1) % stride, None, stride)


def flat_state(y: PyTree[Array]) -> Float[Array, " n"]:
    parts = lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else (x,)
    return jnp.concatenate([jnp.ravel(p) for x in jax.tree.leaves(y) for p in parts(x)])
