"""Whether fixed steps can be trusted, judged from what `_probe` has measured.

A step is unstable at a state if it amplifies the Jacobian's largest mode by clearly more
than the equation does.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import is_traced, warn
from ..stepping import Traits

# The logarithm of an amplification that counts, in one step and over the whole span.
_IN_A_STEP, _IN_ALL = 0.05, 0.5
_MOST_STATES = 0.75
# Past this γh, (W, H, K) cannot describe the noise that the friction forgets in a step.
_MOST_DAMPING = 2.5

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
        if is_traced(self):
            return []
        shorter = f"use dt={_rounded_down(float(self.safe_dt)):.2g} or less"
        sentences = {
            "overdamped": "The steps are too long for the friction, so the velocity has "
            f"the wrong variance; {shorter}, or adaptive steps.",
            "unstable": "The steps are too long to be stable, so the results are wrong "
            f"even where they are finite; {shorter}, or adaptive steps, or for a stiff "
            "equation SDE(..., stiff=True).",
            "rounded": "The noise of a step is lost in the rounding of the state, so the "
            "spread of the paths is wrong; use float64 (jax_enable_x64), take longer "
            "steps, or shift the state towards zero.",
        }
        return [text for name, text in sentences.items() if getattr(self, name)]

    def warn(self) -> None:
        for sentence in self.advice():
            warn(sentence)


def _rounded_down(x: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(x)) - 1) if 0 < x < math.inf else 0
    return math.floor(x / unit) * unit if unit else x


class Evidence(NamedTuple):
    """What was measured at each state. The last path holds the farthest end alone.

    Attributes:
        products: Those of three vectors a, b ∝ hJa and c = hJb of a power iteration.
        sizes: Of the states.
        h: The longest step.
        friction: The largest one.
        rounded: As in `Checks`.
        first_order: Tells whether the solver has order 1 on the drift alone.
        exact: The state has at most two coordinates, so the iteration is exact.
    """

    products: Float[Array, "3 3 paths states"]
    sizes: Samples
    h: Float[Array, ""]
    steps: int
    friction: Float[Array, ""]
    rounded: Bool[Array, ""]
    traits: Traits
    first_order: Callable[[], bool]
    exact: bool

    def verdict(self, xp: Any) -> Checks:
        """`xp` is NumPy, or JAX's."""
        h, sizes = self.h, self.sizes
        overdamped = self.friction * h > _MOST_DAMPING
        with np.errstate(all="ignore"):
            excess, shares = self._excess(xp, *self.eigenvalues(xp))
            flagged = excess > max(_IN_A_STEP, _IN_ALL / self.steps)
            flagged = (flagged | self._builds_up(xp, excess)) & ~overdamped
            # One state in passing proves nothing, unless it is where every path starts.
            unstable = (flagged.sum(axis=1) > 1).any() | flagged[:-1, 0].all()
            # States that have blown up say little of the step that the solution needs.
            first = xp.argmax(flagged.any(axis=0))
            tame = sizes <= 10 * xp.where(flagged, sizes, 0)[:, first].max()
            safe = h * xp.where(flagged & tame & unstable, shares, np.inf).min()
            safe = xp.where(overdamped, 1 / self.friction, safe).astype(h.dtype)
        found = unstable, overdamped, self.rounded & ~unstable, safe
        return Checks(*map(xp.asarray, found))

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

    def eigenvalues(self, xp: Any) -> tuple[Samples, Samples]:
        """The real and imaginary parts of hλ."""
        (aa, ab, ac), (_, bb, bc), (_, _, cc) = self.products
        # Fit c = p b + q a, whose roots are a pair of eigenvalues, if a is not along b.
        alone, along = bc / bb, ab / bb
        across = aa - along * ab
        q = (ac - along * bc) / across
        half = (alone - q * along) / 2
        square = half * half + q
        real, imaginary = (
            half - xp.sqrt(xp.maximum(square, 0)),
            xp.sqrt(xp.maximum(-square, 0)),
        )
        # A fit can stray when more modes matter, but not past the growth that was seen.
        cut = (
            1
            if self.exact
            else xp.minimum(1, 1.5 * (cc / aa) ** 0.25 / xp.hypot(real, imaginary))
        )
        paired = across > 1e-3 * aa
        return xp.where(paired, cut * real, alone), xp.where(paired, cut * imaginary, 0)

    def _excess(self, xp: Any, x: Samples, y: Samples) -> tuple[Samples, Samples]:
        """The log of the amplification that a step adds, and the share of it that is safe.

        A solver is taken for equal Taylor steps of its order, as many as give its limit.
        """
        limit, size = self.traits.stability, xp.hypot(x, y)
        # No explicit method errs by enough on a mode this slow.
        is_slow = xp is np and size.max() ** 2 < _IN_ALL / self.steps
        if limit == math.inf or is_slow:
            return xp.zeros_like(x), xp.ones_like(x)
        if self.traits.langevin:  # These lose no stability to a slow oscillation.
            return xp.where(x < y, xp.log(size / _MOST_DAMPING), 0), 0.5 / size
        parts = limit / 2
        u, v = x / parts, y / parts
        # An oscillation grows a little at any step, unless its damping makes up for it.
        allowed = 0.1 / self.steps + xp.abs(x)
        if self.first_order():
            squared, slow = (1 + u) ** 2 + v * v, allowed / (y * y)
        else:
            squared = (1 + u + (u * u - v * v) / 2) ** 2 + (v + u * v) ** 2
            slow = parts * xp.cbrt(4 * allowed / y**4)
        excess = parts / 2 * xp.log(squared) - xp.maximum(x, 0)
        return xp.where(x < y, excess, 0), xp.minimum(parts / size, slow)
