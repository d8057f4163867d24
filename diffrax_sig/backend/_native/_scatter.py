"""A scatter of many windows as a loop, as in the transpose of a long lookup."""

import math
from typing import Any

from .._scalars import JOINS
from ._control import dtype_of
from ._indexed import Indexed, Moves, in_buffer, raveled, unraveled, written
from ._program import Program, Scalar

# Up to so many entries of the update are compared with each entry of the result.
_MOST_COMPARED = 12


def scattered(
    program: Program, equation: Any, x: Indexed, indices: Indexed, new: Indexed
) -> Indexed | None:
    """None where the rule of `Moves` is cheap."""
    params, join = equation.params, JOINS.get(equation.primitive.name)
    is_few = math.prod(indices.shape[:-1]) == 1 or new.size <= _MOST_COMPARED
    if is_few or (join is None and params["update_jaxpr"]):
        return None
    moves, numbers = Moves(program, x.shape), params["dimension_numbers"]

    def update(i: Scalar, buffer: Scalar) -> list[Scalar]:
        source = unraveled(i, new.shape)
        target, hit = moves._target(source, new.shape, x, indices, numbers)
        old = program.load(buffer, place := raveled(program, target, x.shape))
        value = old.apply(join, new.at(source)) if join else new.at(source)
        hit = hit | ("CLIP" in str(params["mode"]))
        return [program.store(buffer, place, hit.select(value, old))]

    start = written(x, program.scratch(dtype_of(equation.outvars[0].aval), x.size))
    (buffer,) = program.fold(new.size, [start], update)
    result = in_buffer(buffer, x.shape, rolled=True)
    result.scratch = buffer
    return result
