"""A user's traced function of one row, on the kernel."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax import lax

from ...tracing import bind, walk
from .._scalars import Unfit
from .._traces import is_transforming
from ._expansions import is_key
from ._function import Flags, PathFunction
from ._map import check_transformed
from ._primitive import Paths
from ._sooner import Cost

# The loops' lengths are not known. This sets how many rows are worth a thread.
_STEPS = 256


class Rows:
    """A program with no inputs, as a function of its constants, of which `own` are mapped.

    What follows from the others alone is left to JAX, or each block would do it again.
    The program is not kept, since its constants may be tracers.
    """

    def __init__(self, program: Any, avals: Sequence[Any], own: Flags):
        # Values are numbered. A step is an equation, with those that it reads and makes.
        types, mapped = list(avals), {k for k, x in enumerate(own) if x}
        steps: tuple[list[Any], list[Any]] = [], []

        def place(equation: Any, operands: list[int]) -> range:
            results = range(len(types), len(types) + len(equation.outvars))
            types.extend(x.aval for x in equation.outvars)
            if is_mapped := not mapped.isdisjoint(operands):
                mapped.update(results)
            steps[is_mapped].append((equation, operands, results))
            return results

        source = itertools.count()
        self._outputs = walk(program, [], lambda *_: next(source), place)
        self._shared, self._types = steps[0], types
        self._results = [k for k in dict.fromkeys(self._outputs) if k in mapped]
        made = {k for *_, results in steps[1] for k in results}
        read = (k for _, operands, _ in steps[1] for k in operands)
        self._inputs = sorted({*read, *self._results} - made)
        self.is_mapped = [k in mapped for k in self._outputs]

        def row(_: Any, *inputs: Any) -> list[Any]:
            values = _run(steps[1], dict(zip(self._inputs, inputs, strict=True)))
            results = map(values.__getitem__, self._results)
            return [jax.random.key_data(x) if is_key(x) else x for x in results]

        closed = jax.make_jaxpr(row)(np.int32(0), *(types[k] for k in self._inputs))
        self._function = PathFunction.of(
            closed, tuple(k in mapped for k in self._inputs)
        )
        rows = [types[k] for k in self._inputs if k in mapped]
        self.cost = Cost(closed, rows)

    def prepared(
        self, constants: list[Any], paths: int, is_forced: bool
    ) -> Callable[[], list[Any]]:
        """The function that runs the rows. May raise `Unfit`."""
        if not self._results:
            raise Unfit("a function whose results are the same for every row")
        function = self._function
        axes = None, *(0 if x else None for x in function.own)
        by_xla = jax.vmap(jex.jaxpr_as_fun(function.closed), axes, axis_size=paths)
        job = Paths(function, by_xla, paths, 1, _STEPS, is_forced)
        job.kernel()  # It may refuse.
        values = _run(self._shared, dict(enumerate(constants)))
        inputs = [values[k] for k in self._inputs]
        if is_transforming():
            check_transformed(function, inputs, is_forced)

        def run() -> list[Any]:
            for k, x in zip(self._results, job(np.int32(0), *inputs), strict=True):
                values[k] = _typed(x, self._types[k])
            return [values[k] for k in self._outputs]

        return run


def _run(steps: Sequence[Any], values: dict[int, Any]) -> dict[int, Any]:
    for equation, operands, results in steps:
        with equation.ctx.manager:
            made = bind(equation, [values[k] for k in operands])
        values.update(zip(results, made, strict=True))
    return values


def _typed(x: Any, aval: Any) -> Any:
    if is_key(aval):
        return jax.random.wrap_key_data(x, impl="threefry2x32")
    if not aval.weak_type:
        return x
    return lax.convert_element_type_p.bind(
        x, new_dtype=aval.dtype, weak_type=True, sharding=None
    )
