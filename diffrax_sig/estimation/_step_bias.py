"""The bias of a run's steps, by extrapolating from runs with shorter ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import is_traced
from ..engine import Stepper
from ._scheme import rates_of
from ._sums import Mean

PARTS = 1, 2, 4
# The bias of the first run, exactly if it is a h + b h².
_WEIGHTS = 2 / 3, 2, -8 / 3


def step_bias(means: list[Mean], stepper: Stepper) -> tuple[Array, Array]:
    """The bias and its error, from runs whose steps are cut in `PARTS`.

    The runs share their scrambles, so the sampling error is that of each scramble's own
    combination. To it is added the gap from a bias that falls at the rate that is expected.
    """
    xp: Any = jnp if is_traced(means) else np
    mixed: Any = lambda xs: sum(
        w * (x - xs[0]) for w, x in zip(_WEIGHTS, xs, strict=True)
    )
    whole, half, quarter = estimates = [x.estimate for x in means]
    totals = means[0].totals._replace(sums=mixed([x.totals.sums for x in means]))
    _, noise = totals.estimate(quasi=True)
    bias, rate = mixed(estimates), rates_of(stepper, joint=False).expected
    gap = whole - quarter + (half - quarter) / (2**rate - 1) - bias
    return bias, xp.hypot(noise, jax.lax.stop_gradient(gap) if xp is jnp else gap)
