"""The plumbing between Diffrax's underdamped Langevin terms and a one-step formula."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import describe, describe_shapes, is_traced, require
from .._numerics import like, safe_sqrt
from ..signature import Increment, Piece, pieces_of, require_field
from ._base import Step, Y
from ._fields import find
from ._langevin_flow import Flow
from ._terms import NO_CONTROL_OPTIONS
from ._traits import Traits

Leaves = Sequence[Array]


def per_leaf(name: str, value: PyTree[ArrayLike], x: PyTree[Array]) -> list[Array]:
    """A coefficient for each leaf of x, from a number or a prefix of x's pytree."""
    try:
        spread = jax.tree.map(lambda c, part: jax.tree.map(lambda _: c, part), value, x)
        pairs = list(zip(jax.tree.leaves(spread), jax.tree.leaves(x), strict=True))
        fits = all(
            np.broadcast_shapes(jnp.shape(c), leaf.shape) == leaf.shape
            for c, leaf in pairs
        )
    except ValueError:
        pairs, fits = [], False
    if not fits:
        raise ValueError(
            f"{name} must be a number, or hold a number or an array for each leaf of "
            f"the position {describe_shapes(x)}, but got {describe_shapes(value)}; "
            "it acts as a diagonal, so pass the diagonal of a matrix."
        )
    # Numbers stay scalars, so that their exponentials are computed once.
    return [
        jnp.broadcast_to(like(c, leaf), leaf.shape if jnp.ndim(c) else ())
        for c, leaf in pairs
    ]


def require_sign(name: str, value: PyTree, *, zero_allowed: bool = False) -> PyTree:
    """Return a pytree of coefficients if all are positive and finite."""
    above = operator.ge if zero_allowed else operator.gt
    floats = (
        c.astype(float) if is_traced(c) else np.asarray(c)
        for c in jax.tree.leaves(value)
    )
    holds = _everywhere([above(c, 0) & (c < np.inf) for c in floats])
    expected = f"{name} must be {'non-negative' if zero_allowed else 'positive'}"
    return require(value, holds, f"{expected} and finite", **{name: describe(value)})


def _everywhere(conditions: Sequence[Any]) -> Any:
    reduced = (x if isinstance(x, bool) else x.all() for x in conditions)
    return functools.reduce(operator.and_, reduced, True)


def gradient_leaves(
    grad_f: Callable[[PyTree[Array], PyTree], PyTree], x: PyTree[Array], args: PyTree
) -> list[Array]:
    gradient = grad_f(x, args)
    if describe_shapes(gradient) != describe_shapes(x):
        raise ValueError(
            f"grad_f must return the position's shape {describe_shapes(x)}, but "
            f"returned {describe_shapes(gradient)}; pass the potential's gradient."
        )
    return list(map(like, jax.tree.leaves(gradient), jax.tree.leaves(x)))


@dataclasses.dataclass(frozen=True)
class LangevinStep:
    """One step of Langevin dynamics, with the position as a list of arrays."""

    terms: Any
    t0: Array
    t1: Array
    gamma: Leaves
    u: Leaves
    gradient: Callable[[Leaves], Leaves]

    def flows(self, t0: Array | None = None, t1: Array | None = None) -> list[Flow]:
        """Each leaf's free motion over the step, or over a part of it."""
        t0, t1 = self.t0 if t0 is None else t0, self.t1 if t1 is None else t1
        step = Step.of(self.terms, t0, t1, None)
        pieces = pieces_of(step.increment)

        def flow(gamma: Array, u: Array, piece: Piece) -> Flow:
            # In SI units the product γ u can underflow.
            scaled = lambda x: safe_sqrt(2 * gamma) * safe_sqrt(u) * like(x, u)
            return Flow(
                like(step.signed_dt, u), gamma, *jax.tree.map(scaled, piece[1:])
            )

        return each(flow, self.gamma, self.u, pieces)

    def acceleration(self, x: Leaves) -> Leaves:
        """−u ∇f(x)."""
        return [-u * g for u, g in zip(self.u, self.gradient(x), strict=True)]


class Advanced(NamedTuple):
    """The leaves after a step, what the next step reuses, and an error estimate."""

    x: Leaves
    v: Leaves
    memory: Any = None
    error: tuple[Leaves, Leaves] | None = None


def each(function: Callable[..., Any], *lists: Sequence[Any]) -> list[Any]:
    """Apply a formula for one array to every leaf."""
    return [function(*leaves) for leaves in zip(*lists, strict=True)]


class AbstractLangevinSolver(
    diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver
):
    """A solver for dx = v dt, dv = −γ v dt − u ∇f(x) dt + sqrt(2γu) dW."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    levy_area: ClassVar[type[Increment]] = diffrax.SpaceTimeTimeLevyArea
    minimal_levy_area: ClassVar = diffrax.AbstractSpaceTimeTimeLevyArea
    traits: ClassVar[Traits] = Traits(langevin=True)
    init_recomputes_state: ClassVar[bool] = True
    term_compatible_contr_kwargs = NO_CONTROL_OPTIONS

    @abc.abstractmethod
    def advance(
        self, step: LangevinStep, x: Leaves, v: Leaves, memory: Any
    ) -> Advanced:
        """One step from position x and velocity v."""

    def first_memory(self, step: LangevinStep, x: Leaves) -> Any:
        """What the first step takes in place of an earlier step's memory."""
        return None

    def init(
        self, terms: Any, t0: ArrayLike, t1: ArrayLike, y0: Y, args: PyTree
    ) -> Any:
        drift, noise = self._parts(terms)
        increment = eqx.filter_eval_shape(
            lambda: Step.of(terms, t0, t1, args).increment
        )
        if self.levy_area is not diffrax.BrownianIncrement:
            require_field(increment, "K", type(self).__name__)
        shapes = describe_shapes(increment.W)
        if describe_shapes(y0) != f"({shapes}, {shapes})":
            raise ValueError(
                f"{type(self).__name__} needs y0 = (x, v), each with the Brownian "
                f"path's shape {shapes}, but got {describe_shapes(y0)}."
            )
        gamma = require_sign("gamma", drift.gamma, zero_allowed=True)
        gamma, u = per_leaf("gamma", gamma, y0[0]), require_sign("u", drift.u)
        u = per_leaf("u", u, y0[0])
        others = per_leaf("gamma", noise.gamma, y0[0]) + per_leaf("u", noise.u, y0[0])
        # The checked values travel in the state, or their checks would be optimised out.
        gamma, u = require(
            (gamma, u),
            _are_same((drift.gamma, drift.u), (noise.gamma, noise.u))
            or _everywhere(each(operator.eq, gamma + u, others)),
            "The drift and diffusion terms must have the same gamma and u",
        )
        step = self._step_of(terms, t0, t1, y0[0], args, gamma, u)
        return gamma, u, self.first_memory(step, jax.tree.leaves(y0[0]))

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
        del made_jump  # The force does not depend on time, so it holds across a jump.
        gamma, u, memory = solver_state
        step = self._step_of(terms, t0, t1, y0[0], args, gamma, u)
        x, v = map(jax.tree.leaves, y0)
        x, v, memory, error = self.advance(step, x, v, memory)
        rebuild = jax.tree.structure(y0).unflatten
        y1, error = rebuild([*x, *v]), error and rebuild([*error[0], *error[1]])
        state = gamma, u, memory
        return y1, error, {"y0": y0, "y1": y1}, state, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: ArrayLike, y0: Y, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def _parts(self, terms: Any) -> tuple[Any, Any]:
        parts = terms.terms if isinstance(terms, diffrax.MultiTerm) else ()
        if len(parts) == 2:
            drifts = find(parts[0], diffrax.UnderdampedLangevinDriftTerm)
            noises = find(parts[1], diffrax.UnderdampedLangevinDiffusionTerm)
            if drifts and noises:
                return drifts[0], noises[0]
        raise ValueError(
            f"{type(self).__name__} solves Langevin dynamics alone, but got other terms; "
            "use a diffrax_sig.LangevinSDE, or MultiTerm(UnderdampedLangevinDriftTerm("
            "gamma, u, grad_f), UnderdampedLangevinDiffusionTerm(gamma, u, path))."
        )

    def _step_of(
        self, terms: Any, t0: Any, t1: Any, x: Y, args: PyTree, gamma: Leaves, u: Leaves
    ) -> LangevinStep:
        grad_f, rebuild = self._parts(terms)[0].grad_f, jax.tree.structure(x).unflatten
        gradient = lambda leaves: gradient_leaves(grad_f, rebuild(leaves), args)
        return LangevinStep(terms, t0, t1, gamma, u, gradient)


def _are_same(a: PyTree, b: PyTree) -> bool:
    """Whether two pytrees are known to be equal without a check at run time."""
    return jax.tree.structure(a) == jax.tree.structure(b) and all(
        x is y or (isinstance(x, int | float) and isinstance(y, int | float) and x == y)
        for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    )
