"""The settings that every front end of the sampler takes, checked once."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import as_count, as_positive, describe, describe_shapes, require
from .._numerics import like, select
from ..simulation._problem import as_state
from ._kernel import MAX_HALVINGS
from ._state import Tuning
from ._target import Target

# The error is a sum over directions. In few dimensions one direction may take all of it,
# and there a tighter tolerance costs little.
_TOLERANCE_PER_COORDINATE, _TIGHTEST, _LOOSEST = 0.003, 0.03, 0.1
NUM_WARMUP = 1000
MAX_DENSE_SIZE = 4096


class Options(eqx.Module):
    """The keywords of `sample` that shape the dynamics. None means learn it."""

    num_warmup: int = eqx.field(static=True)
    dense_mass: bool = eqx.field(static=True)
    adaptive: bool | None = eqx.field(static=True)
    tolerance: Array | None
    step_size: Array | None
    friction: Array | None
    interval: Array | None
    inverse_mass_matrix: PyTree[Array] | None

    def __init__(
        self,
        *,
        num_warmup: int = NUM_WARMUP,
        dense_mass: bool = False,
        adaptive: bool | None = None,
        tolerance: ArrayLike | None = None,
        step_size: ArrayLike | None = None,
        friction: ArrayLike | None = None,
        interval: ArrayLike | None = None,
        inverse_mass_matrix: PyTree[ArrayLike] | None = None,
    ):
        def positive(name: str, value: Any) -> Array | None:
            return (
                None if value is None else jnp.asarray(as_positive(name, value), float)
            )

        for name, flag in (("dense_mass", dense_mass), ("adaptive", adaptive)):
            if not isinstance(flag, bool | np.bool_ | None):
                raise TypeError(
                    f"{name} must be True or False, but got {describe(flag)}."
                )
        if step_size is not None and (adaptive or tolerance is not None):
            raise ValueError(
                "step_size fixes the steps, but got adaptive=True or a tolerance too; "
                "pass only one."
            )
        self.num_warmup = as_count("num_warmup", num_warmup, least=0)
        self.dense_mass = bool(dense_mass)
        self.adaptive = (
            False if adaptive is None and step_size is not None else adaptive
        )
        self.tolerance = positive("tolerance", tolerance)
        self.step_size = positive("step_size", step_size)
        self.friction = positive("friction", friction)
        self.interval = positive("interval", interval)
        self.inverse_mass_matrix = (
            None
            if inverse_mass_matrix is None
            else as_state(inverse_mass_matrix, "inverse_mass_matrix")
        )

    def first_tuning(self, target: Target, dtype: Any) -> Tuning:
        """What holds where nothing is learnt or given."""
        if self.dense_mass and target.size > MAX_DENSE_SIZE:
            raise ValueError(
                f"A dense mass matrix is learnt for at most {MAX_DENSE_SIZE} coordinates, "
                f"but the position has {target.size}; leave dense_mass=False."
            )
        if self.adaptive is False and self.step_size is None and not self.num_warmup:
            raise ValueError(
                "Fixed steps need a size, but there is no warm-up to learn it; pass "
                "step_size, or a positive num_warmup."
            )
        ones = jnp.ones(target.size, dtype)
        scale = jnp.diag(ones) if self.dense_mass else ones
        tolerance = min(
            max(_TOLERANCE_PER_COORDINATE * target.size, _TIGHTEST), _LOOSEST
        )
        numbers = (jnp.asarray(x, dtype) for x in (1.0, 1.0, 0.25, tolerance))
        return Tuning(scale, *numbers, adaptive=jnp.asarray(True))

    def with_mass(self, target: Target, tuning: Tuning) -> Tuning:
        if self.inverse_mass_matrix is None:
            return tuning
        scale = _scale_of(self.inverse_mass_matrix, target)
        return tuning._replace(scale=like(scale, tuning.scale))

    def impose(self, tuning: Tuning, *names: str) -> Tuning:
        """Replace those of the named numbers that the user gave."""
        given = {name: getattr(self, name) for name in names}
        return tuning._replace(
            **{k: like(v, tuning.scale) for k, v in given.items() if v is not None}
        )

    def finish(self, tuning: Tuning) -> Tuning:
        """The tuning to sample with. Fixed steps divide the interval."""
        tuning = self.impose(tuning, "tolerance", "friction", "interval", "step_size")
        if self.adaptive is not None:
            tuning = tuning._replace(adaptive=jnp.asarray(self.adaptive))
        steps = tuning.interval / tuning.step_size
        if self.step_size is None:
            steps = jnp.maximum(jnp.ceil(steps - 0.01), 1)
            fixed = tuning._replace(step_size=tuning.interval / steps)
        else:
            steps = require(
                jnp.maximum(jnp.round(steps), 1),
                tuning.adaptive | (steps <= 2**MAX_HALVINGS),
                f"interval must be at most 2^{MAX_HALVINGS} times step_size",
                interval=tuning.interval,
                step_size=tuning.step_size,
            )
            fixed = tuning._replace(interval=steps * tuning.step_size)
        return select(tuning.adaptive, tuning, fixed)


def _scale_of(inverse_mass: PyTree[Array], target: Target) -> Array:
    leaves, size = jax.tree.leaves(inverse_mass), target.size
    shape = inverse_mass.shape if eqx.is_array(inverse_mass) else None
    expected = "inverse_mass_matrix must be symmetric and positive definite"
    if shape == (size, size):
        scale = jnp.linalg.cholesky(inverse_mass)
        skew = jnp.abs(inverse_mass - inverse_mass.T).max()
        symmetric = skew <= 1e-4 * jnp.abs(inverse_mass).max()
        return require(scale, symmetric & jnp.isfinite(scale).all(), expected)
    if shape in ((), (size,)):
        diagonal = jnp.broadcast_to(inverse_mass, (size,))
    elif (
        jax.tree.structure(inverse_mass) == target.structure
        and tuple(x.shape for x in leaves) == target.shapes
    ):
        diagonal = jnp.concatenate([x.ravel() for x in leaves])
    else:
        raise ValueError(
            f"inverse_mass_matrix must be a number, have shape ({size},) or ({size}, "
            f"{size}), or be shaped like the position, but got "
            f"{describe_shapes(inverse_mass)}."
        )
    return jnp.sqrt(require(diagonal, (diagonal > 0).all(), expected))
