"""What tracing proves about the fields of a step."""

import jax

from .._checks import describe_shapes
from .._numerics import like
from .._tracing import depends_on, is_coordinatewise
from ._base import Step, Y
from ._brackets import noise_field, size


def is_additive(step: Step, y: Y) -> bool:
    try:
        return not depends_on(noise_field(step, 0, step.increment.W), y)
    except NotImplementedError:  # The state reached a call that has no rule for vmap.
        return False


def is_separable(step: Step, y: Y) -> bool:
    """Whether each coordinate provably solves an SDE of its own, with its own noise."""
    if size(y) == size(step.increment.W) == 1:
        return True
    return has_decoupled_noise(step, y) and is_coordinatewise(
        lambda x: step.drift(0, x), y
    )


def has_decoupled_noise(step: Step, y: Y) -> bool:
    """Whether each coordinate's noise provably is its own, and depends on it alone."""
    W = step.increment.W
    if describe_shapes(W) != describe_shapes(y):
        return False
    # With the state standing in for the noise, one trace follows both.
    noise = lambda x: step.diffusion(0, x)(jax.tree.map(like, x, W))
    return is_coordinatewise(noise, y)
