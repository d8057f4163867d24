"""Reading a path's whole jaxpr into a `Program`.

A value is a NumPy array of node numbers, or an `Indexed`. A key is one 64-bit word.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from ...tracing import called, scan_sizes
from .._markers import BLOCK_MAX, IN_MEMORY, IN_REGISTERS, UNWRITTEN
from .._scalars import (
    IDENTITIES,
    JOINS,
    MOST_CELLS,
    Reader,
    Unfit,
    each,
    is_elementwise,
)
from ._expansions import check_key, error_messages, expansion, is_key
from ._indexed import (
    Indexed,
    Moves,
    in_buffer,
    of_cells,
    places,
    unraveled,
    written,
)
from ._linalg import LINEAR_ALGEBRA
from ._origins import origins
from ._program import INDEX, Program, Scalar
from ._scatter import scattered
from ._updates import held_in, stores, update_of, window

Value = np.ndarray | Indexed

_KEY, _WORD = np.dtype(np.uint64), np.dtype(np.uint32)
# So few entries are written out, even if they come from an array that is rolled.
_FEW_ENTRIES = 8
# A longer scan, in turns times equations, stays a loop.
_MOST_UNROLLED = 512


def dtype_of(aval: Any) -> np.dtype:
    if is_key(aval):
        check_key(aval)
        return _KEY
    if aval.dtype.kind not in "biuf" or aval.dtype == np.float16:
        raise Unfit(f"values of type {aval.dtype}")
    return aval.dtype


class PathReader(Reader):
    """With `in_place`, a loop takes over a buffer in place of a copy; see `Overwritten`."""

    graph: Program

    def __init__(self, graph: Program, *, in_place: bool):
        super().__init__(graph)
        self._in_place = in_place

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

    def cells(self, value: Value) -> np.ndarray:
        if not isinstance(value, Indexed):
            return value
        entries = [value.at(x).number for x in places(self.graph, value.shape)]
        return np.array(entries, int).reshape(value.shape)

    def indexed(self, value: Value) -> Indexed:
        return value if isinstance(value, Indexed) else of_cells(self.graph, value)

    def scalars(self, value: Value) -> list[Scalar]:
        return [Scalar(self.graph, int(x)) for x in self.cells(value).flat]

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
        is_rolled = any(map(_is_rolled, operands))
        # A table must not be written out for the sake of a few entries.
        is_lookup = name in ("dynamic_slice", "gather") and isinstance(
            operands[0], Indexed
        )
        if name in LINEAR_ALGEBRA and all(x.size <= MOST_CELLS for x in operands):
            return self._linear_algebra(equation, operands)
        is_plain = not (is_rolled or is_lookup)
        if is_plain and (results := self.unrolled(equation, operands)) is not None:
            return results
        if (results := self._by_index(equation, operands, is_rolled)) is not None:
            # A constant with a few entries changed may yet be added to a buffer.
            is_sparse = lambda x: x.update and self.known(operands[0]) is not None
            is_lazy = lambda x: (
                x.rolled
                or (is_lookup and x.shape)
                or (is_sparse(x) and not _is_small(x))
            )
            return [x if is_lazy(x) else self.cells(x) for x in results]
        if (program := expansion(equation)) is not None:
            return self._expanded(program, equation, operands)
        if is_rolled and (results := self.unrolled(equation, operands)) is not None:
            return results
        raise Unfit(f"the operation {name}")

    def _by_index(
        self, equation: Any, operands: list[Value], is_rolled: bool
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
                Indexed(aval.shape, entry, is_rolled and aval.size > _FEW_ENTRIES)
            )
        results[0].update = update_of(self.graph, equation, results[0], xs)
        if results[0].update:
            results[0].rolled |= results[0].update.base.rolled
        return results

    def _rolled(self, value: Value) -> Indexed:
        x = self.indexed(value)
        return x if x.rolled else Indexed(x.shape, x.entry, rolled=True)

    def _entry(self, equation: Any, place: Any, *xs: Indexed) -> Scalar:
        moves = Moves(self.graph, equation.outvars[0].aval.shape)
        entries = (moves.broadcast_in_dim(place, x, range(len(x.shape))) for x in xs)
        cells = [np.asarray(x.number) for x in entries]
        aval = equation.outvars[0].aval
        if is_key(aval):
            return Scalar(
                self.graph,
                self.graph.apply(lax.select_n_p, list(map(int, cells)), _KEY),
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

    def _read_select_if_vmap(self, _: Any, operands: list[Value]) -> list[Value]:
        """A lane runs as if it were alone, so Equinox need not hold it back."""
        return [operands[1]]

    def _read_convert_element_type(self, equation: Any, operands: list[Value]) -> Any:
        is_same = equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype
        return operands if is_same else self._general(equation, operands)

    def _read_empty2(self, equation: Any, _: list[Value]) -> list[Value]:
        """The derivative of a branch leaves these where a case has no residual."""
        aval = equation.outvars[0].aval
        return [Indexed(aval.shape, lambda *_: self.graph.scalar(0, dtype_of(aval)))]

    def _read_platform_index(self, equation: Any, _: list[Value]) -> list[Value]:
        platforms = equation.params["platforms"]
        ours = next(k for k, x in enumerate(platforms) if x is None or "cpu" in x)
        return [np.asarray(self.graph.constant(ours, INDEX))]

    def _read_cond(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        (which,), branches = self.scalars(operands[0]), equation.params["branches"]
        if which.value is not None:
            taken = branches[np.clip(which.value, 0, len(branches) - 1)]
            return self.call(taken, operands[1:])
        avals = [x.aval for x in equation.outvars]
        program = self.graph
        operands = [self.cells(x) if _is_small(x) else x for x in operands[1:]]
        # A buffer that every case hands on, changed or not, is changed in place.
        kept: dict[int, int] = {}
        if any(map(_is_rolled, operands)):
            for k, origin in enumerate(origins(branches)):
                if origin and _is_rolled(operands[origin.position]):
                    kept.setdefault(origin.position, k)
        held = [operands[k] for k in kept], [avals[k] for k in kept.values()]
        carried = self._carried(*held, [True] * len(kept))
        buffers = dict(zip(kept.values(), map(program.taken, carried), strict=True))
        for k, x in enumerate(avals):
            if k not in buffers and x.size > MOST_CELLS:
                buffers[k] = program.scratch(dtype_of(x), x.size)
        capture = lambda x: program.captured(Scalar(program, x)).number

        def case(branch: Any) -> list[Scalar]:
            own = {k: program.captured(x) for k, x in buffers.items()}
            inputs = [
                self._values([own[kept[k]]], [avals[kept[k]]])[0]
                if k in kept
                else each(capture, x)
                if isinstance(x, np.ndarray)
                else x
                for k, x in enumerate(operands)
            ]
            results = self.call(branch, inputs)
            for k in sorted(own.keys() - kept.values()):
                filled = written(self.indexed(results[k]), own[k])
                (results[k],) = self._values([filled], [avals[k]])
            return self._stored(results, [own.get(k) for k in range(len(avals))])

        cases = [functools.partial(case, branch) for branch in branches]
        return self._values(program.branch(which, cases), avals)

    def _read_while(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        if (results := self.unrolled(equation, operands)) is not None:
            return results
        params = equation.params
        tested = params["cond_nconsts"]
        fixed = tested + params["body_nconsts"]

        def turn(carry: list[Value]) -> tuple[Scalar, list[Value]]:
            (more,) = self.call(params["cond_jaxpr"], [*operands[:tested], *carry])
            after = self.call(params["body_jaxpr"], [*operands[tested:fixed], *carry])
            return self.scalars(more)[0], after

        body = params["body_jaxpr"]
        starts = self._starts(body, params["body_nconsts"], operands[fixed:])
        return self._loop(starts, [x.aval for x in equation.outvars], turn)

    def _starts(self, body: Any, fixed: int, starts: list[Value]) -> list[Value]:
        """What a body changes at a computed index is rolled."""
        if all(_is_rolled(x) or x.size <= _FEW_ENTRIES for x in starts):
            return starts
        return [
            self._rolled(x)
            if origin == (fixed + k, True) and x.size > _FEW_ENTRIES
            else x
            for k, (x, origin) in enumerate(zip(starts, origins([body]), strict=False))
        ]

    def _read_scan(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        params, program = equation.params, self.graph
        body, length = params["jaxpr"], params["length"]
        is_short = length * len(getattr(body, "jaxpr", body).eqns) <= _MOST_UNROLLED
        if is_short and (results := self.unrolled(equation, operands)) is not None:
            return results
        fixed, carried = scan_sizes(params)
        xs = list(map(self.indexed, operands[fixed + carried :]))
        avals = [x.aval for x in equation.outvars]
        starts = operands[fixed : fixed + carried]
        if not length:
            return [*starts, *(np.empty(x.shape, int) for x in avals[carried:])]

        def turn(carry: list[Value]) -> tuple[Scalar, list[Value]]:
            (i,), stacks = self.scalars(carry[0]), carry[1 + carried :]
            k = i.like(length - 1) - i if params["reverse"] else i
            rows = [Indexed(x.shape[1:], functools.partial(x.entry, k)) for x in xs]
            after = self.call(body, [*operands[:fixed], *carry[1 : 1 + carried], *rows])
            stacks = map(functools.partial(self._with_row, k), stacks, after[carried:])
            return i < length, [np.asarray((i + 1).number), *after[:carried], *stacks]

        blank = lambda x: Indexed(
            x.shape, lambda *_: program.scalar(0, dtype_of(x)), True
        )
        starts = [
            np.asarray(program.constant(0, INDEX)),
            *self._starts(body, fixed, starts),
        ]
        starts += map(blank, avals[carried:])
        counter = jax.ShapeDtypeStruct((), INDEX)
        return self._loop(starts, [counter, *avals], turn)[1:]

    def _with_row(self, k: Scalar, stack: Value, row: Value) -> Value:
        if not isinstance(stack, Indexed):
            return stack  # It is empty.
        new = self.indexed(row)
        entry = lambda i, *rest: i.equals(k).select(new.at(rest), stack.at([i, *rest]))
        rows = Indexed((1, *new.shape), lambda _, *rest: new.at(rest))
        start = [k, *[k.like(0)] * len(new.shape)]
        return Indexed(stack.shape, entry, True, window(self.graph, stack, start, rows))

    def _loop(
        self,
        starts: Sequence[Value],
        avals: Sequence[Any],
        turn: Callable[[list[Value]], tuple[Scalar, list[Value]]],
    ) -> list[Value]:
        """What is rolled is carried in a buffer, and the rest as scalars."""
        program = self.graph
        rolled = list(map(_is_rolled, starts))
        first = self._carried(starts, avals, rolled)

        def body(arguments: list[Scalar]) -> tuple[Scalar, list[Scalar]]:
            more, after = turn(self._values(arguments, avals))
            buffers = (x for x in arguments if program.is_buffer(x.number))
            own = [next(buffers) if is_rolled else None for is_rolled in rolled]
            return more, self._stored(after, own)

        return self._values(program.loop(first, body), avals)

    def _stored(
        self, values: Sequence[Value], buffers: Sequence[Scalar | None]
    ) -> list[Scalar]:
        """Every load comes before any store, since the buffers change in place."""
        pending = [
            stores(self.indexed(x), buffer) if buffer else self.scalars(x)
            for x, buffer in zip(values, buffers, strict=True)
        ]
        return [y for x in pending for y in (x if isinstance(x, list) else [x()])]

    def _carried(
        self, values: Sequence[Any], avals: Sequence[Any], rolled: Sequence[bool]
    ) -> list[Scalar]:
        """Scalars, and for what is rolled a buffer that may be changed in place.

        A buffer from an outer region must be as it was on each turn of that region.
        """
        program, values, buffers = self.graph, list(values), []
        for k, aval in enumerate(avals):
            buffer = held_in(values[k]) if rolled[k] and self._in_place else None
            is_near = buffer and program.region_of(buffer.number) == program.open.number
            if rolled[k] and (not is_near or buffer in buffers):
                buffer = written(values[k], program.scratch(dtype_of(aval), aval.size))
                (values[k],) = self._values([buffer], [aval])
            buffers.append(buffer)
        return self._stored(values, buffers)

    def _values(self, scalars: Sequence[Scalar], avals: Sequence[Any]) -> list[Value]:
        values, k = [], 0
        for aval in avals:
            if aval.size and self.graph.is_buffer(scalars[k].number):
                values.append(in_buffer(scalars[k], aval.shape, rolled=True))
                values[-1].scratch = scalars[k]
                k += 1
            else:
                numbers = [x.number for x in scalars[k : k + aval.size]]
                k += aval.size
                values.append(np.array(numbers, int).reshape(aval.shape))
        return values


def _is_rolled(x: Value) -> bool:
    return isinstance(x, Indexed) and x.rolled and x.size > 0


def _is_small(x: Value) -> bool:
    return not isinstance(x, Indexed) or x.size <= _FEW_ENTRIES


def _packed(program: Program, words: Indexed) -> Indexed:
    def entry(*place: Scalar) -> Scalar:
        high, low = (words.at([*place, program.scalar(k)]).astype(_KEY) for k in (0, 1))
        return high << 32 | low

    return Indexed(words.shape[:-1], entry)


def _unpacked(keys: Indexed) -> Indexed:
    def entry(*place: Scalar) -> Scalar:
        key = keys.at(place[:-1])
        return place[-1].equals(0).select(key >> 32, key).astype(_WORD)

    return Indexed((*keys.shape, 2), entry)
