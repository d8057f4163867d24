"""The settings that every front end of the sampler takes, checked once."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import as_count, as_positive, describe, describe_shapes, require
from ..backend import Backend
from ..equations import as_state
from ._adjusted import TARGET_ACCEPTANCE, steps_in
from ._host import choose, namespace, to_host
from ._kernel import MAX_HALVINGS
from ._metric import rank_for
from ._state import CorrectedDiagonal, Tuning
from ._target import Target

NUM_WARMUP = 1000
MAX_DENSE_SIZE = 4096
_MOST_LEARNT_STEPS = 512


def cautious_tolerance(size: int) -> float:
    """Tight enough for a funnel, and for a mass that leaves correlations."""
    return min(max(0.003 * size, 0.03), 0.1)


class Options(eqx.Module):
    """The keywords of `sample` that shape the dynamics. None means learn it."""

    num_warmup: int = eqx.field(static=True)
    adjusted: bool = eqx.field(static=True)
    dense_mass: bool | None = eqx.field(static=True)
    adaptive: bool | None = eqx.field(static=True)
    tolerance: Array | None
    step_size: Array | None
    friction: Array | None
    interval: Array | None
    inverse_mass_matrix: PyTree[Array] | None
    correction: tuple[Any, Any]

    def __init__(
        self,
        *,
        num_warmup: int = NUM_WARMUP,
        adjusted: bool = False,
        dense_mass: bool | None = None,
        adaptive: bool | None = None,
        tolerance: ArrayLike | None = None,
        step_size: ArrayLike | None = None,
        friction: ArrayLike | None = None,
        interval: ArrayLike | None = None,
        inverse_mass_matrix: PyTree[ArrayLike] | None = None,
    ):
        def positive(name: str, value: Any) -> Array | None:
            if value is None:
                return None
            value = to_host(as_positive(name, value))
            return namespace(value).asarray(value, float)

        flags = {"adjusted": adjusted, "dense_mass": dense_mass, "adaptive": adaptive}
        for name, flag in flags.items():
            if not isinstance(flag, bool | np.bool_ | None):
                raise TypeError(
                    f"{name} must be True or False, but got {describe(flag)}."
                )
        if step_size is not None and (adaptive or tolerance is not None):
            raise ValueError(
                "step_size fixes the steps, but got adaptive=True or a tolerance too; "
                "pass only one."
            )
        if adjusted and (adaptive or tolerance is not None):
            raise ValueError(
                "adjusted=True takes fixed steps and has no bias to bound, but got "
                "adaptive=True or a tolerance too; pass only one."
            )
        self.num_warmup = as_count("num_warmup", num_warmup, least=0)
        self.adjusted = bool(adjusted)
        self.dense_mass = None if dense_mass is None else bool(dense_mass)
        self.adaptive = False if adjusted or step_size is not None else adaptive
        self.tolerance = positive("tolerance", tolerance)
        self.step_size = positive("step_size", step_size)
        self.friction = positive("friction", friction)
        self.interval = positive("interval", interval)
        if isinstance(inverse_mass_matrix, Tuning):
            self.correction = (
                inverse_mass_matrix.directions,
                inverse_mass_matrix.stretches,
            )
            inverse_mass_matrix = inverse_mass_matrix.inverse_mass_matrix
        elif isinstance(inverse_mass_matrix, CorrectedDiagonal):
            self.correction = inverse_mass_matrix.correction or (None, None)
        else:
            self.correction = None, None
        self.inverse_mass_matrix = (
            None
            if inverse_mass_matrix is None
            else to_host(as_state(inverse_mass_matrix, "inverse_mass_matrix"))
        )

    @property
    def warm_up_backend(self) -> Backend | None:
        """For a front end that takes its draws in another library's loop."""
        return None if self.num_warmup else "xla"

    def first_tuning(self, target: Target, dtype: Any) -> Tuning:
        """What holds where nothing is learnt or given."""
        if self.dense_mass and target.size > MAX_DENSE_SIZE:
            raise ValueError(
                f"A dense mass matrix is learnt for at most {MAX_DENSE_SIZE} coordinates, "
                f"but the position has {target.size}; leave dense_mass out."
            )
        if self.adaptive is False and self.step_size is None and not self.num_warmup:
            raise ValueError(
                "Fixed steps need a size, but there is no warm-up to learn it; pass "
                "step_size, or a positive num_warmup."
            )
        size, ones = target.size, np.ones(target.size, dtype)
        number = lambda x: np.asarray(x, dtype)
        rank = rank_for(size)
        corrected = self.dense_mass is None and self.num_warmup and size > 1
        fields: Any = (
            np.diag(ones) if self.dense_mass else ones,
            *map(number, (1.0, 1.0, 0.25, cautious_tolerance(size))),
            np.asarray(True),
            np.eye(rank, size, dtype=dtype) if corrected else None,
            ones[:rank] if corrected else None,
            number(TARGET_ACCEPTANCE) if self.adjusted else None,
            np.asarray(True),
        )
        return Tuning(*fields)

    def with_mass(self, target: Target, tuning: Tuning) -> Tuning:
        if self.inverse_mass_matrix is None:
            return tuning
        mass = _scale_of(self.inverse_mass_matrix, target), *self.correction
        scale, directions, stretches = jax.tree.map(
            lambda x: x.astype(tuning.scale.dtype), to_host(mass)
        )
        return tuning._replace(scale=scale, directions=directions, stretches=stretches)

    def impose(self, tuning: Tuning, *names: str) -> Tuning:
        """Replace those of the named numbers that the user gave."""
        given = {name: getattr(self, name) for name in names}
        dtype = tuning.scale.dtype
        return tuning._replace(
            **{k: v.astype(dtype) for k, v in given.items() if v is not None}
        )

    def finish(self, tuning: Tuning) -> Tuning:
        """The tuning to sample with. Fixed steps divide the interval."""
        tuning = self.impose(tuning, "tolerance", "friction", "interval", "step_size")
        if self.adaptive is not None:
            tuning = tuning._replace(adaptive=np.asarray(self.adaptive))  # pyright: ignore
        tuning = to_host(tuning)
        xp, steps = namespace(tuning), tuning.interval / tuning.step_size
        if self.step_size is not None:
            steps = require(
                xp.maximum(xp.round(steps), 1),
                tuning.adaptive | (steps <= 2**MAX_HALVINGS),
                f"interval must be at most 2^{MAX_HALVINGS} times step_size",
                interval=tuning.interval,
                step_size=tuning.step_size,
            )
            fixed = tuning._replace(interval=steps * tuning.step_size)
        elif tuning.adjusted and self.interval is None:
            steps = steps_in(tuning.interval, tuning.step_size)
            steps = xp.clip(steps, 1, _MOST_LEARNT_STEPS)
            fixed = tuning._replace(interval=steps * tuning.step_size)
        else:
            steps = xp.maximum(xp.ceil(steps - 0.01), 1)
            fixed = tuning._replace(step_size=tuning.interval / steps)
        return choose(tuning.adaptive, tuning, fixed)


def _scale_of(inverse_mass: PyTree[Array], target: Target) -> Any:
    leaves, size = jax.tree.leaves(inverse_mass), target.size
    shape = inverse_mass.shape if eqx.is_array(inverse_mass) else None
    expected = "inverse_mass_matrix must be symmetric and positive definite"
    xp = namespace(leaves)
    if shape == (size, size):
        try:
            scale = xp.linalg.cholesky((inverse_mass + inverse_mass.T) / 2)
        except np.linalg.LinAlgError:  # Where JAX gives NaN.
            scale = np.nan * inverse_mass
        skew = xp.abs(inverse_mass - inverse_mass.T).max()
        symmetric = skew <= 1e-4 * xp.abs(inverse_mass).max()
        return require(scale, symmetric & xp.isfinite(scale).all(), expected)
    if shape in ((), (size,)):
        diagonal = xp.broadcast_to(inverse_mass, (size,))
    elif (
        jax.tree.structure(inverse_mass) == target.structure
        and tuple(x.shape for x in leaves) == target.shapes
    ):
        diagonal = xp.concatenate([x.ravel() for x in leaves])
    else:
        raise ValueError(
            f"inverse_mass_matrix must be a number, have shape ({size},) or ({size}, "
            f"{size}), or be shaped like the position, but got "
            f"{describe_shapes(inverse_mass)}."
        )
    return xp.sqrt(require(diagonal, (diagonal > 0).all(), expected))
