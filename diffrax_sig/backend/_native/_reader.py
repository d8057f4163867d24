"""Reading a path's whole jaxpr into a `Program`."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from ...tracing import called, error_messages
from .._markers import BLOCK_MAX, IN_MEMORY, IN_REGISTERS, UNWRITTEN
from .._scalars import (
    IDENTITIES,
    JOINS,
    MOST_CELLS,
    Unfit,
    each,
    is_elementwise,
)
from ._control import FEW_ENTRIES, KEY, ControlReader, Value, dtype_of, is_rolled
from ._expansions import expansion, is_key
from ._indexed import Indexed, Moves, in_buffer, unraveled
from ._linalg import LINEAR_ALGEBRA
from ._program import INDEX, Program, Scalar
from ._scatter import scattered
from ._updates import held_in, update_of

_WORD = np.dtype(np.uint32)


class PathReader(ControlReader):
    """The rules for all but loops and branches."""

    def input(
        self, position: int, aval: Any, batch: Sequence[tuple[Scalar, int]] = ()
    ) -> Value:
        """`batch` has this path's place on any leading axes of the buffer, and their sizes.

        A key's buffer holds its pairs of words.
        """
        dtype = dtype_of(aval)
        shape, dtype = (
            ((*aval.shape, 2), _WORD) if is_key(aval) else (aval.shape, dtype)
        )
        stacked = *(n for _, n in batch), *shape
        buffer = self.graph.node("input", (), dtype, position, math.prod(stacked))
        entry = functools.partial(
            in_buffer(buffer, stacked).entry, *(i for i, _ in batch)
        )
        value = Indexed(shape, entry)
        value = _packed(self.graph, value) if is_key(aval) else value
        return value if aval.shape else self.cells(value)

    def table(self, value: Any, aval: Any) -> Value:
        dtype = dtype_of(aval)
        values = np.asarray(jax.random.key_data(value) if is_key(aval) else value)
        values = values if is_key(aval) else values.astype(dtype)
        table = in_buffer(self.graph.table(values), values.shape)
        return _packed(self.graph, table) if is_key(aval) else table

    def results(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        avals = [x.aval for x in equation.outvars]
        if (inner := called(equation)) is not None:
            return self.call(inner, operands)
        for aval in avals:
            dtype_of(aval)
        if not any(x.size for x in avals):
            return [np.empty(x.shape, int) for x in avals]
        if name == "name" and params["name"] == IN_MEMORY:
            return [self._rolled(operands[0])]
        if name == "name" and params["name"] == IN_REGISTERS:
            return [self.cells(x) if x.size <= MOST_CELLS else x for x in operands]
        if name == "name" and params["name"] == UNWRITTEN:
            buffer = self.graph.scratch(dtype_of(avals[0]), avals[0].size)
            return self._values([buffer], avals)
        if name == "name" and params["name"] == BLOCK_MAX:
            (x,) = self.scalars(operands[0])
            return [np.asarray(self.graph.node("block_max", [x], x.dtype).number)]
        if rule := getattr(self, f"_read_{name}", None):
            return rule(equation, operands)
        if name in IDENTITIES:
            return self.unrolled(equation, operands) or []
        return self._general(equation, operands)

    def _general(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        has_rolled = any(map(is_rolled, operands))
        # A table must not be written out for the sake of a few entries.
        is_lookup = name in ("dynamic_slice", "gather") and isinstance(
            operands[0], Indexed
        )
        if name in LINEAR_ALGEBRA and all(x.size <= MOST_CELLS for x in operands):
            return self._linear_algebra(equation, operands)
        is_plain = not (has_rolled or is_lookup)
        if is_plain and (results := self.unrolled(equation, operands)) is not None:
            return results
        if (results := self._by_index(equation, operands, has_rolled)) is not None:
            # A constant with a few entries changed may yet be added to a buffer.
            is_sparse = lambda x: x.update and self.known(operands[0]) is not None
            # What is looked up in a buffer is read before the buffer can change.
            is_table = is_lookup and not held_in(self.indexed(operands[0]))
            is_lazy = lambda x: (
                x.rolled
                or (is_table and x.shape)
                or (is_sparse(x) and x.size > FEW_ENTRIES)
            )
            return [x if is_lazy(x) else self.cells(x) for x in results]
        if (program := expansion(equation)) is not None:
            return self._expanded(program, equation, operands)
        if has_rolled and (results := self.unrolled(equation, operands)) is not None:
            return results
        raise Unfit(f"the operation {name}")

    def _by_index(
        self, equation: Any, operands: list[Value], has_rolled: bool
    ) -> list[Indexed] | None:
        name, params = equation.primitive.name, equation.params
        xs, results = list(map(self.indexed, operands)), []
        if name.startswith("scatter") and (
            whole := scattered(self.graph, equation, *xs)
        ):
            return [whole]
        for part, variable in enumerate(equation.outvars):
            aval = variable.aval
            moves = Moves(self.graph, aval.shape)
            if name.startswith("scatter"):
                if name == "scatter" and params["update_jaxpr"]:
                    return None
                rule = functools.partial(moves.scatter, join=JOINS.get(name), **params)
            elif name in ("split", "unstack"):
                rule = functools.partial(getattr(moves, name), part=part, **params)
            elif hasattr(Moves, name):
                rule = functools.partial(getattr(moves, name), **params)
            elif is_elementwise(name) and all(
                len(x.shape) in (0, len(aval.shape)) for x in xs
            ):
                rule = functools.partial(self._entry, equation)
            elif name in ("argmax", "argmin") or (name in JOINS and "axes" in params):
                rule = functools.partial(self._reduced, equation)
            else:
                return None
            entry = lambda *place, rule=rule: rule(place, *xs)
            results.append(
                Indexed(aval.shape, entry, has_rolled and aval.size > FEW_ENTRIES)
            )
        results[0].update = update_of(self.graph, equation, results[0], xs)
        if results[0].update:
            results[0].rolled |= results[0].update.base.rolled
        return results

    def _entry(self, equation: Any, place: Any, *xs: Indexed) -> Scalar:
        moves = Moves(self.graph, equation.outvars[0].aval.shape)
        entries = (moves.broadcast_in_dim(place, x, range(len(x.shape))) for x in xs)
        cells = [np.asarray(x.number) for x in entries]
        aval = equation.outvars[0].aval
        if is_key(aval):
            return Scalar(
                self.graph,
                self.graph.apply(lax.select_n_p, list(map(int, cells)), KEY),
            )
        if (result := self.arithmetic(equation, cells)) is None:
            raise Unfit(f"the operation {equation.primitive.name}")
        return Scalar(self.graph, int(result))

    def _reduced(self, equation: Any, place: Any, x: Indexed) -> Scalar:
        name, axes = equation.primitive.name, sorted(equation.params["axes"])
        sizes = [x.shape[d] for d in axes]
        if not math.prod(sizes):
            raise Unfit("a reduction of no entries")

        def entry(i: Scalar) -> Scalar:
            kept, reduced = iter(place), iter(unraveled(i, sizes))
            return x.at(
                [next(reduced if d in axes else kept) for d in range(len(x.shape))]
            )

        def join(i: Scalar, total: Scalar, at: Scalar) -> list[Scalar]:
            new = entry(i + 1)
            if name in JOINS:
                return [total.apply(JOINS[name], new), at]
            wins = new > total if name == "argmax" else new < total
            wins = wins | (
                new.differs(new) & total.equals(total)
            )  # The first NaN wins.
            return [wins.select(new, total), wins.select(i + 1, at)]

        found, rest = [entry(zero := self.graph.scalar(0)), zero], math.prod(sizes) - 1
        if x.rolled:
            found = self.graph.fold(rest, found, join)
        for i in range(0 if x.rolled else rest):
            found = join(self.graph.scalar(i), *found)
        return found[name not in JOINS].astype(equation.outvars[0].aval.dtype)

    def _linear_algebra(self, equation: Any, operands: list[Value]) -> list[Value]:
        scalars = (np.reshape(self.scalars(x), x.shape) for x in operands)  # pyright: ignore
        results = LINEAR_ALGEBRA[equation.primitive.name](*scalars, **equation.params)
        return [each(lambda x: x.number, x) for x in results]

    def _expanded(
        self, program: Any, equation: Any, operands: list[Value]
    ) -> list[Value]:
        small = lambda x: x if x.rolled else self.cells(x)
        inputs = [
            small(_unpacked(self.indexed(x))) if is_key(variable.aval) else x
            for x, variable in zip(operands, equation.invars, strict=True)
        ]
        results = zip(self.call(program, inputs), equation.outvars, strict=True)
        return [
            small(_packed(self.graph, self.indexed(x))) if is_key(variable.aval) else x
            for x, variable in results
        ]

    def _read_draws(self, equation: Any, operands: list[Value]) -> list[Value]:
        request, aval = equation.params["request"], equation.outvars[0].aval
        if request.size > MOST_CELLS:
            raise Unfit(f"over {MOST_CELLS} Brownian motions")
        cells = np.broadcast_arrays(*map(self.cells, operands))
        results = np.empty((request.count * request.size, *aval.shape[1:]), int)
        for place in np.ndindex(aval.shape[1:]):
            words = [Scalar(self.graph, int(x[place])) for x in cells]
            draws = self.graph.node("draws", words, None, request)
            for k in range(len(results)):
                results[k, *place] = self.graph.node(
                    "draw", [draws], aval.dtype, k
                ).number
        return list(results.reshape(request.count, *aval.shape))

    def _read_pure_callback(self, equation: Any, operands: list[Value]) -> list[Value]:
        if (messages := error_messages(equation)) is None:
            raise Unfit("a callback")
        if (
            len(operands) > 1
        ):  # A second callback, for TPUs, passes on the first's results.
            return operands[:-1]
        (which,), avals = self.scalars(operands[0]), [x.aval for x in equation.outvars]
        error = self.graph.error(messages, which, INDEX)
        value = lambda aval: Indexed(
            aval.shape, lambda *_: error.astype(dtype_of(aval))
        )
        return list(map(value, avals))

    def _read_custom_linear_solve(self, equation: Any, operands: list[Value]) -> Any:
        lengths = equation.params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        inputs = *operands[first : first + lengths.solve], *operands[sum(lengths) :]
        return self.call(equation.params["jaxprs"].solve, inputs)

    def _read_select_if_vmap(self, equation: Any, operands: list[Value]) -> Any:
        """A lane that runs as if it were alone need not be held back."""
        if not self.in_step or self.known(operands[0]):
            return [operands[1]]
        select = equation.replace(primitive=lax.select_n_p)
        return self._general(select, [operands[0], operands[2], operands[1]])

    def _read_unvmap_any(self, equation: Any, operands: list[Value]) -> Any:
        (result,) = self._general(equation, operands)
        (holds,) = self.scalars(result)
        if self.in_step and holds.value is None:
            holds = self.graph.node("block_max", [holds.astype(INDEX)], INDEX) > 0
        return [np.asarray(holds.number)]

    def _read_convert_element_type(self, equation: Any, operands: list[Value]) -> Any:
        is_same = equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype
        return operands if is_same else self._general(equation, operands)

    def _read_sort(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        """Ours is too slow for a field to call on every step."""
        is_once = self.graph.open.number == self.graph.region_of(0)
        if equation.invars[0].aval.dtype.kind == "f" and not is_once:
            raise Unfit("the operation sort")
        # It must not take over a buffer, which its order is about to be applied to.
        view = lambda x: Indexed(x.shape, x.entry, x.rolled) if is_rolled(x) else x
        return self._general(equation, list(map(view, operands)))

    def _read_empty2(self, equation: Any, _: list[Value]) -> list[Value]:
        """The derivative of a branch leaves these where a case has no residual."""
        aval = equation.outvars[0].aval
        return [Indexed(aval.shape, lambda *_: self.graph.scalar(0, dtype_of(aval)))]

    def _read_platform_index(self, equation: Any, _: list[Value]) -> list[Value]:
        platforms = equation.params["platforms"]
        ours = next(k for k, x in enumerate(platforms) if x is None or "cpu" in x)
        return [np.asarray(self.graph.constant(ours, INDEX))]


def _packed(program: Program, words: Indexed) -> Indexed:
    def entry(*place: Scalar) -> Scalar:
        high, low = (words.at([*place, program.scalar(k)]).astype(KEY) for k in (0, 1))
        return high << 32 | low

    return Indexed(words.shape[:-1], entry)


def _unpacked(keys: Indexed) -> Indexed:
    def entry(*place: Scalar) -> Scalar:
        key = keys.at(place[:-1])
        return place[-1].equals(0).select(key >> 32, key).astype(_WORD)

    return Indexed((*keys.shape, 2), entry)
