"""The records that the sampler hands to its user."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._checks import is_traced
from .._printing import has_numbers, listing

Scalar = Float[Array, ""]


class CorrectedDiagonal(np.ndarray):
    """The diagonal of a tuning's inverse mass, which remembers the correction to it.

    The tuning's step and friction suit the whole mass. So when this array is passed back
    as `inverse_mass_matrix`, the correction comes too. Arrays made from it are plain.
    """

    correction: tuple[Array, Array] | None = None


class Tuning(NamedTuple):
    """What warm-up learns. Times are in the units that the mass matrix sets.

    The inverse mass matrix is L Lᵀ, where L = scale (I + Uᵀ diag(stretches − 1) U) and
    U = directions. Pass a tuning as `inverse_mass_matrix` to use that matrix again.

    Attributes:
        scale: A diagonal, or with a dense mass a matrix.
        friction: γ.
        interval: The time between two draws, before thinning.
        step_size: The step if it is fixed, and otherwise its mean late in warm-up.
        tolerance: The error that adaptive steps aim at.
        adaptive: Whether the steps adapt.
        directions: Orthonormal rows along which `scale` is corrected, or None.
        stretches: The factor along each of them.
        target_acceptance: What the step of an adjusted sampler is tuned for. It is None
            for an unadjusted one.
        settled: False if the chains were still drifting when warm-up ended.
    """

    scale: Float[Array, " d"] | Float[Array, "d d"]
    friction: Scalar
    interval: Scalar
    step_size: Scalar
    tolerance: Scalar
    adaptive: Bool[Array, ""]
    directions: Float[Array, "rank d"] | None = None
    stretches: Float[Array, " rank"] | None = None
    target_acceptance: Scalar | None = None
    settled: Bool[Array, ""] | bool = True

    @property
    def adjusted(self) -> bool:
        """Whether trajectories face a Metropolis test."""
        return self.target_acceptance is not None

    @property
    def inverse_mass_matrix(self) -> Any:
        """`scale` squared, over the flattened position: a matrix, or a diagonal."""
        if self.scale.ndim > 1:
            return self.scale @ self.scale.T
        if self.directions is None or self.stretches is None or is_traced(self):
            return self.scale**2
        diagonal = np.square(np.asarray(self.scale)).view(CorrectedDiagonal)
        diagonal.correction = self.directions, self.stretches
        return diagonal

    def __repr__(self) -> str:
        return listing(self)


class State(NamedTuple):
    """All that a chain needs to go on. From `sample`, the first axis runs over chains.

    Attributes:
        position: A pytree like the initial position.
        logdensity: Its log-density.
        gradient: The gradient of that, flattened.
        velocity: Flattened, and scaled to be standard normal.
        jerk: The rate of change of the velocity's force, as the last step saw it.
        next_step: The step that the chain will try next.
        counter: How much noise the chain has drawn, so that it never draws the same.
        tuning: Shared by the chains.
    """

    position: PyTree[Array]
    logdensity: Float[Array, "..."]
    gradient: Float[Array, "... d"]
    velocity: Float[Array, "... d"]
    jerk: Float[Array, "... d"]
    next_step: Float[Array, "..."]
    counter: UInt32[Array, "..."]
    tuning: Tuning

    def __repr__(self) -> str:
        return listing(self)


def map_chains(function: Callable[[Array], Array], state: State) -> State:
    """Apply a function to the arrays that have an axis of chains."""
    return State(*jax.tree.map(function, state[:-1]), state.tuning)  # pyright: ignore


class Info(NamedTuple):
    """What happened on the way to a draw.

    Attributes:
        accepted_steps: The steps that the chain took.
        rejected_steps: The steps that it tried and halved, or with `adjusted=True` those
            of trajectories that failed the Metropolis test.
        minimum_steps: Accepted steps that missed the tolerance but could not be halved.
        divergences: Steps that could not be halved and erred grossly or left the
            density's support. The chain stayed where it was and reversed its velocity.
            With `adjusted=True`, steps that erred grossly and ended their trajectory.
    """

    accepted_steps: Int[Array, "..."]
    rejected_steps: Int[Array, "..."]
    minimum_steps: Int[Array, "..."]
    divergences: Int[Array, "..."]

    @property
    def num_grad_evals(self) -> Int[Array, "..."]:
        return 2 * (self.accepted_steps + self.rejected_steps + self.divergences)

    def __repr__(self) -> str:
        if not has_numbers(self) or any(x is None for x in self):
            return listing(self)
        totals = (
            f"{name}={np.sum(np.asarray(x))}" for name, x in self._asdict().items()
        )
        shape = np.shape(self.accepted_steps)
        over = f", summed over draws of shape {shape}" if shape else ""
        return f"Info({', '.join(totals)}{over})"
