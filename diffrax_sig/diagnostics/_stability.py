"""Whether fixed steps can be trusted, judged from what `_probe` has measured.

A step is unstable at a state if it amplifies the Jacobian's largest mode by clearly more
than the equation does.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import is_traced, warn
from .._numerics import built
from ..stepping import Traits

# The logarithm of an amplification that counts, in one step and over the whole span.
_IN_A_STEP, _IN_ALL = 0.05, 0.5
_MOST_STATES = 0.75
# Past this γh, (W, H, K) cannot describe the noise that the friction forgets in a step.
_MOST_DAMPING = 2.5

_ADVICE = {
    "overdamped": "The steps are too long for the friction, so the velocity has the wrong "
    "variance; {}, or adaptive steps.",
    "unstable": "The steps are too long to be stable, so the results are wrong even where "
    "they are finite; {}, or adaptive steps, or for a stiff equation "
    "SDE(..., stiff=True).",
    "rounded": "The noise of a step is lost in the rounding of the state, so the spread of "
    "the paths is wrong; use float64 (jax_enable_x64), take longer steps, or shift the "
    "state towards zero.",
}

Number = Float[Array, ""]
Samples = Float[Array, "paths states"]


class Checks(eqx.Module):
    """What was found of a run with fixed steps. An eager run also warns of it.

    Attributes:
        unstable: The steps amplify a motion that the equation does not.
        overdamped: A Langevin step is so long for its friction that the velocity has the
            wrong variance.
        rounded: Rounding the state adds over 5% to the variance of the noise.
        safe_dt: A step that would cure the first two, or infinity if neither holds.
    """

    unstable: Bool[Array, ""]
    overdamped: Bool[Array, ""]
    rounded: Bool[Array, ""]
    safe_dt: Float[Array, ""]

    @property
    def passed(self) -> Bool[Array, ""]:
        """Whether nothing was found."""
        return ~(self.unstable | self.overdamped | self.rounded)

    def advice(self) -> list[str]:
        found = {name: getattr(self, name) for name in _ADVICE}
        if is_traced(found) or not any(found.values()):
            return []
        shorter = f"use dt={_rounded_down(float(self.safe_dt)):.2g} or less"
        return [text.format(shorter) for name, text in _ADVICE.items() if found[name]]

    def warn(self) -> None:
        for sentence in Checks.advice(self):  # Equinox is slow to bind a method.
            warn(sentence)


def _rounded_down(x: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(x)) - 1) if 0 < x < math.inf else 0
    return math.floor(x / unit) * unit if unit else x


class Evidence(NamedTuple):
    """What was measured at each state. The last path holds the farthest end alone.

    Attributes:
        real: Of hλ, for the largest mode.
        imaginary: Its other part.
        excess: See `amplification`.
        shares: Of the step, that would be safe.
        sizes: Of the states.
        h: The longest step.
        friction: The largest one.
        rounded: As in `Checks`.
    """

    real: Samples
    imaginary: Samples
    excess: Samples
    shares: Samples
    sizes: Samples
    h: Float[Array, ""]
    steps: int
    friction: Float[Array, ""]
    rounded: Bool[Array, ""]

    def verdict(self, xp: Any) -> Checks:
        """`xp` is NumPy, or JAX's."""
        h, sizes, excess = self.h, self.sizes, self.excess
        overdamped = self.friction * h > _MOST_DAMPING
        if xp is np and not overdamped and not (excess > _IN_ALL / self.steps).any():
            return _checks(np, False, False, self.rounded, h.dtype.type(np.inf))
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
        return _checks(xp, unstable, overdamped, self.rounded & ~unstable, safe)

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


def _checks(xp: Any, *found: Any) -> Checks:
    names = "unstable", "overdamped", "rounded", "safe_dt"
    return built(Checks, **dict(zip(names, map(xp.asarray, found), strict=True)))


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
        return jnp.where(x < y, jnp.log(size / _MOST_DAMPING), 0), 0.5 / size
    parts = limit / 2
    u, v = x / parts, y / parts
    # An oscillation grows a little at any step, unless its damping makes up for it.
    allowed = 0.1 / steps + jnp.abs(x)
    if first_order:
        squared, slow = (1 + u) ** 2 + v * v, allowed / (y * y)
    else:
        squared = (1 + u + (u * u - v * v) / 2) ** 2 + (v + u * v) ** 2
        slow = parts * jnp.cbrt(4 * allowed / y**4)
    excess = parts / 2 * jnp.log(squared) - jnp.maximum(x, 0)
    return jnp.where(x < y, excess, 0), jnp.minimum(parts / size, slow)
