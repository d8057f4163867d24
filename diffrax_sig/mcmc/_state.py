"""The records that the sampler hands to its user."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

Scalar = Float[Array, ""]


class Tuning(NamedTuple):
    """What warm-up learns. Times are in the units that the mass matrix sets.

    Attributes:
        scale: A factor L of the inverse mass matrix L Lᵀ, or the diagonal of L.
        friction: γ.
        interval: The time between two draws, before thinning.
        step_size: The step if it is fixed, and otherwise its mean late in warm-up.
        tolerance: The error that adaptive steps aim at.
        adaptive: Whether the steps adapt.
    """

    scale: Float[Array, " d"] | Float[Array, "d d"]
    friction: Scalar
    interval: Scalar
    step_size: Scalar
    tolerance: Scalar
    adaptive: Bool[Array, ""]

    @property
    def inverse_mass_matrix(self) -> Array:
        """Over the flattened position: a matrix, or its diagonal."""
        return self.scale**2 if self.scale.ndim == 1 else self.scale @ self.scale.T


def times(vectors: Float[Array, "... d"], matrix: Array) -> Float[Array, "... d"]:
    """vectors @ matrix, where a vector stands for a diagonal matrix."""
    if matrix.ndim == 1:
        return vectors * jnp.broadcast_to(matrix, vectors.shape)
    return jnp.matmul(vectors, matrix, precision=jax.lax.Precision.HIGHEST)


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


def map_chains(function: Callable[[Array], Array], state: State) -> State:
    """Apply a function to the arrays that have an axis of chains."""
    return State(*jax.tree.map(function, state[:-1]), state.tuning)  # pyright: ignore


class Info(NamedTuple):
    """What happened on the way to a draw.

    Attributes:
        accepted_steps: The steps that the chain took.
        rejected_steps: The steps that it tried and halved.
        minimum_steps: Accepted steps that missed the tolerance but could not be halved.
        divergences: Steps that could not be halved and erred grossly or left the
            density's support. The chain stayed where it was and reversed its velocity.
    """

    accepted_steps: Int[Array, "..."]
    rejected_steps: Int[Array, "..."]
    minimum_steps: Int[Array, "..."]
    divergences: Int[Array, "..."]

    @property
    def num_grad_evals(self) -> Int[Array, "..."]:
        return 2 * (self.accepted_steps + self.rejected_steps + self.divergences)
