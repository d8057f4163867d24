"""What the solvers that are derived for one model share."""

import abc
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks import describe, describe_shapes
from .._numerics import like
from ..stepping import AbstractGuardedSolver, Fault, Step, Traits, disagree

Parameters = Mapping[str, Any]


class AbstractModelSolver(AbstractGuardedSolver, diffrax.AbstractStratonovichSolver):
    """Reads a model's parameters from `args`, and refuses any other equation."""

    traits: ClassVar[Traits] = Traits(exact_drift=True)
    model: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def fields(self, y: Array, p: Parameters) -> tuple[Array, Array]:
        """The model's Stratonovich drift, and the diagonal of its diffusion."""

    def parameters_of(self, step: Step, y: Array) -> Parameters:
        return {name: like(step.args[name], y) for name in self.parameters}

    def check(self, step: Step, y: Array) -> None:
        super().check(step, y)
        args, W = step.args, step.increment.W
        if not (isinstance(args, Mapping) and set(self.parameters) <= set(args)):
            got = list(args) if isinstance(args, Mapping) else args
            raise ValueError(
                f"{self._only}, whose args is a dict of {', '.join(self.parameters)}, "
                f"but got {describe(got)}."
            )
        if not isinstance(y, jax.Array) or describe_shapes(W) != describe_shapes(y):
            raise ValueError(
                f"{self._only}, whose state is one array with noise of the same shape, "
                f"but got shapes {describe_shapes(y)} and {describe_shapes(W)}."
            )

    def faults(self, step: Step, y: Array) -> Iterator[Fault]:
        h, w = like(step.signed_dt, y), jnp.ones_like(step.increment.W)

        def both(x: Array) -> tuple[Any, ...]:
            f, g = self.fields(x, self.parameters_of(step, x))
            theirs = step.drift(0, x), h * like(step.diffusion(0, x)(w), x)
            return (h * f, h * g), theirs, (abs(x) + abs(h),) * 2

        broken = disagree(*jax.vmap(both)(jnp.stack([y, 2 * y + 1])))
        yield broken, f"{self._only}, but the drift or the diffusion is another."

    @property
    def _only(self) -> str:
        return f"{type(self).__name__} solves only diffrax_sig.models.{self.model}"
