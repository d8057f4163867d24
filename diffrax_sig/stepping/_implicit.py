"""The L-stable step that the implicit solvers share. They differ in its noise."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._checks import as_count, describe
from .._numerics import all_finite, like, nan_unless, safe_sqrt, sign
from ._base import AbstractSignatureSolver, Step, Y
from ._hooks import AbstractInformedSolver
from ._jacobians import Linear, Vector
from ._newton import Drift, NewtonStages, RootFinderStages, Stages
from ._vectors import Coordinates


class Kicks(NamedTuple):
    """The noise of a step: in its first stage, in all, and the error of that."""

    first: Y
    whole: Y
    error: Y


def _as_tags(tags: Any) -> frozenset:
    return frozenset(tags if isinstance(tags, Iterable) else [tags])


class AbstractDIRK(
    AbstractSignatureSolver, AbstractInformedSolver, diffrax.AbstractAdaptiveSolver
):
    """Y = y + h f(Y)/4 + first, and y' = y + 2h f(Y)/3 + h f(y')/3 + whole."""

    root_finder: optx.AbstractRootFinder | None = None
    tags: frozenset = eqx.field(
        static=True, default=frozenset(), converter=_as_tags, kw_only=True
    )
    max_steps: int = eqx.field(static=True, default=64, kw_only=True)
    saved: ArrayLike = eqx.field(default=True, kw_only=True)

    levy_area: ClassVar[type] = diffrax.SpaceTimeLevyArea

    def __check_init__(self) -> None:
        as_count("max_steps", self.max_steps)
        if not isinstance(self.root_finder, optx.AbstractRootFinder | None):
            raise TypeError(
                "root_finder must be a root finder of Optimistix or None, but got "
                f"{describe(self.root_finder)}; leave it out, or pass, say, "
                "optimistix.Newton(1e-4, 1e-4)."
            )
        if self.tags and self.root_finder is None:
            raise ValueError(
                "tags describe the Jacobian to a root_finder, but got none; pass one, or "
                "leave tags out to have the structure found by tracing."
            )

    @abc.abstractmethod
    def kicks(self, step: Step, y: Y, damp: Callable[[Y], Y]) -> Kicks:
        """`damp` shortens a displacement to what the drift leaves of it in a step."""

    def for_step(self, *, saved: ArrayLike, cells: ArrayLike | None) -> Any:
        return dataclasses.replace(self, saved=saved)

    def step(
        self,
        terms: Any,
        t0: ArrayLike,
        t1: ArrayLike,
        y0: Y,
        args: PyTree,
        solver_state: Any,
        made_jump: ArrayLike,
    ) -> tuple[Y, Y | None, dict[str, Y], Any, diffrax.RESULTS]:
        del made_jump
        y1, error, found = self.attempt(Step.of(terms, t0, t1, args), y0)
        results: Any = diffrax.RESULTS
        result = results.where(found, results.successful, results.nonlinear_divergence)
        return y1, error, {"y0": y0, "y1": y1}, solver_state, result

    def advance(self, step: Step, y: Y) -> tuple[Y, Y]:
        return self.attempt(step, y)[:2]

    def attempt(self, step: Step, y: Y) -> tuple[Y, Y, Bool[Array, ""]]:
        """The state, its error, and whether it was found. If not, they are NaN and ∞."""
        # A path that has failed must not put NaN into the gradients of the others.
        alive = all_finite(y)
        y = jax.tree.map(lambda x: jnp.where(alive, x, 1), y)
        coordinates = Coordinates(y)
        vector, state = coordinates.vector, coordinates.state
        start = vector(y)
        zero = jnp.zeros_like(start)

        @functools.partial(jax.jit, static_argnums=0)
        def drift(c: float, d: Vector) -> Vector:
            return vector(step.drift(c, state(start + d)))

        stages = self._stages(drift, start)
        at_start = stages.resolvent(0.5, 1 / 3, zero)
        damp = lambda v: state(_damped(at_start, vector(v)))
        first, whole, error = map(vector, self.kicks(step, y, damp))

        early, found_early = stages.solve(1 / 4, 1 / 4, first, zero)
        f_early = 4 * (early - first)  # An evaluation would amplify the root's error.
        known = 2 / 3 * f_early + whole
        change, found = stages.solve(1, 1 / 3, known, early)
        found = alive & found & found_early & all_finite(change)

        resolvent = stages.resolvent(1, 1 / 3, change)
        # A step that leaps to a far root can find there a Jacobian that damps any error.
        gap = change - known - f_early / 3 + error
        error = jnp.maximum(*(self._lasting(x, gap) for x in (at_start, resolvent)))
        lost = _lost_fluctuation(resolvent, vector(_typical_kick(step, y)))
        bend = (drift(1, change + lost) + drift(1, change - lost)) / 2 - drift(
            1, change
        )
        bend = jnp.where(jnp.isfinite(bend), bend, 0)  # It may have left the domain.
        error = error + abs(resolvent(bend)) + jnp.where(self.saved, abs(lost), 0)
        error = jnp.where(found, jax.lax.stop_gradient(error), jnp.inf)
        return state(nan_unless(found, start + change)), state(error), found

    def _lasting(self, resolvent: Linear, error: Vector) -> Vector:
        """What decay leaves of an error. An unsaved one has another step to decay in."""
        error = resolvent(error)
        return abs(jnp.where(self.saved, error, resolvent(error)))

    def _stages(self, drift: Drift, y: Vector) -> Stages:
        if self.root_finder is None:
            return NewtonStages(drift, y, self.max_steps)
        return RootFinderStages(drift, y, self.root_finder, self.tags, self.max_steps)

    def order(self, terms: Any) -> int:
        return 2

    def error_order(self, terms: Any) -> float:
        return 1.5


def _damped(resolvent: Linear, v: Vector) -> Vector:
    """v/(1 + λh) for a mode that decays at the rate λ, and always between 0 and v."""
    damped = jnp.clip(resolvent(v), jnp.minimum(v, 0), jnp.maximum(v, 0))
    vanishes = abs(v) < jnp.finfo(v.dtype).tiny
    v = jnp.where(vanishes, 1, v)
    # The quotient's derivative squares v, which must not leave the range.
    unit = jax.lax.stop_gradient(1 / v)
    return damped / (3 - 2 * jnp.where(vanishes, 1, (damped * unit) / (v * unit)))


def _typical_kick(step: Step, y: Y) -> Y:
    """g W for a W of average size, which cannot vanish by chance."""
    root = safe_sqrt(abs(step.drift_control))
    typical = jax.tree.map(lambda w: like(root, w) * sign(w), step.increment.W)
    return step.diffusion(1, y)(typical)


def _lost_fluctuation(resolvent: Linear, kick: Vector) -> Vector:
    """The spread g/√(2λ) of the modes that are too fast for the step, which damps it.

    With s = 1/(1 + λh/3) it is kick · sqrt(s (1 − s)³/6), which vanishes for slow modes.
    """
    fast = kick - resolvent(kick)
    damped = resolvent(fast)
    return sign(fast) * jnp.sqrt(abs(fast - damped) / 6) * jnp.sqrt(abs(damped))
