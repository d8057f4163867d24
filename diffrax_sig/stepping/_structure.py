"""What is proved about the fields of a step: by their reading, or else by a trace."""

import jax

from .._checks import describe_shapes
from .._numerics import like
from ..tracing import depends_on, is_coordinatewise
from ._base import Step, Y
from ._brackets import noise_field, size
from ._fields import reading_of


def is_additive(step: Step, y: Y) -> bool:
    if reading := reading_of(step.noise_term):
        return not reading.reads_state
    return not depends_on(noise_field(step, 0, step.increment.W), y)


def has_geometric_noise(step: Step) -> bool:
    """Whether row i of the diffusion provably is affine in y_i, and reads no other."""
    reading = reading_of(step.noise_term)
    return reading is not None and reading.affine and reading.rowwise


def is_separable(step: Step, y: Y) -> bool:
    """Whether each coordinate provably solves an SDE of its own, with its own noise."""
    if size(y) == size(step.increment.W) == 1:
        return True
    if not has_decoupled_noise(step, y):
        return False
    if reading := reading_of(step.drift_term):
        return reading.coordinatewise
    return is_coordinatewise(lambda x: step.drift(0, x), y)


def has_decoupled_noise(step: Step, y: Y) -> bool:
    """Whether each coordinate's noise provably is its own, and depends on it alone."""
    W = step.increment.W
    if describe_shapes(W) != describe_shapes(y):
        return False
    if reading := reading_of(step.noise_term):
        return reading.coordinatewise
    # With the state standing in for the noise, one trace follows both.
    noise = lambda x: step.diffusion(0, x)(jax.tree.map(like, x, W))
    return is_coordinatewise(noise, y)


def acts_as_one_noise(step: Step, y: Y) -> bool:
    """Whether one direction, g times ones, shows all that each column of g depends on."""
    return (
        size(step.increment.W) <= 1
        or is_additive(step, y)
        or has_decoupled_noise(step, y)
    )
