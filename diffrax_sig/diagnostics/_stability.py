"""Whether fixed steps can be trusted, judged from what `_probe` has measured.

A step is unstable at a state if it amplifies the Jacobian's largest mode by clearly more
than the equation does.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..stepping import Traits
from ._verdict import Checks, checks_of  # Older pickles look for Checks here.

# The logarithm of an amplification that counts, in one step and over the whole span.
_IN_A_STEP, _IN_ALL = 0.05, 0.5
_MOST_STATES = 0.75
# Past this γh, (W, H, K) cannot describe the noise that the friction forgets in a step.
MOST_DAMPING = 2.5

Number = Float[Array, ""]
Samples = Float[Array, "paths states"]


class Evidence(NamedTuple):
    """What was measured at each state. The last path holds the farthest end alone.

    Attributes:
        real: Of hλ, for the largest mode.
        imaginary: Its other part.
        excess: See `amplification`.
        shares: Of the step, that would be safe.
        sizes: Of the states.
        h: The longest step.
        friction: The largest one that limits the step.
    """

    real: Samples
    imaginary: Samples
    excess: Samples
    shares: Samples
    sizes: Samples
    h: Float[Array, ""]
    steps: int
    friction: Float[Array, ""]

    def verdict(self, xp: Any) -> Checks:
        """`xp` is NumPy, or JAX's."""
        h, sizes, excess = self.h, self.sizes, self.excess
        overdamped = self.friction * h > MOST_DAMPING
        with np.errstate(all="ignore"):
            flagged = excess > max(_IN_A_STEP, _IN_ALL / self.steps)
            flagged = (flagged | self._builds_up(xp, excess)) & ~overdamped
            # One state in passing proves nothing, unless it is where every path starts.
            unstable = (flagged.sum(axis=1) > 1).any() | flagged[:-1, 0].all()
            # States that have blown up say little of the step that the solution needs.
            first = xp.argmax(flagged.any(axis=0))
            tame = sizes <= 10 * xp.where(flagged, sizes, 0)[:, first].max()
            safe = h * xp.where(flagged & tame & unstable, self.shares, np.inf).min()
            safe = xp.where(overdamped, 1 / self.friction, safe).astype(h.dtype)
        return checks_of(
            xp, h.dtype, unstable=unstable, overdamped=overdamped, safe_dt=safe
        )

    def _builds_up(self, xp: Any, excess: Samples) -> Bool[Array, "paths states"]:
        """Where a slight amplification lasts all along, and the paths do grow with it.

        On a limit cycle it lasts too, but the cycle holds the paths.
        """
        slight, sizes = excess > 2 * _IN_ALL / self.steps, self.sizes[:-1]
        middle = sizes.shape[1] // 2
        growth = sizes[:, -2:].max(axis=1) / sizes[:, middle - 1 : middle + 1].max(
            axis=1
        )
        lasts = slight[:-1, 1:].mean(dtype=sizes.dtype) > _MOST_STATES
        return slight & lasts & (xp.median(growth) > math.exp(_IN_ALL))


def may_be_unsound(excess: Number, steps: Number, damping: Number) -> Bool[Array, ""]:
    """At one state. The verdict finds nothing unless this holds at some."""
    return (excess * steps > _IN_ALL) | (damping > MOST_DAMPING)


def eigenvalues(products: Float[Array, "3 3"], exact: bool) -> tuple[Number, Number]:
    """The real and imaginary parts of hλ, from vectors a, b ∝ hJa and c = hJb.

    With at most two coordinates, their products give it `exact`ly.
    """
    (aa, ab, ac), (_, bb, bc), (_, _, cc) = products
    # Fit c = p b + q a, whose roots are a pair of eigenvalues, if a is not along b.
    alone, along = bc / bb, ab / bb
    across = aa - along * ab
    q = (ac - along * bc) / across
    half = (alone - q * along) / 2
    square = half * half + q
    real, imaginary = (
        half - jnp.sqrt(jnp.maximum(square, 0)),
        jnp.sqrt(jnp.maximum(-square, 0)),
    )
    # A fit can stray when more modes matter, but not past the growth that was seen.
    cut = (
        1
        if exact
        else jnp.minimum(1, 1.5 * (cc / aa) ** 0.25 / jnp.hypot(real, imaginary))
    )
    paired = across > 1e-3 * aa
    return jnp.where(paired, cut * real, alone), jnp.where(paired, cut * imaginary, 0)


def amplification(
    x: Number, y: Number, steps: Number, traits: Traits, first_order: bool
) -> tuple[Number, Number]:
    """The log of the amplification that a step adds, and the share of it that is safe.

    A solver is taken for equal Taylor steps of its order, as many as give its limit.
    """
    limit, size = traits.stability, jnp.hypot(x, y)
    if limit == math.inf:
        return jnp.zeros_like(x), jnp.ones_like(x)
    if traits.langevin:  # These lose no stability to a slow oscillation.
        # Past the limit, the growth sets in steeply.
        return jnp.where(x < y, 10 * jnp.log(size / limit), 0), 0.5 / size
    parts = limit / 2
    u, v = x / parts, y / parts
    # An oscillation grows a little at any step, unless its damping makes up for it.
    # The safe step keeps that within the limits of `_heating`.
    allowed = 0.1 / steps + 0.2 * jnp.abs(x)
    if first_order:
        squared, slow = (1 + u) ** 2 + v * v, allowed / (y * y)
    else:
        squared = (1 + u + (u * u - v * v) / 2) ** 2 + (v + u * v) ** 2
        slow = parts * jnp.minimum(jnp.cbrt(allowed / y**4), 0.35 / y)
    excess = parts / 2 * jnp.log(squared) - jnp.maximum(x, 0)
    return jnp.where(x < y, excess, 0), jnp.minimum(parts / size, slow)
