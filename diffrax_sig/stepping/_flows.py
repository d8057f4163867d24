"""The pieces of a splitting method: the user's flows, or Runge-Kutta steps."""

import abc
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._checks import describe, describe_shapes
from .._numerics import add, combine, like
from ._base import Step, Y
from ._brackets import NOT_DIFFERENTIABLE, derivative, size, unflatten
from ._guarded import AbstractGuardedSolver, Fault, disagree
from ._runge_kutta import ORDER_2

DriftFlow = Callable[[Array, Array, Y, PyTree], Y]
NoiseFlow = Callable[[Array, Any, Y, PyTree], Y]


class AbstractSplittingSolver(AbstractGuardedSolver):
    """Alternates between the drift, which carries time along, and the noise."""

    drift_flow: eqx.AbstractVar[DriftFlow | None]

    def __check_init__(self) -> None:
        _check_flow("drift_flow", self.drift_flow, "(t, dt, y, args)")

    def follow_drift(self, step: Step, start: float, end: float, y: Y) -> Y:
        """Solve dy = f dt between two fractions of the step."""
        share = end - start
        if self.drift_flow is not None:
            return self._drift_flow(step, start, share * step.signed_dt, y)
        at = lambda c: start + c * share if c else start
        return ORDER_2.solve(lambda c, x: combine((share, step.drift(at(c), x))), y)

    def _drift_flow(self, step: Step, start: float, dt: Array, y: Y) -> Y:
        assert self.drift_flow is not None
        t = step.time(start, y, step.drift_term)
        t, dt = (like(x, jax.tree.leaves(y)[0]) for x in (t, dt))
        return _as_state("drift_flow", self.drift_flow(t, dt, y, step.args), y)

    def faults(self, step: Step, y: Y) -> Iterator[Fault]:
        yield from super().faults(step, y)
        if self.drift_flow is None:
            return
        flow = lambda dt: self._drift_flow(step, 0, dt, y)
        for broken in _strays(step, flow, step.signed_dt, lambda: step.drift(0, y), y):
            yield (
                broken,
                f"The drift_flow of {type(self).__name__} does not follow the drift at "
                "y0. It must solve dy = f dt for the Stratonovich drift f, which is "
                "the Itô drift minus Σ g_j′ g_j / 2.",
            )


class AbstractTwoFlowSolver(AbstractSplittingSolver):
    """A splitting whose noise depends on the state, and so has a flow too."""

    noise_flow: eqx.AbstractVar[NoiseFlow | None]

    def __check_init__(self) -> None:
        _check_flow("noise_flow", self.noise_flow, "(t, increment, y, args)")

    @abc.abstractmethod
    def flow_increment(self, step: Step, w: PyTree[Array]) -> Any:
        """An increment of the type that `noise_flow` takes, with W = w."""

    def noise_rate(self, step: Step, increment: Any, y: Y) -> Y:
        """The field at the start of the step whose flow `noise_flow` is."""
        return step.diffusion(0, y)(increment.W)

    def apply_noise_flow(self, step: Step, c: float, increment: Any, y: Y) -> Y:
        assert self.noise_flow is not None
        t = like(step.time(c, y, step.noise_term), jax.tree.leaves(y)[0])
        return _as_state("noise_flow", self.noise_flow(t, increment, y, step.args), y)

    def faults(self, step: Step, y: Y) -> Iterator[Fault]:
        yield from super().faults(step, y)
        if self.noise_flow is None:
            return
        # A fixed direction, so that a batch of paths shares one test.
        W = step.increment.W
        w = unflatten(W, jnp.sqrt(jnp.arange(2, size(W) + 2, dtype=jnp.float32)))
        probe = self.flow_increment(step, combine((step.signed_dt, w)))
        flow = lambda increment: self.apply_noise_flow(step, 0, increment, y)
        rate = lambda: self.noise_rate(step, probe, y)
        for broken in _strays(step, flow, probe, rate, y):
            yield (
                broken,
                f"The noise_flow of {type(self).__name__} does not follow the "
                "diffusion at y0. It must solve the ODE in the solver's docstring, "
                "with no Itô correction; if it reads increment.A, check the sign.",
            )


def _check_flow(name: str, flow: Any, signature: str) -> None:
    if flow is None:
        return
    got = describe(flow)
    try:
        parameters = inspect.signature(flow)
        got = f"one of {parameters}"
        parameters.bind(*signature.split(","))
    except ValueError:  # Built-in functions may not tell their parameters.
        pass
    except TypeError:
        raise TypeError(
            f"{name} must be None or a function of {signature}, but got {got}."
        ) from None


def _as_state(name: str, value: Any, y: Y) -> Y:
    if eqx.is_array(y) and isinstance(value, list | tuple):
        value = jnp.asarray(value)
    if describe_shapes(value) != describe_shapes(y):
        raise ValueError(
            f"{name} must return the new state, of shape {describe_shapes(y)}, but "
            f"returned {describe_shapes(value)}."
        )
    return jax.tree.map(like, value, y)


def _strays(
    step: Step, flow: Callable[[Any], Y], direction: Any, rate: Callable[[], Y], y: Y
) -> list[Bool[Array, ""]]:
    """[Whether flow′(0) direction ≠ rate()], or [] if that cannot be differentiated."""
    zero = jax.tree.map(jnp.zeros_like, direction)
    jax.eval_shape(lambda x: flow(x), zero)  # The flow's own errors come through.
    try:
        rates = derivative(flow, zero, direction)[1], rate()
    except NOT_DIFFERENTIABLE:
        return []
    scale = jax.tree.map(lambda x: abs(x) + like(abs(step.signed_dt), x), y)
    return [disagree(*jax.tree.map(lambda x: x[None], (*rates, scale)))]


def midpoint_gap(step: Step, y: Y, y1: Y) -> Y:
    """An error estimate of order 1.5: y1 minus the explicit midpoint rule's step."""
    slope = lambda c, x: add(step.drift(c, x), step.diffusion(c, x)(step.increment.W))
    middle = combine((1, y), (1 / 2, slope(0, y)))
    return combine((1, y1), (-1, y), (-1, slope(1 / 2, middle)))
