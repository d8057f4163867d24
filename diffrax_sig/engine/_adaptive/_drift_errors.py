"""What a step would miss and its solver's estimate may not show.

Nothing here depends on the step's noise, so rejecting a step for it biases no solver.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._numerics import add, combine
from ...brownian import OneStep
from ...equations import forward_terms
from .._stepper import Stepper

# No whole number of a forcing's periods brings these shares of it into phase again.
_ODD_SHARES = (3 - 5**0.5) / 2, 0.5**0.5
# A forcing that bends by less than this share of its rise is followed by the estimate.
_GENTLE_BEND = 1 / 16
# The share of Euler's error that counts, so that it rejects only steps far too long.
_EULER_SHARE = 1 / 4


def foreseen_errors(
    stepper: Stepper, y: PyTree, h: Float[Array, ""], path: OneStep, previsible: bool
) -> Iterator[PyTree]:
    """Errors in the state, to hold against the tolerance."""
    sde, t0, t1 = stepper.sde, path.t0, path.t1
    if not (previsible or sde.depends_on_time):
        return
    drift, noise = forward_terms(sde, path, stepper.solver).terms
    spread = jax.tree.map(lambda w: jnp.full_like(w, jnp.sqrt(h)), path.increment.W)
    for term, control in ((drift, h), (noise, spread)) * sde.depends_on_time:
        times = t0, t1, *(t0 + c * h for c in _ODD_SHARES)
        start, end, *inside = (term.vf_prod(t, y, sde.args, control) for t in times)
        yield jax.tree.map(_sharp_bend, start, end, *inside)
        if sde.jumps_in_time:
            yield combine((1 / 2, end), (-1 / 2, start))
    if previsible:
        # Earlier estimates cannot know that the drift has just become fast.
        start = drift.vf_prod(t0, y, sde.args, h)
        end = drift.vf_prod(t1, add(y, start), sde.args, h)
        yield combine((_EULER_SHARE / 2, end), (-_EULER_SHARE / 2, start))


def _sharp_bend(start: Array, end: Array, *inside: Array) -> Array:
    """Stages at simple fractions of a step can all meet one phase of a periodic force."""
    rise, pairs = end - start, zip(_ODD_SHARES, inside, strict=True)
    bend = jnp.maximum(*(abs(x - start - c * rise) for c, x in pairs))
    return jnp.maximum(bend - _GENTLE_BEND * abs(rise), 0)
