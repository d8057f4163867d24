from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._numerics import like
from ..brownian import Stream
from ..stepping import (
    AbstractLangevinSolver,
    Advanced,
    Flow,
    LangevinStep,
    Leaves,
    each,
)

_BITS = 16


class RandomizedMidpoint(AbstractLangevinSolver):
    """Strong order 1.5 for underdamped Langevin dynamics, from two gradients a step.

    With c uniform on (0, 1), and U the motion without the force,

        X        = the position after an exponential Euler step of length ch
        (x', v') = U over h from (x, v), with a kick of −h u ∇f(X) at time ch

    The noise is treated as in `UBU`. A step's instant is that of one of its halves, by a
    fair coin, so solves at h and h/2 are coupled as in the paper. Source: Shen and Lee,
    "The randomized midpoint method for log-concave sampling"; Foster, section 5.1.

    Args:
        key: Draws each step's c. Paths that share a solver share these instants.
    """

    stream: Stream
    init_recomputes_state: ClassVar[bool] = False

    def __init__(self, key: PRNGKeyArray | int = 0):
        # A child, so that the key of the Brownian path may be used here too.
        self.stream = Stream.from_key(key).child(jnp.uint32(2**32 - 1))

    def first_memory(self, step: LangevinStep, x: Leaves) -> tuple[Array, Array]:
        """The step's index, and a level that rises by one when the step is halved."""
        _, exponent = jnp.frexp(jnp.asarray(step.t1 - step.t0, jnp.float32))
        return jnp.uint32(0), -exponent

    def advance(
        self, step: LangevinStep, x: Leaves, v: Leaves, memory: tuple[Array, Array]
    ) -> Advanced:
        index, level = memory
        c = self._instant(index, level)

        def predict(flow: Flow, x: Array, v: Array, a: Array) -> Array:
            return x + (flow.free(v, like(c, x))[0] + flow.push(a, like(c, x))[0])

        def finish(flow: Flow, x: Array, v: Array, a: Array) -> tuple[Array, Array]:
            (shift, v), (dx, dv) = flow.free(v), flow.kick(a, 1 - like(c, x))
            return x + (shift + dx), v + dv

        flows = step.flows()
        inside = each(predict, flows, x, v, step.acceleration(x))
        x, v = zip(*each(finish, flows, x, v, step.acceleration(inside)), strict=True)
        return Advanced(x, v, (index + 1, level))

    def _instant(self, index: Array, level: Array) -> Array:
        def choose_half(depth: Array, index: Array) -> Array:
            word, _ = self.stream.child(level + like(depth, level)).words(index, 0)
            return 2 * index + (word & 1)

        cell = jax.lax.fori_loop(0, _BITS, choose_half, index) % 2**_BITS
        return (cell.astype(jnp.float32) + 0.5) * 2.0**-_BITS

    def order(self, terms: Any) -> int:
        return 1

    def strong_order(self, terms: Any) -> float:
        return 1.5
