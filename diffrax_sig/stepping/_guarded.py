"""Solvers whose assumptions concern values, which tracing cannot see."""

from collections.abc import Iterator
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._numerics import nan_unless
from ._base import AbstractSignatureSolver, Step, Y

Fault = tuple[Bool[Array, ""], str]

# Far above float32's rounding, so that only a plain disagreement is reported.
_RELATIVE_GAP = 3e-4


class AbstractGuardedSolver(AbstractSignatureSolver):
    """Tests its assumptions once, before the first step."""

    init_recomputes_state: ClassVar[bool] = True

    def faults(self, step: Step, y: Y) -> Iterator[Fault]:
        """For each assumption, whether it is broken and what to say then."""
        yield from ()

    def init(
        self, terms: Any, t0: ArrayLike, t1: ArrayLike, y0: Y, args: PyTree
    ) -> Bool[Array, ""] | None:
        super().init(terms, t0, t1, y0, args)
        sound = None
        with jax.default_matmul_precision("highest"):
            for broken, message in self.faults(Step.of(terms, t0, t1, args), y0):
                sound = jnp.asarray(True) if sound is None else sound
                sound = eqx.error_if(sound, broken, message) & sound & ~broken
        return sound

    def step(
        self,
        terms: Any,
        t0: ArrayLike,
        t1: ArrayLike,
        y0: Y,
        args: PyTree,
        solver_state: Bool[Array, ""] | None,
        made_jump: ArrayLike,
    ) -> tuple[Y, Y | None, dict[str, Y], Any, diffrax.RESULTS]:
        stepped = super().step(terms, t0, t1, y0, args, solver_state, made_jump)
        y1 = stepped[0]
        if solver_state is not None:
            # Unless the solution depends on the tests, the compiler removes them.
            y1 = nan_unless(solver_state, y1)
        return y1, *stepped[1:]


def disagree(a: Y, b: Y, scale: Y) -> Bool[Array, ""]:
    """Whether a and b plainly differ in some coordinate.

    Leaves have a first axis of trials, and those that are not finite are left out.
    `scale` is the size of terms that may have cancelled in a and b.
    """

    def leaf(a: Array, b: Array, scale: Array) -> Array:
        a, b = a.astype(scale.dtype), b.astype(scale.dtype)
        rounding = 32 * float(jnp.finfo(scale.dtype).eps) * abs(scale)
        excess = abs(a - b) - _RELATIVE_GAP * (abs(a) + abs(b)) - rounding
        return jnp.any(jnp.where(jnp.isfinite(excess), excess, 0).sum(axis=0) > 0)

    return jnp.stack(jax.tree.leaves(jax.tree.map(leaf, a, b, scale))).any()
