"""The class that observers derive from, and the check of their functions."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import describe, describe_shapes
from .._numerics import like, replaced, select
from ..equations import AbstractSDE, as_field
from ..stepping import size
from ..tracing import FieldReading, Traced, TracedFunction, read_field
from ._stage import AbstractStage, Flag, Saved, Stop
from ._stretch import Between, Function, Stretch, Time, Y, observed, value_of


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

    def after_jump(self, memory: Any, t: Time, y: Y, args: PyTree) -> PyTree:
        """The memory once an event has moved the path to y. By default it is unchanged.

        The step before has ended at t, on the state before the event.
        """
        return memory

    def result(self, memory: Any) -> PyTree[Array]:
        """What `.observed` holds for the path. By default, its last memory."""
        return memory


class _ObserverStage(AbstractStage):
    """Runs an observer. As a wrapper, it takes no names from a user's subclass.

    Attributes:
        traced: A step of a user's subclass, so that a changed global compiles it again.
    """

    observer: AbstractObserver
    traced: Traced | None = eqx.field(static=True, default=None)

    @property
    def source(self) -> AbstractObserver:
        return self.observer

    @property
    def samples_between(self) -> bool:
        return self.observer.samples_between

    @property
    def functions(self) -> tuple[Function, ...]:
        x = self.observer
        return (x.fn,) if isinstance(x, AbstractFunctionObserver) else ()

    def init(self, empty: Stretch) -> tuple[Any, Flag]:
        start = self.observer.start(empty.t0, empty.y0, empty.args)
        return jax.tree.map(lambda x: _as_array(x, empty.t0), start), False

    def apply(self, memory: Any, step: Stretch) -> tuple[Any, Y, Flag]:
        after = self.observer.update(memory, step)
        return self._like_start("update", after, memory), step.y1, False

    def apply_jump(self, memory: Any, jump: Stretch) -> tuple[Any, Flag]:
        after = self.observer.after_jump(memory, jump.t1, jump.y1, jump.args)
        return self._like_start("after_jump", after, memory), False

    def _like_start(self, method: str, after: Any, memory: Any) -> Any:
        name = f"{type(self.observer).__name__}.{method}"
        if describe_shapes(after) != describe_shapes(memory):
            raise ValueError(
                f"{name} must return the shape that start does, "
                f"{describe_shapes(memory)}, but returned {describe_shapes(after)}."
            )

        def cast(new: Any, old: Array) -> Array:
            if not np.can_cast(jnp.result_type(new), old.dtype, "same_kind"):
                raise TypeError(
                    f"{name} returned {jnp.result_type(new)} where start returned "
                    f"{old.dtype}; have start return that type too, as in 0.0 for 0."
                )
            return like(new, old)

        return jax.tree.map(cast, after, memory)

    def cut(self, memory: Any, stop: Stop) -> Any:
        part = stop.part
        moved = stop.happened & (part.h > 0)
        t1 = jnp.where(moved, part.t1, part.t0 + part.sde.direction)
        # Its area is unknown, and has mean zero.
        zeros = jax.tree.map(jnp.zeros_like, part.W)
        part = dataclasses.replace(part, t1=t1, H=zeros, K=zeros)
        return select(moved, self.apply(memory, part)[0], memory)

    def finish(self, memory: Any, saved: Saved) -> PyTree[Array]:
        return self.observer.result(memory)


def _as_array(x: Any, t: Time) -> Array:
    """A Python float takes the state's precision."""
    weak = jax.typeof(x).weak_type and jnp.issubdtype(jnp.result_type(x), jnp.floating)
    return jnp.asarray(x, t.dtype if weak else jnp.result_type(x))


def as_stages(observe: PyTree) -> tuple[list[AbstractStage], Any]:
    """A stage for each observer in a pytree, and the structure of that."""
    is_leaf = lambda x: isinstance(x, AbstractObserver | AbstractStage)
    leaves, structure = jax.tree.flatten(observe, is_leaf)
    for x in leaves:
        if not is_leaf(x):
            raise TypeError(
                "observe must be an observer or a pytree of them, but got "
                f"{describe(x)}; write, say, diffrax_sig.observe.Maximum(fn)."
            )
    stages = [x if isinstance(x, AbstractStage) else _ObserverStage(x) for x in leaves]
    return stages, structure


class AbstractFunctionObserver(eqx.Module):
    """What is common to the observers of one function.

    Attributes:
        most_values: How many real numbers `fn` may return, if not any pytree of arrays.
    """

    fn: eqx.AbstractVar[Function]
    most_values: ClassVar[int | None] = None

    def __check_init__(self) -> None:
        as_field(f"{type(self).__name__}'s fn", self.fn)


def is_built_in(observer: Any) -> bool:
    """Whether it runs no code of the user's but its `fn`."""
    return type(observer).__module__.startswith(f"{__package__}.")


def with_trace(stage: AbstractStage, sde: AbstractSDE) -> AbstractStage:
    """The stage, with the user's code in it as that is now."""
    source: Any = stage.source
    name, t = type(source).__name__, np.zeros((), sde.time_dtype)
    if isinstance(source, AbstractFunctionObserver):
        point = t, sde.y0, sde.args
        fn = TracedFunction.of(f"{name}'s fn", source.fn, *point, call=observed)
        source = replaced(source, fn=fn)
    if isinstance(source, AbstractStage):
        return source
    if is_built_in(source):
        return _ObserverStage(source)
    return _ObserverStage(source, Traced(name, _one_step, source, sde, t))


def _one_step(observer: AbstractObserver, sde: AbstractSDE, t: Time) -> PyTree[Array]:
    W = sde.zero_noise()
    between = Between(jnp.zeros(size(W), np.float32))
    step, stage = (
        Stretch(t, t, sde.y0, sde.y0, W, W, W, sde, between),
        _ObserverStage(observer),
    )
    memory = stage.apply(stage.init(step)[0], step)[0]
    return observer.result(stage.apply_jump(memory, step)[0])


def read_observer(observer: Any, sde: AbstractSDE) -> tuple[FieldReading | None, int]:
    """What one trace shows of an observer's function, and the bytes of its value.

    The function is checked on the way.
    """
    if not isinstance(observer, AbstractFunctionObserver):
        return None, 0
    sizes = []

    def checked(t: Time, y: Y, parameters: Any) -> PyTree[Array]:
        value = value_of(parameters[0], t, y, parameters[1])
        name = type(observer).__name__
        _check_value(name, observer.most_values, value)
        sizes.append(sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(value)))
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
    return read_field(checked, t, sde.y0, (observer.fn, sde.args)), sizes[0]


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
