"""A payoff and its sensitivities as one vector of outputs, and back."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import as_function, describe
from .._numerics import replaced
from ..brownian import CellNoise, OneStep, Stream
from ..engine import Stages, Stepper
from ..equations import AbstractSDE
from ..observe import (
    AbstractFunctionObserver,
    Between,
    FirstPassage,
    Maximum,
    Minimum,
    Passage,
    undated,
)
from ..stepping import traits_of
from ..tracing import fingerprint, read_field, warn_if_differentiated
from ._jumps import MOST_COORDINATES, across_jumps
from ._reads import all_that_is_read, is_plain

MAX_OUTPUTS = 2**14
MAX_INPUTS = 256

_WARNING = "The derivatives of this expectation may be wrong: {}. Smooth the jump."
_OWN_JUMP = "the payoff jumps in a parameter of its own, which autodiff misses"

Payoff = Callable[..., Any]
# What a payoff is given: the state, and what was observed if anything was.
End = tuple[PyTree[Array], ...]


def _as_arrays(payoff: Payoff, end: End) -> PyTree[Array]:
    """The payoff in the state's precision. A list of numbers is an array."""
    value, dtype = payoff(*end), jnp.finfo(jax.tree.leaves(end)[0].dtype).dtype
    leaves = jax.tree.leaves(value)
    if not leaves or any(
        not eqx.is_array_like(x) or jnp.iscomplexobj(x) for x in leaves
    ):
        raise TypeError(
            "payoff must return a real number, an array or a pytree of them, but "
            f"returned {describe(value)}."
        )
    value = jax.tree.map(lambda x: jnp.asarray(x, dtype), value)
    is_vector = isinstance(value, list) and all(
        np.isscalar(x) or getattr(x, "ndim", 1) == 0 for x in value
    )
    return jnp.stack(value) if is_vector else value


def _flat(payoff: Payoff, end: End) -> Float[Array, " values"]:
    return jnp.concatenate(
        [x.ravel() for x in jax.tree.leaves(_as_arrays(payoff, end))]
    )


class FlatPayoff(eqx.Module):
    """A payoff as one vector, and what a trace of it shows.

    Attributes:
        version: Changes with the globals that it reads, so that it is compiled again.
        differenced: It jumps, so its derivatives are taken by differences.
        warning: Why its derivatives may be wrong even so.
    """

    payoff: Payoff
    shapes: "_Hashable" = eqx.field(static=True)
    version: int = eqx.field(static=True)
    differenced: bool = eqx.field(static=True)
    warning: str | None = eqx.field(static=True)

    @staticmethod
    def of(payoff: Payoff, stepper: Stepper, *, slopes: bool) -> "FlatPayoff":
        """`slopes` says whether derivatives may be taken."""
        sde, end = stepper.sde, _example(stepper)
        as_function("payoff", payoff, ", ".join(["y", "observed"][: len(end)]))
        _check_arity(payoff, end)
        found = []

        def traced(_: Any, end: End, payoff: Payoff) -> PyTree[Array]:
            value = _as_arrays(payoff, end)
            found.append(
                jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), value)
            )
            return value

        if slopes:
            reading = read_field(traced, np.zeros((), sde.time_dtype), end, payoff)
            version, jumps = reading.fingerprint, "jump" in reading.in_state
        else:
            version, jumps = fingerprint(traced, None, end, payoff), False
        differenced = jumps and sde.size + _size(end[1:]) <= MOST_COORDINATES
        differenced &= not any(jnp.iscomplexobj(x) for x in jax.tree.leaves(sde.y0))
        warning = None
        if slopes:
            _watch_parameters(payoff, end)
            warning = _derivative_warning(
                stepper, jumps, differenced, _reads_passage_time(payoff, end)
            )
        return FlatPayoff(payoff, _Hashable(found[0]), version, differenced, warning)

    @property
    def size(self) -> int:
        return self.shapes.size

    def __call__(self, end: End, widths: Array | None) -> Float[Array, " values"]:
        """Of one path. If it is `differenced`, it needs the `widths` of `widths_of`."""
        payoff = functools.partial(_flat, self.payoff)
        return payoff(end) if widths is None else across_jumps(payoff, end, widths)

    @property
    def shaped(self) -> Callable[[Any], PyTree]:
        """Makes a vector like the payoff, with any further axes last.

        It is no method, since Equinox is slow to bind one.
        """
        return functools.partial(unflatten, self.shapes.tree)


def version_of(payoff: FlatPayoff, stepper: Stepper) -> Callable[[], Any]:
    """Gives what changes with the payoff and the observed functions, as they are then."""
    sde, observers = stepper.sde, stepper.stages.observers if stepper.stages else []
    functions = [x.fn for x in observers if isinstance(x, AbstractFunctionObserver)]
    arguments = np.zeros((), sde.time_dtype), _example(stepper), sde.args

    def values(t: Array, end: End, args: PyTree) -> PyTree:
        return payoff.payoff(*end), [fn(t, end[0], args) for fn in functions]

    traced = functools.partial(fingerprint, values, *arguments)
    if not is_plain(arguments):
        return traced
    return lambda: all_that_is_read([payoff.payoff, *functions]) or traced()


class _Hashable:
    """A pytree of hashable leaves, as a static field."""

    def __init__(self, tree: PyTree, of_leaf: Callable[[Any], Any] = lambda x: x):
        leaves, structure = jax.tree.flatten(tree)
        self._key = (structure, *map(of_leaf, leaves))

    @functools.cached_property
    def tree(self) -> PyTree:
        return self._key[0].unflatten(self._key[1:])

    @functools.cached_property
    def size(self) -> int:
        return _size(self.tree)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashable) and self._key == other._key


def _example(stepper: Stepper) -> End:
    if stepper.stages is None:
        return (stepper.sde.y0,)
    return stepper.sde.y0, _observed_ones(outline(stepper))


def outline(tree: PyTree) -> _Hashable:
    """What a compiled program is specialised to: all but the values of the arrays."""
    shape = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x
    return _Hashable(tree, shape)


@functools.lru_cache(64)
def _observed_ones(stepper: _Hashable) -> PyTree[np.ndarray]:
    shapes = eqx.filter_eval_shape(_observed_at_start, stepper.tree)
    return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)


def _observed_at_start(stepper: Stepper) -> PyTree[Array]:
    assert stepper.stages is not None
    sde, rows = stepper.sde, stepper.stages.times.size
    t0, t1 = jnp.arange(2, dtype=sde.time_dtype)
    noise = CellNoise(sde.noise_shape, traits_of(stepper.solver).levy_area)
    path = OneStep(t0, t1, noise.draw(Stream.from_key(0), 0, t1))
    between = Between(jnp.zeros(noise.coordinates, np.float32))
    carry = stepper.start(
        t0, t1, path, between if stepper.stages.samples_between else None
    )
    repeat = lambda x: jnp.broadcast_to(x, (rows, *x.shape))
    return stepper.finish(carry, jax.tree.map(repeat, carry.saved))[1]


def _check_arity(payoff: Payoff, end: End) -> None:
    try:
        inspect.signature(payoff).bind(*end)
    except ValueError:  # Built-in functions may not tell their parameters.
        pass
    except TypeError:
        wanted = (
            "(y, observed), since observe is given"
            if end[1:]
            else "y alone, without observe"
        )
        raise TypeError(
            f"payoff must be a function of {wanted}, but got one of "
            f"{inspect.signature(payoff)}."
        ) from None


def _watch_parameters(payoff: Payoff, end: End) -> None:
    """Warn of a derivative in what the payoff closes over, if it jumps in that."""
    converted, held = jax.closure_convert(lambda end: _flat(payoff, end), end)
    for i, leaf in enumerate(held):
        in_leaf = lambda _, x, end, i=i: converted(end, *held[:i], x, *held[i + 1 :])
        if "jump" in read_field(in_leaf, np.zeros(()), leaf, end).in_state:
            warn_if_differentiated(leaf, _WARNING.format(_OWN_JUMP))


def _reads_passage_time(payoff: Payoff, end: End) -> bool:
    is_passage = lambda x: isinstance(x, Passage)
    times = lambda end: [
        x.time for x in jax.tree.leaves(end, is_passage) if is_passage(x)
    ]
    if not times(end):
        return False
    in_times = lambda _, new, end: _flat(payoff, eqx.tree_at(times, end, new))
    return read_field(in_times, np.zeros(()), times(end), end).reads_state


def stages_for(payoff: Payoff, stepper: Stepper) -> Stages | None:
    """The stepper's, without the work on passage times if nothing needs those."""
    stages = stepper.stages
    if stages is None or stages.stops or _reads_passage_time(payoff, _example(stepper)):
        return stages
    return replaced(stages, members=tuple(map(undated, stages.members)))


def reads_jointly(payoff: Payoff, stepper: Stepper) -> bool:
    """Whether its mean may need more than the law of one quantity inside a step."""
    stages, end = stepper.stages, _example(stepper)
    assert stages is not None
    pairs = zip(stages.observers, stages.structure.flatten_up_to(end[1]), strict=True)
    (observer, seen), *more = (x for x in pairs if getattr(x[0], "samples_between", 0))
    if more or type(observer) not in (FirstPassage, Maximum, Minimum):
        return True
    if not isinstance(observer, FirstPassage):
        return _size(seen) > 1
    # Given a midpoint, .survival keeps only its mean. That will do for a payoff that is
    # linear in it, with a slope that does not read .time.
    is_passage = lambda x: isinstance(x, Passage)

    def value(time: Any, survival: Any, end: End) -> Array:
        put = lambda x: Passage(time, survival) if is_passage(x) else x
        return _flat(payoff, jax.tree.map(put, end, is_leaf=is_passage))

    slope = lambda _, x, end: jax.jacfwd(value, 1)(*x, end)
    return not observer.stop and bool(
        read_field(value, seen.time, seen.survival, end).in_state
        or read_field(slope, np.zeros(()), seen, end).reads_state
    )


def _derivative_warning(
    stepper: Stepper, jumps: bool, differenced: bool, timed: bool
) -> str | None:
    if timed or (stepper.stages and stepper.stages.stops):
        return _WARNING.format("whether a passage happens jumps, unlike its .survival")
    reading = stepper.sde.reading
    flaws = {*reading.drift.in_state, *reading.diffusion.in_state} if reading else set()
    if jumps and not differenced:
        cause = f"the payoff jumps, and reads over {MOST_COORDINATES} real numbers"
    elif jumps and "root" in flaws:
        cause = "the payoff jumps, which is missed where paths gather at a field's root"
    elif "jump" in flaws:
        cause = "a field jumps in the state, which autodiff misses"
    elif stepper.stages and stepper.stages.jumps_in_state:
        cause = "an observer's fn jumps in the state, which autodiff misses"
    else:
        return None
    return _WARNING.format(cause)


def inputs_of(sde: AbstractSDE) -> dict[str, PyTree]:
    """What sensitivities are taken to: the floating-point leaves of y0 and args."""
    return eqx.filter({"y0": sde.y0, "args": sde.args}, eqx.is_inexact_array)


def with_inputs(sde: AbstractSDE, inputs: dict[str, PyTree]) -> AbstractSDE:
    whole = eqx.combine(inputs, {"y0": sde.y0, "args": sde.args})
    return eqx.tree_at(
        lambda x: (x.y0, x.args),
        sde,
        (whole["y0"], whole["args"]),
        is_leaf=lambda x: x is None,
    )


class Outputs:
    """The layout: the payoff's values, then their derivatives in each input in turn."""

    def __init__(self, sde: AbstractSDE, payoff: FlatPayoff, sensitivities: bool):
        self._payoff = payoff
        self._inputs = inputs_of(sde) if sensitivities else None
        inputs = _size(self._inputs)
        self.size = payoff.size * (1 + inputs)
        if inputs > MAX_INPUTS or any(
            map(jnp.iscomplexobj, jax.tree.leaves(self._inputs))
        ):
            raise ValueError(
                f"sensitivities=True takes at most {MAX_INPUTS} real numbers in y0 and "
                f"args, but got {inputs} or complex ones; close over the others, or use "
                "jax.grad of diffrax_sig.expectation."
            )
        if not 1 <= self.size <= MAX_OUTPUTS:
            raise ValueError(
                f"mlmc estimates from 1 to {MAX_OUTPUTS} numbers at once, but the payoff "
                f"gives {self.size}."
            )

    def sensitivities(self, flat: np.ndarray) -> PyTree:
        """For each input, a pytree like the payoff with the input's axes last."""
        values = self._payoff.size
        rows = unflatten(self._inputs, flat[values:].reshape(-1, values))
        return jax.tree.map(lambda x: self._payoff.shaped(np.moveaxis(x, -1, 0)), rows)


def _size(tree: PyTree) -> int:
    return sum(math.prod(x.shape) for x in jax.tree.leaves(tree))


def unflatten(shapes: PyTree, flat: Any) -> PyTree:
    """Split the first axis among the leaves. A lone NumPy number becomes a scalar."""
    leaves, structure = jax.tree.flatten(shapes)
    ends = itertools.accumulate(math.prod(x.shape) for x in leaves)
    return structure.unflatten(
        flat[end - math.prod(x.shape) : end].reshape((*x.shape, *flat.shape[1:]))[()]
        for x, end in zip(leaves, ends, strict=True)
    )
