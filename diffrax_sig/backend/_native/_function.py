"""A traced function of one path, its derivatives, and the kernels that are made of each."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks import warn
from ...tracing import equations
from .._batch_axes import BatchAxes
from .._markers import SELDOM
from .._scalars import Unfit
from . import _derivatives
from ._derivatives import Flags
from ._kernel import Kernel, PathProgram
from ._machine import host
from ._reversible import reversible

# Past these, for a value and for a first derivative, XLA's loops over whole rows are
# sooner; see benchmarks/simulation/engine.py.
_MOST_OPERATIONS = {0: 12_000, 1: 24_000}
_PER_EQUATION = 2
# LLVM takes minutes over more.
_MOST_IF_FORCED = 60_000
# Each is a sum that every lane carries. XLA makes matrix products of a network's.
_MOST_DIFFERENTIATED = 512
# So few are sooner in forward mode, beside the value and on the same noise.
_MOST_COLUMNS = 4
# Going back through a derivative takes a forward pass for each number.
_MOST_PASSES = 64
# Vector registers that each number fills. Several hide the latency of a step's long chain.
_REGISTERS = 4
# A longer step has work enough in flight, and would spill more. By the count of registers.
_LONG_STEP = {16: 250, 32: 600}
FEWEST_LANES = 4

_failures: set[str] = set()


class PathFunction:
    """A jaxpr of the path's index and the inputs, which is traced when it is first needed.

    Attributes:
        inputs, outputs: Their abstract values for one path.
        own: The inputs of which each path has a row. All paths share the others.
        summed: The outputs that are added up over the paths.
        sampled: How many of the outputs, the last ones, are kept for a few paths alone.
            They have no derivative.
        order: How many derivatives were taken to make it.
    """

    def __init__(
        self,
        trace: Callable[[], Any],
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        own: Flags,
        summed: Flags,
        sampled: int = 0,
        order: int = 0,
    ):
        self._trace, self.inputs, self.outputs = trace, list(inputs), list(outputs)
        self.own, self.summed, self.sampled, self.order = own, summed, sampled, order
        self._made: dict[Hashable, Any] = {}

    @staticmethod
    def of(closed: Any, own: Flags, sampled: int = 0) -> "PathFunction":
        avals, summed = closed.out_avals, (False,) * len(closed.out_avals)
        return PathFunction(
            lambda: closed, closed.in_avals[1:], avals, own, summed, sampled
        )

    @functools.cached_property
    def closed(self) -> Any:
        return self._trace()

    @property
    def differentiable(self) -> Flags:
        """For each output."""
        count = len(self.outputs) - self.sampled
        is_real = lambda x: jnp.issubdtype(x.dtype, np.floating)
        return tuple(k < count and is_real(x) for k, x in enumerate(self.outputs))

    def suits_derivative(self, moving: Sequence[bool]) -> bool:
        sizes = (x.size for x in itertools.compress(self.inputs, moving))
        return sum(sizes) <= _MOST_DIFFERENTIATED

    def kernel(
        self, is_forced: bool, axes: BatchAxes, paths: int, side_by_side: int
    ) -> Kernel:
        """With lanes enough for `side_by_side` paths, if that helps. May raise `Unfit`."""
        rows = tuple(paths * x for x in self.own) if any(self.own) else None

        def read() -> PathProgram:
            most = _MOST_OPERATIONS.get(self.order, _MOST_IF_FORCED)
            # A long program of scalars, as of many observers, has no rows for XLA either.
            every = list(equations(self.closed))
            most = max(most, _PER_EQUATION * len(every))
            is_worth_it = is_forced or any(map(_marks_seldom_work, every))
            most = _MOST_IF_FORCED if is_worth_it else min(most, _MOST_IF_FORCED)
            return PathProgram(self.closed, self.sampled, rows, axes, most)

        program = self._kept(key := (is_forced, axes, rows), is_forced, read)
        is_long = program.widest_operations > _LONG_STEP[host().registers]
        is_long &= not program.is_mostly_narrow
        most = _REGISTERS // (1 + is_long) * host().vector_bytes // program.float_bytes
        lanes = min(max(1 << (side_by_side - 1).bit_length(), FEWEST_LANES), most)
        lanes = 1 if side_by_side <= 2 else lanes
        make = lambda: Kernel(program, lanes, host())
        return self._kept((key, lanes), is_forced, make)

    def _kept(self, key: Hashable, is_forced: bool, make: Callable[[], Any]) -> Any:
        """A refusal is kept too."""
        if key not in self._made:
            try:
                self._made[key] = guarded("this program", is_forced, make)
            except Unfit as obstacle:
                self._made[key] = str(obstacle)
        if isinstance(self._made[key], str):
            raise Unfit(self._made[key])
        return self._made[key]

    def tangent(self, moving: Flags) -> "PathFunction":
        wanted = self.differentiable
        function = _derivatives.tangent(self._run, moving, wanted)
        more = _of(self.inputs, moving), _of(self.own, moving)
        outputs = _of(self.outputs, wanted), _of(self.summed, wanted)
        return self._derived(("tangent", moving), function, *more, *outputs)

    def cotangent(self, moving: Flags, used: Flags, most_steps: int) -> "PathFunction":
        def function(*xs: Array) -> Sequence[Array]:
            if not self.order:
                run = jex.jaxpr_as_fun(reversible(self.closed, most_steps))
                return _derivatives.cotangent(run, moving, used)(*xs)
            if sum(x.size for x in _of(self.inputs, moving)) > _MOST_PASSES:
                raise Unfit("a second reverse pass in many numbers")
            return _derivatives.cotangent_by_columns(self._run, moving, used)(*xs)

        more = _of(self.outputs, used), tuple(not x for x in _of(self.summed, used))
        outputs = _of(self.inputs, moving), tuple(not x for x in _of(self.own, moving))
        key = "cotangent", moving, used, most_steps
        return self._derived(key, function, *more, *outputs)

    def with_jacobian(self, moving: Flags) -> "PathFunction | None":
        """None if that is slower than a second kernel, or has no rule."""
        shapes, wanted = (
            [x.shape for x in _of(self.inputs, moving)],
            self.differentiable,
        )
        columns = sum(map(math.prod, shapes))
        if not 0 < columns <= _MOST_COLUMNS or any(self.summed):
            return None
        if any(x.primitive.name == "custom_vjp_call" for x in equations(self.closed)):
            return None
        function = _derivatives.with_jacobian(self._run, moving, wanted, shapes, 0)
        wide = lambda x: jax.core.ShapedArray((columns, *x.shape), x.dtype)
        outputs = [*map(wide, _of(self.outputs, wanted)), *self.outputs]
        kinds = (False,) * len(outputs), self.sampled
        return self._derived(("jacobian", moving), function, (), (), outputs, *kinds)

    def _run(self, *inputs: Array) -> Sequence[Array]:
        return jex.jaxpr_as_fun(self.closed)(*inputs)

    def _derived(
        self,
        key: Hashable,
        function: Any,
        more: Any,
        own: Flags,
        outputs: Any,
        *kinds: Any,
    ) -> "PathFunction":
        inputs = [*self.inputs, *more]

        def trace() -> Any:
            try:
                return jax.make_jaxpr(function)(np.int32(0), *inputs)
            except (TypeError, ValueError, NotImplementedError) as error:
                # XLA's route may have a rule, and otherwise raises this again.
                raise Unfit(f"this derivative ({str(error)[:120]})") from error

        if key not in self._made:
            self._made[key] = PathFunction(
                trace, inputs, outputs, self.own + own, *kinds, order=self.order + 1
            )
        return self._made[key]


def _of(items: Sequence[Any], flags: Sequence[bool]) -> tuple:
    return tuple(itertools.compress(items, flags))


def _marks_seldom_work(equation: Any) -> bool:
    return equation.primitive.name == "name" and equation.params["name"] == SELDOM


def guarded(part: str, is_forced: bool, action: Callable[[], Any]) -> Any:
    """What fails on some platform must not fail the run, which XLA can still take."""
    try:
        if part in _failures:
            raise Unfit(f"here, where {part} has failed")
        return action()
    except (Unfit, RecursionError) as error:
        raise Unfit(str(error)) from None
    except Warning:  # The user has asked for it to be raised.
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip()[:200]}"
        if not is_forced and not _failures:
            warn(
                f"The native back end failed in {part} ({cause}), so XLA runs in its "
                'place, which is slower; pass backend="xla" to silence this.'
            )
        if not is_forced:
            _failures.add(part if part != "this program" else "a program")
        raise Unfit(f"here, since {part} failed ({cause})") from error
