"""Where the cells of a grid lie: at the times that `ConstantStepSize` steps to.

Over a span that dt does not divide, Diffrax takes one step of dt and then steps to the
multiples of span/N, with N = ceil(span/dt). So the nodes are those multiples, and two
extra ones at dt from either end, one for each direction of solve. Nodes are numbered in
order, and cell j lies between nodes j and j + 1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks import is_traced, require
from ._path import rounding_error

MAX_CELLS = 2**30


class Nodes(NamedTuple):
    """Positions are in units of span/N. Without extra nodes, theirs lie past the end."""

    count: Int[Array, ""]
    width: Float[Array, ""]
    extra_nodes: tuple[Int[Array, ""], Int[Array, ""]]
    extra_fractions: tuple[Float[Array, ""], Float[Array, ""]]

    @staticmethod
    def of(t0: Any, t1: Any, dt: Any) -> "Nodes":
        xp: Any = jnp if is_traced(t0, t1, dt) else np
        span, slack = t1 - t0, rounding_error(t0, t1)
        expected = (
            f"dt must be large enough for {dt.dtype} times to tell the cells apart, "
            f"and give at most {MAX_CELLS} of them (enlarge it, or use float64 times)"
        )
        holds = (xp.minimum(dt, span) > 2 * slack) & (dt >= span / MAX_CELLS)
        dt = require(dt, holds, expected, t0=t0, t1=t1, dt=dt)
        # The same arithmetic as ConstantStepSize, since rounding can change N.
        count = xp.ceil(span / xp.nextafter(dt, xp.asarray(np.inf, dt.dtype)))
        width = span / count
        excess = (dt - width) / width
        uneven = (count > 1) & (xp.minimum(excess, 1 - excess) * width > slack)
        count = count.astype(np.int32)
        # The extra nodes are at 1 + excess and N − 1 − excess, in that order if N > 2.
        early = xp.where(count == 2, 1 - excess, excess)
        first, second = xp.minimum(count - 1, 2), xp.maximum(count, 3)
        nodes = tuple(xp.where(uneven, j, count + 3) for j in (first, second))
        return Nodes(count, width, nodes, (early, 1 - early))  # pyright: ignore

    def _regular(self, node: Array) -> Array:
        """The number of the last multiple of span/N at or before a node."""
        return node - sum((node >= j).astype(node.dtype) for j in self.extra_nodes)

    def _fraction(self, node: Array) -> Array:
        (first, second), (early, late) = self.extra_nodes, self.extra_fractions
        return jnp.where(node == first, early, jnp.where(node == second, late, 0))

    def length(self, start: Array, end: Array) -> Float[Array, ""]:
        """The time between two nodes."""
        whole = (self._regular(end) - self._regular(start)).astype(self.width.dtype)
        return (whole + (self._fraction(end) - self._fraction(start))) * self.width

    def counter(self, cell: Array) -> Int[Array, ""]:
        """The index of a cell's noise. Extra nodes do not renumber the other cells."""
        return jnp.where(self._fraction(cell) == 0, self._regular(cell), -1 - cell)

    def locate(self, elapsed: Array, slack: Array) -> tuple[Array, Bool[Array, ""]]:
        """The node nearest to a time since t0, and whether it is within `slack`."""
        position = elapsed / self.width
        regular = jnp.clip(jnp.round(position).astype(jnp.int32), 0, self.count)
        miss = jnp.abs(position - regular.astype(position.dtype))
        node = regular
        for extra in self.extra_nodes:
            node = node + (node >= extra).astype(node.dtype)
        for extra, fraction in zip(self.extra_nodes, self.extra_fractions, strict=True):
            whole = self._regular(extra).astype(position.dtype)
            extra_miss = jnp.abs(position - whole - fraction)
            nearer = (extra_miss < miss) & (extra <= self.count + 1)
            node = jnp.where(nearer, extra, node)
            miss = jnp.where(nearer, extra_miss, miss)
        return node, miss * self.width <= slack
