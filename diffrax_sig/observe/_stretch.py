"""What an observer is shown of one step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import describe
from ..backend import traced_once
from ..brownian import Between, Noises, OneStep
from ..equations import AbstractSDE, explained
from ..stepping import inner_ends, off_poles
from ..tracing import TracedFunction, with_flat_roots

Y = PyTree[Array]
Time = Float[Array, ""]
Function = Callable[[Any, Y, PyTree], Any]


class Reflection(NamedTuple):
    """What the walls did in a step.

    Attributes:
        free_end: Where the step would have ended without them.
        confined: Takes a state to the nearest one inside them.
    """

    free_end: Y
    confined: Callable[[Y], Y]


@dataclasses.dataclass(frozen=True)
class Stretch:
    """One step of one path, as an observer sees it. An event ends a step early.

    Attributes:
        t0: The time at its start.
        t1: The time at its end, which is before t0 in a backward solve.
        y0: The state at its start.
        y1: The state at its end.
        W: The increment of the Brownian motion.
        H: Its space-time Lévy area, or None if the solver does not draw that.
        K: Its space-time-time Lévy area, or None.
        sde: The equation, with this path's own start and parameters.
        between: What extremes are sampled from, if an observer asks for it.
        wall: If the path stops or is reset at t1, the direction of the noise that leads
            away from the barrier there.
        jumps: A field or an observed function may jump in t, on an end of the step.
        poles: One of them divides by something that time may take to zero.
        version: Not used. It is kept for programs that pass it.
        fn: The function that is being observed, whose poles `ends` keeps off too.
        reflection: Given if the step may have met a wall.
        is_revealed: Events have acted on `between`, so the later path depends on it.
    """

    t0: Time
    t1: Time
    y0: Y
    y1: Y
    W: PyTree[Array]
    H: PyTree[Array] | None
    K: PyTree[Array] | None
    sde: AbstractSDE
    between: Between | None = None
    wall: Noises | None = None
    jumps: bool = False
    poles: bool = False
    version: int = 0
    fn: Function | None = None
    reflection: Reflection | None = None
    is_revealed: bool = False

    @property
    def args(self) -> PyTree:
        return self.sde.args

    @property
    def h(self) -> Time:
        """The length, which is positive."""
        return self.sde.direction * (self.t1 - self.t0)

    def seen_by(self, fn: Function) -> "Stretch":
        return dataclasses.replace(self, fn=fn)

    @property
    def free(self) -> "Stretch":
        """The step as it was before the walls moved its end."""
        if self.reflection is None:
            return self
        return dataclasses.replace(self, y1=self.reflection.free_end, reflection=None)

    def inside(self, t: Time) -> Time:
        """t, or where something may jump a time that is just inside the step."""
        if not self.jumps:
            return t
        (first, _), (second, _) = self.ends
        return jnp.clip(t, jnp.minimum(first, second), jnp.maximum(first, second))

    @property
    def ends(self) -> tuple[tuple[Time, Y], tuple[Time, Y]]:
        """(t, y) at both ends. Where something may jump, t is just inside the step."""
        return self._end(0, self.y0), self._end(1, self.y1)

    def _end(self, k: int, y: Y) -> tuple[Time, Y]:
        step = self.t0, self.t1
        if not self.jumps:
            return step[k], y
        near = inner_ends(*step)[k]
        if not self.poles:
            return near, y

        def fields(t: Time) -> Any:
            value = self.fn and value_of(self.fn, t, y, self.args)
            return value, self.drift(t, y), self.diffusion(t, y)(self.W)

        return off_poles(fields, step[k], near, step), y

    def value(self, fn: Function, t: Time, y: Y) -> PyTree[Array]:
        """fn(t, y, args) in the state's precision. A vanishing root has the slope 0."""
        if isinstance(fn, TracedFunction):
            return traced_once(_with_flat_roots, fn, t, y, self.args)
        return _with_flat_roots(fn, t, y, self.args)

    def drift(self, t: Time, y: Y, *, stratonovich: bool = False) -> Y:
        """f(t, y), by default in the equation's own calculus."""
        return self._terms(stratonovich)[0].vf(t, y, self.args)

    def diffusion(self, t: Time, y: Y) -> Callable[[PyTree[Array]], Y]:
        """The map w ↦ g(t, y) w, from one evaluation of g."""
        term = self._terms()[1]
        field = term.vf(t, y, self.args)
        return lambda w: term.prod(field, w)

    def _terms(self, stratonovich: bool = False) -> Any:
        sde = self.sde
        is_ito = sde.calculus == "ito" and not stratonovich
        solver = diffrax.Euler() if is_ito else diffrax.Heun()
        return sde.terms(OneStep(self.t0, self.t1, None), solver).terms

    def as_noise(self, flat: Noises) -> PyTree[Array]:
        """A vector in the shape of W."""
        leaves, structure = jax.tree.flatten(self.W)
        starts = np.cumsum([0, *(x.size for x in leaves)])
        return structure.unflatten(
            flat[start : start + x.size].reshape(x.shape)
            for start, x in zip(starts, leaves, strict=False)
        )


def observed(fn: Function, t: Time, y: Y, args: PyTree) -> Any:
    return explained("An observed function", fn, t, y, args)


def value_of(fn: Function, t: Time, y: Y, args: PyTree) -> PyTree[Array]:
    def convert(x: Any) -> Array:
        if not eqx.is_array_like(x):
            raise TypeError(
                f"An observed function must return numbers, but gave {describe(x)}."
            )
        wider = np.complex64 if jnp.iscomplexobj(x) else np.float32
        return jnp.asarray(x, np.result_type(t.dtype, wider))

    return jax.tree.map(convert, observed(fn, t, y, args))


def _with_flat_roots(fn: Function, t: Time, y: Y, args: PyTree) -> PyTree[Array]:
    return with_flat_roots(lambda point: value_of(fn, point[0], point[1], args), (t, y))
