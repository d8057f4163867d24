"""The unit normals of walls, as a matrix with a row for each wall."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics import safe_divide, safe_sqrt
from ._barriers import Entries

State = Float[Array, " n"]


class Normals(NamedTuple):
    """If each lies along an axis, as in a box, only that entry is kept of its row.

    Attributes:
        axes: The coordinate of each, or None if the rows are whole.
        slopes: The lengths of the gradients.
        size: That of the flat state.
    """

    rows: Float[Array, "entries columns"]
    axes: Int[np.ndarray, " entries"] | None
    slopes: Entries
    size: int

    @staticmethod
    def at(
        d: Callable[[State], Entries], x: State, axes: np.ndarray | None
    ) -> "Normals":
        if axes is not None:
            return Normals.of(
                jax.jvp(d, (x,), (jnp.ones_like(x),))[1][:, None], axes, x.size
            )
        jacobian = jax.jacrev if jax.eval_shape(d, x).size < x.size else jax.jacfwd
        return Normals.of(jacobian(d)(x), None, x.size)

    @staticmethod
    def of(gradients: Array, axes: np.ndarray | None, size: int) -> "Normals":
        # In units of the steepest slope, whose square might not be a float.
        unit = jax.lax.stop_gradient(jnp.abs(gradients).max(axis=1))
        squares = safe_divide(gradients, unit[:, None]) ** 2
        slopes = unit * safe_sqrt(squares.sum(axis=1))
        return Normals(safe_divide(gradients, slopes[:, None]), axes, slopes, size)

    def parts(self, move: State) -> Entries:
        """How far a move goes along each."""
        read = move[None] if self.axes is None else move[self.axes][:, None]
        return jnp.sum(self.rows * read, axis=1)

    def move(self, lengths: Entries) -> State:
        """That of so much along each."""
        terms = self.rows * lengths[:, None]
        if self.axes is None:
            return terms.sum(axis=0)
        return jnp.zeros(self.size, terms.dtype).at[self.axes].add(terms[:, 0])

    def pushes(self, depths: Entries) -> Entries:
        """Those that make up these depths, where one wall's push also serves another."""
        pushes = depths
        for _ in range(3 * (len(depths) > 1)):
            lifts = self.parts(self.move(pushes))
            pushes = depths * jnp.where(lifts > pushes, safe_divide(pushes, lifts), 1)
        return pushes

    def blur(self, x: State) -> Entries:
        """By how much rounding may move the distances of this state from the walls."""
        sizes = self._replace(rows=jnp.abs(self.rows)).parts(jnp.abs(x))
        return jax.lax.stop_gradient(float(np.finfo(x.dtype).eps) * sizes)

    def spread(self, blur: Entries, have_pushed: Array) -> Entries:
        """A wall that pushes hands its blur on to those that share its coordinates."""
        if len(blur) == 1 or self.axes is not None:
            return blur
        weights = jnp.minimum(4 * jnp.abs(jax.lax.stop_gradient(self.rows)), 1)
        handed = (weights * jnp.where(have_pushed, blur, 0)[:, None]).max(axis=0)
        return jnp.maximum(blur, (weights * handed[None]).max(axis=1))
