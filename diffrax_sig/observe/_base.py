"""The class that observers derive from, and the check of their functions."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import describe, describe_shapes
from ..equations import AbstractSDE, as_field
from ..tracing import FieldReading, read_field
from ._stretch import Function, Stretch, Time, Y, value_of


class AbstractObserver(eqx.Module):
    """A quantity of a whole path, which is kept up to date a step at a time.

    Write `start` and `update` for one path, in plain JAX. They are compiled into the
    loop, where `jnp.where` is far faster than a branch. Rejected steps leave no trace.

    Attributes:
        samples_between: Whether `update` reads `Stretch.between`.
    """

    samples_between: ClassVar[bool] = False

    @abc.abstractmethod
    def start(self, t: Time, y: Y, args: PyTree) -> PyTree:
        """The memory of a path that is at its start: any pytree of numbers."""

    @abc.abstractmethod
    def update(self, memory: Any, step: Stretch) -> PyTree:
        """The memory after one more step, in the same shapes."""

    def result(self, memory: Any) -> PyTree[Array]:
        """What `.observed` holds for the path. By default, its last memory."""
        return memory


class AbstractFunctionObserver(eqx.Module):
    """What is common to the observers of one function.

    Attributes:
        most_values: How many real numbers `fn` may return, if not any pytree of arrays.
    """

    fn: eqx.AbstractVar[Function]
    most_values: ClassVar[int | None] = None

    def __check_init__(self) -> None:
        as_field(f"{type(self).__name__}'s fn", self.fn)


def read_observer(observer: Any, sde: AbstractSDE) -> FieldReading | None:
    """What one trace shows of an observer's function, which is checked on the way."""
    if not isinstance(observer, AbstractFunctionObserver):
        return None

    def checked(t: Time, y: Y, parameters: Any) -> PyTree[Array]:
        value = value_of(parameters[0], t, y, parameters[1])
        name = type(observer).__name__
        _check_value(name, observer.most_values, value)
        # As a number, a condition is 0 where it fails, and has no slope to bridge with.
        if observer.most_values == 1 and (
            jnp.result_type(parameters[0](t, y, parameters[1])) == np.bool_
        ):
            raise TypeError(
                f"{name}'s fn must return a distance that falls to 0 at the barrier, not "
                "a condition; write 1 - y for y >= 1."
            )
        return value

    t = np.zeros((), sde.time_dtype)
    return read_field(checked, t, sde.y0, (observer.fn, sde.args))


def _check_value(name: str, most: int | None, value: PyTree[Array]) -> None:
    leaves = jax.tree.leaves(value)
    count = sum(x.size for x in leaves)
    if not count:
        raise ValueError(
            f"{name}'s fn must return numbers, but gave {describe(value)}."
        )
    if most is None:
        return
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError(
            f"{name}'s fn must return real numbers, but gave complex ones; take abs or "
            "the real part."
        )
    if most == 1 and not (eqx.is_array(value) and count == 1):
        raise ValueError(
            f"{name}'s fn must return one number, but gave the shape "
            f"{describe_shapes(value)}; take the least of several distances with jnp.min, "
            "or give each its own observer."
        )
    if count > most:
        raise ValueError(
            f"{name}'s fn may return at most {most} numbers, since each needs a gradient "
            f"of its own, but gave {count}; observe fewer, or reduce them to one."
        )
