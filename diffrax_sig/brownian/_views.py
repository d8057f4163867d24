"""Paths that present other noise to a solver."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..signature import Increment, reverse


class OneStep(diffrax.AbstractBrownianPath):
    """An increment that is already drawn, for a solver that asks for its own step."""

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    increment: Any

    def __init__(self, t0: Array, t1: Array, increment: Increment | None):
        self.t0, self.t1, self.increment = t0, t1, increment

    @property
    def levy_area(self) -> type[Increment]:
        return type(self.increment)

    def evaluate(
        self,
        t0: ArrayLike,
        t1: ArrayLike | None = None,
        left: bool = True,
        use_levy: bool = False,
    ) -> Any:
        del left
        increment = self.increment
        if t0 is not self.t0 or t1 is not self.t1:
            increment = eqx.error_if(
                increment,
                (t0 != self.t0) | (t1 != self.t1),
                "The solver asked for noise over an interval other than its step; run "
                "it with diffrax.diffeqsolve on a diffrax_sig.BrownianTree.",
            )
        return increment if use_levy else increment.W


class Retraced(diffrax.AbstractBrownianPath):
    """A path run from its end to its start, on the clock −t."""

    path: diffrax.AbstractBrownianPath

    def __init__(self, path: diffrax.AbstractBrownianPath):
        self.path = path

    @property
    def t0(self) -> Array:
        return -jnp.asarray(self.path.t1)

    @property
    def t1(self) -> Array:
        return -jnp.asarray(self.path.t0)

    @property
    def levy_area(self) -> type[Increment]:
        return self.path.levy_area

    def evaluate(
        self,
        t0: ArrayLike,
        t1: ArrayLike | None = None,
        left: bool = True,
        use_levy: bool = False,
    ) -> Any:
        t0, t1 = (self.t0, t0) if t1 is None else (t0, t1)
        forward = self.path.evaluate(-jnp.asarray(t1), -jnp.asarray(t0), left, True)
        return reverse(forward) if use_levy else reverse(forward).W


def oriented(
    direction: int, path: diffrax.AbstractBrownianPath
) -> diffrax.AbstractBrownianPath:
    """The path on the solver's clock."""
    return path if direction > 0 else Retraced(path)
